// SPDX-License-Identifier: GPL-2.0

//! Telling which reads of scattered blocks go through a file in order, and how far to look ahead.

use super::View;
use crate::engine::format::inode::Ino;
use crate::engine::Result;
use crate::platform::{new_mutex, Mutex};
use core::ops::Range;

/// The scans that are followed at once.
const MAX_SCANS: usize = 8;
/// A scan is expected to go on for this many times what it has read.
const LOOK_AHEAD: u64 = 16;
/// Workers share a readahead window, so a read can come this many of its lengths out of order.
const DISORDER: u64 = 8;

/// One pass over a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ScanId(u64);

struct Scan {
    id: ScanId,
    file: (View, Ino),
    /// The file block after the last that was read, and how many were.
    next: u64,
    read: u64,
    /// The file blocks that are expected, and that nobody has looked at yet.
    ahead: Range<u64>,
}

#[derive(Default)]
struct State {
    /// The latest first.
    scans: [Option<Scan>; MAX_SCANS],
    started: u64,
}

/// The scans that are under way. No other lock is taken under its own.
pub(crate) struct Scans(Mutex<State>);

impl Scans {
    #[inline(never)]
    pub(super) fn new() -> Result<Self> {
        new_mutex!(State::default()).map(Self)
    }

    /// Notes a read of `range`, and returns the scan that it starts or goes on with. No more than
    /// the `most` blocks after it are expected.
    #[inline(never)]
    pub(crate) fn note(&self, file: (View, Ino), range: Range<u64>, most: u64) -> Option<ScanId> {
        let (state, len) = (&mut *self.0.lock(), range.end - range.start);
        let is_continued = |scan: &Scan| {
            let is_near = scan.next.abs_diff(range.start) <= len * DISORDER;
            let is_expected = (scan.next..scan.ahead.end).contains(&range.start);
            scan.file == file && range.start > 0 && (is_near || is_expected)
        };
        let found = (state.scans.iter()).position(|it| it.as_ref().is_some_and(is_continued));
        (0..found.unwrap_or(MAX_SCANS - 1))
            .rev()
            .for_each(|nth| state.scans.swap(nth, nth + 1));
        if found.is_none() {
            (state.scans[0], state.started) = (None, state.started + 1);
        }
        let scan = state.scans[0].get_or_insert(Scan {
            id: ScanId(state.started),
            file,
            next: range.end,
            read: 0,
            ahead: range.start..range.start,
        });
        (scan.next, scan.read) = (scan.next.max(range.end), scan.read.saturating_add(len));
        // A first read in the middle of a file may well be a random one.
        if found.is_none() && range.start > 0 {
            return None;
        }
        let expected = scan.read.saturating_mul(LOOK_AHEAD).min(most);
        scan.ahead.end = scan.ahead.end.max(scan.next.saturating_add(expected));
        Some(scan.id)
    }

    /// Takes up to `count` of the blocks ahead of a scan, to look at them. So its readers share that
    /// work, and none waits for another.
    #[inline(never)]
    pub(crate) fn take_ahead(&self, id: ScanId, count: u64) -> Option<Range<u64>> {
        let scans = &mut self.0.lock().scans;
        let ahead = &mut scans.iter_mut().flatten().find(|it| it.id == id)?.ahead;
        let taken = ahead.start..ahead.end.min(ahead.start.saturating_add(count));
        ahead.start = taken.end;
        Some(taken).filter(|taken| !taken.is_empty())
    }
}
