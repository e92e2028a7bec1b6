// SPDX-License-Identifier: GPL-2.0

//! Makes a chosen allocation of the calling thread fail. Hosts only.

use crate::{Error, Result};
use std::cell::Cell;

thread_local! {
    static UNTIL_FAILURE: Cell<Option<u64>> = const { Cell::new(None) };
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
