// SPDX-License-Identifier: GPL-2.0

//! Who a call is made for. On a host that is root, unless a test says otherwise.

use std::cell::Cell;

thread_local! {
    static USER: Cell<Option<u32>> = const { Cell::new(None) };
}

/// Runs `work` for `user`, who has no privileges and no group.
#[cfg(not(facade))]
pub fn as_user<T>(user: u32, work: impl FnOnce() -> T) -> T {
    let before = USER.replace(Some(user));
    let outcome = work();
    USER.set(before);
    outcome
}

/// Whether quotas and the reserve for root do not hold the caller.
pub(crate) fn may_exceed_limits() -> bool {
    USER.get().is_none()
}

/// Whether the caller is `user`, or is in `group`. Group 0 stands for none.
pub(crate) fn caller_is(user: u32, _group: u32) -> bool {
    USER.get().unwrap_or(0) == user
}
