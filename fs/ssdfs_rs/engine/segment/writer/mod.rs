// SPDX-License-Identifier: GPL-2.0

//! All that the volume's one writer does.
//!
//! The committer, the collector, the repacker, the checkpointer and the sweeper each say what is to
//! be written, and none calls another. [`Steps`](steps::Steps) puts that through the segment
//! constructor, and the [`Scheduler`] orders the steps, so that there are always clean erase blocks
//! for the next.
//!
//! A commit can wait for migration, and that for a checkpoint. The steps are `#[inline(never)]`, so
//! that only the one that is running takes room on a kernel stack.

mod checkpointer;
pub(crate) mod collector;
mod committer;
mod folds;
mod grouping;
mod pacer;
mod placement;
mod repacker;
mod room;
mod scheduler;
pub(crate) mod steps;
mod sweeper;
mod victim;

pub(crate) use scheduler::{Caller, Scheduler};
