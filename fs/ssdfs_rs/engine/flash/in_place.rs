// SPDX-License-Identifier: GPL-2.0

//! Reading blocks that are stored as they are straight into their destination.

use super::plan::ReadPlan;
use super::request::{Piece, Request, Source};
use crate::engine::few::Few;
use crate::engine::format::piece;
use crate::engine::media::{Destination, Media, Transfer};
use crate::engine::{FileBlock, Result};

impl Request {
    fn goes_in_place(&self) -> bool {
        self.is_plain && self.source == Source::Device && self.has_landed()
    }

    /// Adds the transfers of its `pieces`, and of the gaps between them.
    fn list(&self, media: &Media, pieces: &[Piece], out: &mut Few<Transfer>) -> Result<()> {
        let follows = |left: &Piece, right: &Piece| {
            left.address.end() == right.address.offset.into()
                && left.target.map(|index| FileBlock(index.0.wrapping_add(1))) == right.target
        };
        let mut at = self.pages.start;
        for run in pieces.chunk_by(follows) {
            for (end, target) in [
                (run[0].pages().start, None),
                (run[run.len() - 1].pages().end, run[0].target),
            ] {
                if at < end {
                    out.push(Transfer {
                        offset: media.request(self.peb, at..end).offset,
                        pages: end - at,
                        target,
                    })?;
                }
                at = end;
            }
        }
        Ok(())
    }
}

impl ReadPlan<'_> {
    /// Makes the requests that have only such blocks, and returns whether no others are left. One
    /// that meets a fault is left too, as are those after it.
    #[inline(never)]
    pub(crate) fn deliver(&mut self, destination: &mut dyn Destination) -> Result<bool> {
        let (pieces, mut transfers) = (&self.pieces[..], Few::default());
        let requests = || self.requests.iter().filter(|it| it.goes_in_place());
        for request in requests() {
            request.list(&self.flash.media, request.pieces(pieces), &mut transfers)?;
        }
        let (mut later, mut expected) = (requests(), [].iter());
        let (mut begun, mut is_sound) = (0_usize, true);
        if !transfers.is_empty() {
            destination.transfer(&transfers, &mut |index, bytes| {
                if expected.len() == 0 {
                    expected = later.next().map_or(&[][..], |it| it.pieces(pieces)).iter();
                    begun += usize::from(is_sound);
                }
                is_sound &= expected.next().is_some_and(|piece| {
                    piece.target == Some(index) && piece::checksum(bytes) == piece.checksum
                });
                is_sound
            });
        }
        // The last request that was begun counts only if all of it has passed.
        let passed = begun.saturating_sub(usize::from(!is_sound || expected.len() > 0));
        let requests = self.requests.iter_mut().filter(|it| it.goes_in_place());
        requests
            .take(passed)
            .for_each(|it| it.source = Source::Delivered);
        Ok((self.requests.iter()).all(|it| it.source == Source::Delivered))
    }

    /// The blocks that [`ReadPlan::deliver`] has dealt with.
    pub(crate) fn delivered(&self) -> impl Iterator<Item = FileBlock> + '_ {
        let requests = (self.requests.iter()).filter(|it| it.source == Source::Delivered);
        requests.flat_map(|it| it.pieces(&self.pieces).iter().filter_map(|it| it.target))
    }
}
