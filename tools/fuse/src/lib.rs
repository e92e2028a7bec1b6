// SPDX-License-Identifier: GPL-2.0

//! A mount with no module: the engine, served through FUSE by `ssdfsctl mount`.
//!
//! This crate is internal to the project, and any release may change it.
//!
//! | Module | Job |
//! | --- | --- |
//! | `daemon` | Going into the background, and logging from there |
//! | `server` | The life of the process: its mounts, and its signals |
//! | `attach` | Mounting and unmounting |
//! | `ops` | The file operations, each a thin layer over the engine's |
//! | `mount`, `nodes` | One mount, and the inodes that the kernel knows through it |
//! | `volume`, `device` | The open volume that the mounts share, and its disk |
//! | [`control`] | The ioctls that stand in for what FUSE cannot carry |

#![deny(unsafe_code)]

#[macro_use]
extern crate zerocopy_derive;

mod acl;
mod attach;
mod caller;
pub mod control;
mod convert;
pub mod daemon;
mod device;
mod mount;
mod nodes;
mod ops;
mod options;
mod server;
#[path = "../../../include/uapi/ssdfs_rs.rs"]
pub mod uapi;
mod volume;

pub use ops::health::describe as describe_health;
pub use server::serve;
