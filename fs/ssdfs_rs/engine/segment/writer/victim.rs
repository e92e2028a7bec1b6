// SPDX-License-Identifier: GPL-2.0

//! Going through the pieces of an erase block, by the descriptors in its logs.

use crate::engine::error::retry_alloc;
use crate::engine::flash::mender::Mender;
use crate::engine::flash::walk::Walker;
use crate::engine::flash::{Flash, LogReader};
use crate::engine::format::log::Log;
use crate::engine::format::piece::Address;
use crate::engine::format::record::{Descriptor, Record};
use crate::engine::format::Peb;
use crate::engine::segment::index::strays::find_strays;
use crate::engine::segment::parts::Parts;
use crate::engine::{FlashPage, Result};
use crate::platform::Vec;
use core::ops::Range;

/// An erase block whose pieces are being gone through.
pub(super) struct Victim {
    walker: Walker,
    /// Tells it from a later use of the same erase block.
    erases: u32,
    /// The pieces of the current log that are still to be looked at, last first.
    pieces: Vec<(Descriptor, Address)>,
    /// The pages that the walk has stepped over, as it found no intact log there.
    gaps: Vec<Range<FlashPage>>,
}

impl Victim {
    /// Starts on the logs that the used erase block `peb` has now.
    pub(super) fn new(flash: &Flash, peb: Peb) -> Self {
        Self {
            walker: LogReader(flash).walk(peb),
            erases: flash.mapping(|mapping| mapping.get(peb).record.erases),
            pieces: Vec::new(),
            gaps: Vec::new(),
        }
    }

    pub(super) fn peb(&self) -> Peb {
        self.walker.peb
    }

    /// Whether it has emptied meanwhile, and perhaps been used again.
    pub(super) fn is_gone(&self, flash: &Flash) -> bool {
        flash.mapping(|mapping| {
            self.peb().0 >= mapping.geometry().pebs || {
                let record = &mapping.get(self.peb()).record;
                record.erases != self.erases || record.live.pieces == 0
            }
        })
    }

    /// Makes a piece that has been taken the next again.
    pub(super) fn put_back(&mut self, piece: Descriptor, address: Address) -> Result<()> {
        retry_alloc(|| self.pieces.push((piece, address)))
    }

    /// The next piece, dead or alive. Last come the live ones whose logs are lost.
    #[inline(never)]
    pub(super) fn next(&mut self, parts: &Parts) -> Result<Option<(Descriptor, Address)>> {
        while self.pieces.is_empty() && self.read_log(&parts.flash)? {}
        if self.pieces.is_empty() && !self.gaps.is_empty() {
            let gaps = core::mem::take(&mut self.gaps);
            self.pieces = retry_alloc(|| find_strays(&parts.index, self.walker.peb, &gaps))?;
        }
        Ok(self.pieces.pop())
    }

    /// Takes the pieces of the next intact log, and returns whether there was one.
    #[inline(never)]
    fn read_log(&mut self, flash: &Flash) -> Result<bool> {
        let (from, mender) = (self.walker.page, Mender::new(flash));
        retry_alloc(|| {
            let found = mender.seek_log(&mut self.walker);
            self.take_pieces(from, &found)
        })
    }

    /// Goes on with what a search `from` a page has `found`. Its frame is large.
    #[inline(never)]
    fn take_pieces(&mut self, from: FlashPage, found: &Result<Option<Log>>) -> Result<bool> {
        let log = found.as_ref().map_err(|error| *error)?.as_ref();
        let gap = from..log.map_or(self.walker.end, |log| FlashPage(log.page));
        if !gap.is_empty() {
            retry_alloc(|| self.gaps.push(gap.clone()))?;
        }
        for entry in log.iter().flat_map(|log| log.entries()) {
            if let (Record::Piece(piece), address) = entry? {
                retry_alloc(|| self.pieces.push((piece, address)))?;
            }
        }
        self.pieces.reverse();
        Ok(log.is_some())
    }
}
