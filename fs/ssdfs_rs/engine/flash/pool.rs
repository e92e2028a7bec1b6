// SPDX-License-Identifier: GPL-2.0

//! The clean erase blocks, ordered by wear.

use crate::engine::format::Peb;
use crate::engine::Result;
use crate::platform::Vec;

/// A binary heap of erase counts and their PEBs, with the least worn on top.
#[derive(Default)]
pub(super) struct Pool(Vec<(u32, Peb)>);

impl Pool {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }

    /// Allocates for `total` PEBs, so that [`Pool::put`] need not.
    pub(super) fn reserve(&mut self, total: usize) -> Result<()> {
        self.0.reserve(total.saturating_sub(self.len()))
    }

    pub(super) fn put(&mut self, peb: Peb, erases: u32) {
        if self.0.push((erases, peb)).is_ok() {
            self.raise(self.len() - 1);
        }
    }

    pub(super) fn take_least_worn(&mut self) -> Option<Peb> {
        let peb = self.replace_with_last(0)?;
        let (heap, mut at) = (&mut self.0, 0);
        while let Some(child) =
            (2 * at + 1..heap.len().min(2 * at + 3)).min_by_key(|child| heap[*child])
        {
            if heap[at] < heap[child] {
                break;
            }
            heap.swap(at, child);
            at = child;
        }
        Some(peb)
    }

    /// Takes the most worn of the last `reach` leaves.
    pub(super) fn take_worn(&mut self, reach: usize) -> Option<Peb> {
        let leaves = (self.len() / 2..self.len()).rev().take(reach);
        let at = leaves.max_by_key(|at| self.0[*at])?;
        let peb = self.replace_with_last(at)?;
        if at < self.len() {
            self.raise(at);
        }
        Some(peb)
    }

    fn replace_with_last(&mut self, at: usize) -> Option<Peb> {
        let last = self.len().checked_sub(1)?;
        self.0.swap(at, last);
        self.0.pop().map(|(_, peb)| peb)
    }

    fn raise(&mut self, mut at: usize) {
        while at > 0 && self.0[at] < self.0[(at - 1) / 2] {
            self.0.swap(at, (at - 1) / 2);
            at = (at - 1) / 2;
        }
    }
}
