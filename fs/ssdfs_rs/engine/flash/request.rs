// SPDX-License-Identifier: GPL-2.0

//! The pieces of a read, the requests that bring them, and what those cost.

use crate::engine::format::piece::Address;
use crate::engine::format::{Peb, Place, PAGE_SIZE};
use crate::engine::{FileBlock, FlashPage};
use core::ops::Range;

/// The pages that take as long to transfer as a request takes to start.
pub(super) const REQUEST_PAGES: u32 = 9;
/// A gap between pieces that costs less than a request is read too.
pub(super) const MAX_GAP: u32 = REQUEST_PAGES - 1;
/// A request that is longer spends most of its time on the transfer.
const SMALL_PAGES: u32 = 32;

/// A piece that is to be read.
#[derive(Clone, Copy)]
pub(crate) struct Piece {
    pub(crate) address: Address,
    pub(crate) checksum: u32,
    /// The block of the destination that these bytes are, if nothing has to be done to them.
    pub(crate) target: Option<FileBlock>,
}

impl Piece {
    pub(super) fn pages(&self) -> Range<FlashPage> {
        FlashPage::covering(self.address.offset.into()..self.address.end())
    }

    /// Whether the device could put it straight into its target.
    pub(super) fn is_plain(&self) -> bool {
        let Address { offset, len, .. } = self.address;
        self.target.is_some() && usize::from(len) == PAGE_SIZE && offset % PAGE_SIZE as u32 == 0
    }
}

/// Where the pieces of a request come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Device,
    /// The cache has them, or is loading them.
    Cache,
    /// Nowhere, as they are in their targets already.
    Delivered,
}

/// Pages that are read together.
pub(super) struct Request {
    pub(super) place: Place,
    pub(super) peb: Peb,
    pub(super) erases: u32,
    pub(super) pages: Range<FlashPage>,
    /// How far the device has the erase block.
    pub(super) landed: FlashPage,
    /// Which of the plan's pieces it has, and their bytes.
    pub(super) pieces: Range<u32>,
    pub(super) bytes: u32,
    /// Whether much of the erase block is live.
    pub(super) is_dense: bool,
    /// Whether each piece is a page of its own, and has a target.
    pub(super) is_plain: bool,
    pub(super) source: Source,
}

impl Request {
    /// Its own among the pieces of its plan.
    pub(super) fn pieces<'p>(&self, all: &'p [Piece]) -> &'p [Piece] {
        &all[self.pieces.start as usize..self.pieces.end as usize]
    }

    pub(super) fn has_landed(&self) -> bool {
        self.pages.end <= self.landed
    }

    /// Whether less than half of what it reads is wanted.
    pub(super) fn is_sparse(&self) -> bool {
        self.bytes < (self.pages.end - self.pages.start) * (PAGE_SIZE as u32 / 2)
    }

    /// Whether a cache could do little for it.
    pub(super) fn is_efficient(&self) -> bool {
        self.pages.end - self.pages.start > SMALL_PAGES && !self.is_sparse()
    }
}
