// SPDX-License-Identifier: GPL-2.0

//! The kernel log, and panics.

use crate::{bindings, str::with_c_string};
use core::{fmt, panic::PanicInfo};

/// Logs an error under the module's name.
#[macro_export]
macro_rules! pr_err {
    ($($argument:tt)*) => {
        $crate::print::log_error(format_args!($($argument)*))
    };
}

/// The same for what is only of interest.
#[macro_export]
macro_rules! pr_info {
    ($($argument:tt)*) => {
        $crate::print::log_info(format_args!($($argument)*))
    };
}

/// What `pr_info!` calls.
pub fn log_info(line: fmt::Arguments<'_>) {
    // SAFETY: The line is a C string.
    with_c_string(line, |line| unsafe { bindings::log_info(line) });
}

/// What `pr_err!` calls.
pub fn log_error(line: fmt::Arguments<'_>) {
    // SAFETY: The line is a C string.
    with_c_string(line, |line| unsafe { bindings::log_error(line) });
}

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    pr_err!("{info}\n");
    // SAFETY: The function ends the task with an oops.
    unsafe { bindings::rust_helper_BUG() }
}
