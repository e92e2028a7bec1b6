// SPDX-License-Identifier: GPL-2.0

//! The pages that a plan has read, and the pieces in them.

use crate::engine::few::Few;
use crate::engine::format::piece::{self, Address};
use crate::engine::format::{Peb, Place, PAGE_SIZE};
use crate::engine::{Error, FlashPage, Result};
use crate::platform::{Arc, Buffer};
use core::ops::Range;

pub(super) enum Bytes {
    Own(Buffer),
    /// The cache's, which start at this page.
    Shared(Arc<Buffer>, FlashPage),
}

/// Consecutive pages.
pub(super) struct Pages {
    pub(super) place: Place,
    pub(super) peb: Peb,
    /// The first that is wanted.
    pub(super) first: FlashPage,
    pub(super) bytes: Bytes,
    /// Otherwise it has zeros for the pages that cannot be read.
    pub(super) is_whole: bool,
}

impl Pages {
    fn buffer(&self) -> (&Buffer, FlashPage) {
        match &self.bytes {
            Bytes::Own(buffer) => (buffer, self.first),
            Bytes::Shared(buffer, first) => (buffer, *first),
        }
    }

    /// Where in its buffer the piece at `address` is, if it has all of it.
    pub(super) fn locate(&self, address: Address) -> Option<Range<usize>> {
        let (buffer, first) = self.buffer();
        let start = u64::from(address.offset).checked_sub(first.offset())? as usize;
        let end = start.checked_add(address.len.into())?;
        (address.place == self.place && end <= buffer.len()).then_some(start..end)
    }
}

/// The pages that a plan read.
#[derive(Default)]
pub(crate) struct Fetched {
    /// By place and first page.
    pub(super) reads: Few<Pages>,
    /// Whether every piece of the plan is known to have its checksum.
    pub(super) is_verified: bool,
}

impl Fetched {
    /// Whether every page could be read.
    #[cfg(facade)]
    pub(crate) fn is_whole(&self) -> bool {
        self.reads.iter().all(|read| read.is_whole)
    }

    /// Which read has the piece at `address`, and where.
    pub(super) fn find(&self, address: Address) -> Result<(usize, Range<usize>)> {
        let page = FlashPage(address.offset / PAGE_SIZE as u32);
        let is_before = |it: &Pages| (it.place, it.first) <= (address.place, page);
        let earlier = &self.reads[..self.reads.partition_point(is_before)];
        let mut candidates =
            (earlier.iter().enumerate().rev()).take_while(|(_, read)| read.place == address.place);
        let found = candidates.find_map(|(nth, read)| Some((nth, read.locate(address)?)));
        found.ok_or(Error::Invalid("a piece was not in the plan"))
    }

    /// The piece at `address`, whatever state it is in.
    pub(crate) fn unchecked(&self, address: Address) -> Result<&[u8]> {
        let (nth, bytes) = self.find(address)?;
        Ok(&self.reads[nth].buffer().0[bytes])
    }

    /// The piece that was planned with `address` and `checksum`. It is `Damaged`, or gives `Io` if
    /// that is for pages which cannot be read.
    pub(crate) fn piece(&self, address: Address, checksum: u32) -> Result<&[u8]> {
        let (nth, bytes) = self.find(address)?;
        let read = &self.reads[nth];
        match &read.buffer().0[bytes] {
            piece if self.is_verified || piece::checksum(piece) == checksum => Ok(piece),
            _ if read.is_whole => Err(Error::Damaged(read.peb.0)),
            _ => Err(Error::Io),
        }
    }
}
