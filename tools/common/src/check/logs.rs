// SPDX-License-Identifier: GPL-2.0

//! The logs against the offset table. Migration and salvage find a piece only by its descriptor.

use super::table::Findings;
use super::{Kind, Report};
use crate::progress::Progress;
use ssdfs_core::format::fragment::{FragmentKey, Row};
use ssdfs_core::format::piece::{Address, Class, Form};
use ssdfs_core::format::record::Record;
use ssdfs_core::format::{BlockNo, Peb};
use ssdfs_core::segment::versions::run_range;
use ssdfs_core::segment::{Store, Tables};
use ssdfs_core::Result;

/// For each fragment that the cache may hold, this many descriptors are gathered. They then take
/// about as much memory as it does.
const PIECES_PER_FRAGMENT: usize = 256;

/// What a descriptor says that a row must say too.
struct Described {
    block: BlockNo,
    version: u64,
    address: Address,
    checksum: u32,
    form: Form,
    peb: Peb,
}

impl Described {
    fn is_live(&self, tables: &mut Tables) -> Result<bool> {
        let Self { block, form, .. } = *self;
        let rows = match FragmentKey(block.0) {
            key if form.class == Class::Table && key.is_valid() => tables.table.pieces_of(key)?,
            _ if form.class == Class::Table => &[],
            _ => {
                let rows = tables.table.rows(FragmentKey::leaf(block.segment()))?;
                let first = Row {
                    slot: block.slot(),
                    form,
                    ..Row::FIRST
                };
                &rows[run_range(rows, &first)]
            }
        };
        let described = (self.address, self.version, self.checksum, form);
        Ok(rows
            .iter()
            .any(|row| (row.address, row.version, row.checksum, row.form) == described))
    }
}

/// Counts the live pieces that intact logs describe.
///
/// On an aged volume each piece of a log is in another fragment of the table. So they are looked up
/// many at a time and in order, which reads each fragment once for all of them.
struct Tally<'a> {
    store: &'a Store,
    waiting: Vec<Described>,
    most_waiting: usize,
    /// By PEB.
    counts: Vec<Result<u32>>,
}

impl Tally<'_> {
    fn walk(&mut self, peb: Peb) -> Result<()> {
        let mut walker = self.store.flash().walk(peb);
        while let Some(log) = self.store.flash().next_log(&mut walker)? {
            for entry in log.entries() {
                let (Record::Piece(piece), address) = entry? else {
                    continue;
                };
                self.waiting.push(Described {
                    block: piece.block,
                    version: piece.version,
                    address,
                    checksum: piece.checksum,
                    form: piece.form,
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
        self.waiting.sort_unstable_by_key(|piece| piece.block);
        for piece in self.waiting.drain(..) {
            let is_live = self.store.with_tables(|tables| piece.is_live(tables));
            let count = &mut self.counts[piece.peb.0 as usize];
            *count = count.and_then(|count| Ok(count + u32::from(is_live?)));
        }
    }
}

pub(super) fn check(store: &Store, findings: &Findings, progress: &Progress, report: &mut Report) {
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
        store,
        waiting: Vec::new(),
        most_waiting: store.options().cache_fragments.max(1) * PIECES_PER_FRAGMENT,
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
                let message =
                    format_args!("PEB {peb}: no intact log describes {lacking} live pieces");
                report.add(Kind::Log, None, message);
            }
            Err(error) => report.add(Kind::Log, None, format_args!("PEB {peb}: {error}")),
        }
    }
}
