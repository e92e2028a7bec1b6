// SPDX-License-Identifier: GPL-2.0

//! The trace events of `include/trace/events`. Each does nothing while it is not enabled.

use super::bindings;
use super::block::BlockDevice;

/// A batch of changes has been written.
pub(crate) fn commit(device: &BlockDevice, version: u64, pieces: u32, bytes: u64) {
    // SAFETY: The function takes any numbers, in any context.
    unsafe { bindings::trace_commit(device.number(), version, pieces, bytes) };
}

/// Live data has been copied out of an erase block.
pub(crate) fn migration(device: &BlockDevice, victim: u32, is_levelling: bool, bytes: u64) {
    // SAFETY: The function takes any numbers, in any context.
    unsafe { bindings::trace_migration(device.number(), victim, is_levelling, bytes) };
}

/// A checkpoint has been written.
pub(crate) fn checkpoint(device: &BlockDevice, number: u64, is_closing: bool, bytes: u64) {
    // SAFETY: The function takes any numbers, in any context.
    unsafe { bindings::trace_checkpoint(device.number(), number, is_closing, bytes) };
}
