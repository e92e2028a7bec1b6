// SPDX-License-Identifier: GPL-2.0

//! Makes a chosen allocation of the calling thread fail, or kills its work. Hosts only.

use crate::{Error, Result};
use std::cell::Cell;

thread_local! {
    static UNTIL_FAILURE: Cell<Option<u64>> = const { Cell::new(None) };
    static IS_KILLED: Cell<Option<Box<dyn FnMut() -> bool>>> = const { Cell::new(None) };
}

/// Lets `count` allocations succeed and fails the one after.
pub fn fail_allocation_after(count: u64) {
    UNTIL_FAILURE.set(Some(count));
}

/// Cancels the planned failure, and returns whether it was still to come.
pub fn cancel() -> bool {
    UNTIL_FAILURE.take().is_some()
}

pub(super) fn allocation() -> Result<()> {
    let Some(count) = UNTIL_FAILURE.get() else {
        return Ok(());
    };
    UNTIL_FAILURE.set(count.checked_sub(1));
    if count == 0 {
        return Err(Error::NoMemory);
    }
    Ok(())
}

/// Runs `work`, and puts each of its checks for a fatal signal to `is_killed`.
pub fn kill_when<T>(is_killed: impl FnMut() -> bool + 'static, work: impl FnOnce() -> T) -> T {
    IS_KILLED.set(Some(Box::new(is_killed)));
    let outcome = work();
    IS_KILLED.set(None);
    outcome
}

pub(super) fn signal() -> Result<()> {
    let mut is_killed = IS_KILLED.take();
    let is_pending = is_killed.as_mut().is_some_and(|ask| ask());
    IS_KILLED.set(is_killed);
    (!is_pending).then_some(()).ok_or(Error::Killed)
}
