// SPDX-License-Identifier: GPL-2.0

//! The logs against the offset table. Migration and salvage find a piece only by its descriptor.

use super::table::Findings;
use super::{Kind, Report};
use crate::progress::Progress;
use ssdfs_core::format::fragment::{FragmentKey, Row};
use ssdfs_core::format::piece::{Address, Class};
use ssdfs_core::format::record::{Descriptor, Record};
use ssdfs_core::format::Peb;
use ssdfs_core::offline::{piece_range, slot_rows, Inspector};
use ssdfs_core::{Result, Volume};

/// For each fragment that the cache may hold, this many descriptors are gathered. They then take
/// about as much memory as it does.
const PIECES_PER_FRAGMENT: usize = 256;

/// A piece as its log describes it.
struct LoggedPiece {
    piece: Descriptor,
    address: Address,
    peb: Peb,
}

impl LoggedPiece {
    /// The fragment that has the piece's rows, if it is live.
    fn fragment(&self) -> Option<FragmentKey> {
        let Descriptor { block, form, .. } = self.piece;
        match FragmentKey(block.0) {
            key if form.class == Class::Table => key.is_valid().then(|| key.parent().0),
            _ => Some(FragmentKey::leaf(block.segment())),
        }
    }

    /// Whether one of `rows`, which are that fragment's, says all that the descriptor does.
    fn is_live(&self, rows: &[Row]) -> bool {
        let piece = &self.piece;
        let rows = match piece.form.class {
            Class::Table => slot_rows(rows, FragmentKey(piece.block.0).parent().1),
            _ => &rows[piece_range(rows, piece)],
        };
        let described = (self.address, piece.version, piece.checksum, piece.form);
        rows.iter()
            .any(|row| (row.address, row.version, row.checksum, row.form) == described)
    }
}

/// Counts the live pieces that intact logs describe.
///
/// On an aged volume each piece of a log is in another fragment of the table. So they are looked up
/// many at a time and in order, which reads each fragment once for all of them.
struct Tally<'a> {
    volume: &'a Volume,
    waiting: Vec<LoggedPiece>,
    most_waiting: usize,
    /// By PEB.
    counts: Vec<Result<u32>>,
}

impl Tally<'_> {
    fn walk(&mut self, peb: Peb) -> Result<()> {
        for log in Inspector(self.volume).logs(peb) {
            let log = log?;
            for entry in log.entries() {
                let (Record::Piece(piece), address) = entry? else {
                    continue;
                };
                self.waiting.push(LoggedPiece {
                    piece,
                    address,
                    peb,
                });
                if self.waiting.len() >= self.most_waiting {
                    self.look_up();
                }
            }
        }
        Ok(())
    }

    fn look_up(&mut self) {
        self.waiting.sort_unstable_by_key(LoggedPiece::fragment);
        for pieces in self
            .waiting
            .chunk_by(|left, right| left.fragment() == right.fragment())
        {
            let Some(key) = pieces[0].fragment() else {
                continue;
            };
            let rows = Inspector(self.volume).rows(key);
            for piece in pieces {
                let is_live = rows
                    .as_ref()
                    .map(|rows| piece.is_live(rows))
                    .map_err(|error| *error);
                let count = &mut self.counts[piece.peb.0 as usize];
                *count = count.and_then(|count| Ok(count + u32::from(is_live?)));
            }
        }
        self.waiting.clear();
    }
}

pub(super) fn check(
    volume: &Volume,
    findings: &Findings,
    progress: &Progress,
    report: &mut Report,
) {
    if findings.is_partial {
        return;
    }
    let used = || {
        (0..)
            .zip(&findings.live)
            .filter(|(_, live)| live.pieces > 0)
    };
    progress.begin("Checking logs", used().count() as u64);
    let mut tally = Tally {
        volume,
        waiting: Vec::new(),
        most_waiting: volume.admin().options().cache_fragments.max(1) * PIECES_PER_FRAGMENT,
        counts: vec![Ok(0); findings.live.len()],
    };
    for (peb, _) in used() {
        if let Err(error) = tally.walk(Peb(peb)) {
            tally.counts[peb as usize] = Err(error);
        }
        progress.advance(1);
    }
    tally.look_up();
    for (peb, live) in used() {
        match tally.counts[peb as usize] {
            Ok(count) if count >= live.pieces => {}
            Ok(count) => {
                let lacking = live.pieces - count;
                let message = format!("PEB {peb}: no intact log describes {lacking} live pieces");
                report.add(Kind::Log, None, message);
            }
            Err(error) => report.add(Kind::Log, None, format_args!("PEB {peb}: {error}")),
        }
    }
}
