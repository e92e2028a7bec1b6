// SPDX-License-Identifier: GPL-2.0

//! The [changes](crate::engine::Change) between two views: finding them, and making them to the live
//! volume. Streams are made of them, and so is a rollback that keeps folders.

mod blocks;
mod borrow;
mod describe;
mod graft;
mod inodes;
mod pair;
mod plans;
#[cfg(not(MODULE))]
mod receiver;
mod restorer;

pub use describe::{Question, Topic};
pub use plans::{Occasion, Plans};
#[cfg(not(MODULE))]
pub use receiver::Receiver;
