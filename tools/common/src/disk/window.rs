// SPDX-License-Identifier: GPL-2.0

//! A disk that is not simply its file: a partition of a dump, or a volume whose end a dump lacks.

use super::Disk;
use anyhow::{ensure, Result};
use std::ops::Range;

/// The bytes of the file that a disk has. Past them it reads as zeros, and takes no writes.
#[derive(Clone, Copy)]
pub(super) struct Window {
    start: u64,
    len: u64,
}

impl Disk {
    fn window_or_all(&self) -> Window {
        self.window.unwrap_or(Window {
            start: 0,
            len: self.size,
        })
    }

    /// Where `len` bytes at `offset` are in the file, and how many of them are there.
    pub(super) fn locate(&self, offset: u64, len: u64) -> (u64, u64) {
        let Some(window) = self.window else {
            return (offset, len);
        };
        let offset = offset.min(window.len);
        (window.start + offset, len.min(window.len - offset))
    }

    /// Makes the disk as much of `range` as it has.
    pub(super) fn narrow(&mut self, range: Range<u64>) -> Result<()> {
        ensure!(self.zones.is_none(), "a zoned device has no partitions");
        ensure!(
            range.start < self.size,
            "it ends at byte {}, and has nothing from byte {} on",
            self.size,
            range.start
        );
        let sector = self.limits.sector_size.max(1);
        ensure!(
            range.start % sector == 0,
            "byte {} does not start one of its sectors of {sector} bytes",
            range.start
        );
        let (start, len) = self.locate(range.start, range.end.min(self.size) - range.start);
        (self.window, self.size) = (Some(Window { start, len }), len);
        self.limits.start += range.start;
        Ok(())
    }

    /// Runs `look` on `range` of the disk, if that can be had.
    pub(super) fn peek<T>(
        &mut self,
        range: Range<u64>,
        look: impl FnOnce(&Self) -> T,
    ) -> Option<T> {
        let whole = (self.window, self.size, self.limits);
        let found = self.narrow(range).ok().map(|()| look(self));
        (self.window, self.size, self.limits) = whole;
        found
    }

    /// Makes the disk `size` bytes, of which those that it lacks read as zeros.
    pub(super) fn pad(&mut self, size: u64) {
        (self.window, self.size) = (Some(self.window_or_all()), size.max(self.size));
    }

    /// The bytes at the end of the volume that a short dump does not have.
    pub fn missing_bytes(&self) -> u64 {
        self.size - self.window_or_all().len
    }

    /// Whether it is all of its device or file, and no more.
    pub fn is_whole(&self) -> bool {
        self.window.is_none()
    }

    /// The length that the file needs, to have all of the first `size` bytes of the disk.
    pub(super) fn length_for(&self, size: u64) -> u64 {
        self.window_or_all().start.saturating_add(size)
    }
}
