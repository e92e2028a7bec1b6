// SPDX-License-Identifier: GPL-2.0

//! Making [deltas](crate::engine::format::delta), for programs that write again, somewhere else,
//! what they wrote a while ago.
//!
//! A writer has the `matcher` compare a block with the [`recent`] ones, and makes a draft if that
//! pays. Only the commit knows whether the sources are still there, and their versions, so it has
//! the `linker` turn drafts into pieces.

mod draft;
pub(super) mod drafter;
pub(super) mod linker;
mod matcher;
pub(super) mod recent;

pub(crate) use draft::Draft;
pub(crate) use recent::RecentId;
