// SPDX-License-Identifier: GPL-2.0

//! A new mapping table, offset table and ledger, of the blocks that the trees own.
//!
//! They count from the moment at which the anchors point to them, like any moved superblock.

use super::catalog::{Catalog, Evidence, Rows};
use super::prune::ViewBlocks;
use super::scan::{Scan, Source};
use super::sources::Ties;
use ssdfs_core::format::anchor::Anchor;
use ssdfs_core::format::checkpoint::{Ledger, LogPosition, PebRecord, PebState, Roots};
use ssdfs_core::format::fragment::{Row, MAX_ROW_LEN};
use ssdfs_core::format::geometry::ANCHOR_PEBS;
use ssdfs_core::format::log::Head;
use ssdfs_core::format::record::{Descriptor, Owner, MAX_RECORD_LEN};
use ssdfs_core::format::snapshot::History;
use ssdfs_core::format::{BlockNo, Peb, Segment, PAGE_SIZE};
use ssdfs_core::offline::{
    self, count_ledger, count_ties, pebs_per_copy, pieces, slot_rows, Checkpoint, Editor,
    Inspector, Tie, DELTAS,
};
use ssdfs_core::{platform, Health, Result, Volume};
use std::collections::HashMap;

fn ties_of(ties: &Ties, segment: Segment) -> &[Tie] {
    ties.get(&segment).map_or(&[], |it| it)
}

fn mapping_table(scan: &Scan, rows: &Rows, ties: &Ties) -> Result<Vec<PebRecord>> {
    let geometry = scan.anchor.geometry;
    let mut mapping = vec![PebRecord::new(PebState::Anchor, 0); geometry.pebs as usize];
    for peb in (ANCHOR_PEBS..geometry.pebs).map(Peb) {
        let state = match scan.record(peb) {
            _ if scan.anchor.superblock.contains(&peb) => PebState::Superblock,
            Some(record) if record.state == PebState::Bad => PebState::Bad,
            _ => PebState::Clean,
        };
        mapping[peb.0 as usize] = PebRecord::new(state, scan.record(peb).map_or(0, |it| it.erases));
    }
    for (place, peb) in &scan.places {
        let record = &mut mapping[peb.0 as usize];
        (record.state, record.place) = (PebState::Used, *place);
    }
    for row in rows.values().flat_map(|rows| pieces(rows)) {
        if let Some(peb) = scan.locate(row.address) {
            let record = &mut mapping[peb.0 as usize];
            record.live.add(row);
            record.pages = record
                .pages
                .max(row.address.end().div_ceil(PAGE_SIZE as u64) as u32);
        }
    }
    // An erase block ends with its last log that holds a live piece.
    for found in &scan.logs {
        let record = &mut mapping[found.peb.0 as usize];
        (record.head, record.written_at) = (
            Head::decode(found.log.header.head)?,
            found.log.header.clock.get(),
        );
        if found.log.page < record.pages {
            record.pages = record.pages.max(found.log.end());
        }
    }

    // Dead erase blocks hold the old table, which a repair that is cut short needs again. So only
    // as many are given up as the new one can take, the oldest first.
    let table_bytes = rows
        .iter()
        .map(|(segment, rows)| (rows.len() + ties_of(ties, *segment).len() + 8) * MAX_ROW_LEN)
        .sum::<usize>() as u64;
    let needed = table_bytes.div_ceil(geometry.peb_size) as usize
        + 2 * pebs_per_copy(&geometry) as usize
        + 2;
    let clean = mapping
        .iter()
        .filter(|record| record.state == PebState::Clean)
        .count();
    let used = scan
        .places
        .values()
        .map(|peb| (*peb, mapping[peb.0 as usize]));
    let mut dead: Vec<_> = used.filter(|(_, record)| record.live.pieces == 0).collect();
    dead.sort_by_key(|(_, record)| (record.head == Head::Tables, record.written_at));
    for (peb, record) in dead.into_iter().take(needed.saturating_sub(clean)) {
        mapping[peb.0 as usize] = PebRecord::new(PebState::Clean, record.erases);
    }
    Ok(mapping)
}

/// Extends each erase block that is still needed to the end of its parity, and returns those ends.
fn keep_parity(scan: &Scan, records: &mut [PebRecord]) -> Vec<u32> {
    let ends = (0..).map(Peb).zip(records).map(|(peb, record)| {
        let is_needed = record.live.pieces > 0;
        let protected = if is_needed { scan.protected(peb) } else { 0 };
        record.pages = record.pages.max(protected);
        protected
    });
    ends.collect()
}

fn ledger(rows: &Rows, ties: &Ties, live: &ViewBlocks<'_>) -> Ledger {
    let mut ledger = Ledger::default();
    for (segment, rows) in rows {
        count_ledger(live.lineage, live.versions.start, rows, &mut ledger);
        count_ties(rows, ties_of(ties, *segment), &mut ledger);
    }
    ledger
}

/// The lowest logical block that nothing on the device says was allocated.
pub fn next_block(catalog: &Catalog<'_>) -> BlockNo {
    let scan = catalog.evidence.scan;
    let logged = scan
        .logs
        .iter()
        .map(|found| found.log.header.next_block.get());
    let saved = scan
        .checkpoint
        .as_ref()
        .map(|checkpoint| checkpoint.roots.next_block);
    let last = catalog
        .rows
        .last_key_value()
        .and_then(|(segment, rows)| Some(segment.block(rows.last()?.slot)));
    BlockNo(
        logged
            .chain(saved)
            .chain(last.map(|block| block.0 + 1))
            .fold(2, u64::max),
    )
}

/// The bytes of pieces and descriptors in one log.
const AT_ONCE: usize = 16 * PAGE_SIZE;

/// Writes the pieces that the loss markers among `rows` stand for.
fn write_markers(volume: &Volume, catalog: &Catalog<'_>, rows: &Rows) -> Result<()> {
    let mut markers = Vec::new();
    for (segment, rows) in rows {
        for row in rows.iter().filter(|row| row.is_lost()) {
            let is_it = |it: &Row| (it.slot, it.version) == (row.slot, row.version);
            let described =
                Inspector(volume).describe(*segment, &|it| is_it(it) && it.is_lost())?;
            // Salvage goes by the owner, should the extents be lost some day.
            let old = slot_rows(catalog.rows.get(segment).map_or(&[], |it| it), row.slot);
            let owner = old.iter().filter(|old| is_it(old)).find_map(|old| {
                let owner = catalog.evidence.copies(*segment, old).first()?.piece.owner;
                let index = owner.index.saturating_add(old.part.into());
                Some(Owner { index, ..owner })
            });
            let owner = owner.unwrap_or_default();
            markers.extend(described.iter().map(|it| Descriptor { owner, ..it.0 }));
        }
    }
    let mut batches = markers.chunks(AT_ONCE / MAX_RECORD_LEN);
    batches.try_for_each(|batch| Editor(volume).write_markers(batch))
}

/// Copies the pieces that the collector could never find to logs that describe them.
fn redescribe(volume: &Volume, evidence: &Evidence<'_>, rows: &Rows) -> Result<()> {
    let mut strays = Vec::new();
    for (segment, rows) in rows {
        // Each with its descriptor, if a log that the collector cannot reach still has that.
        let mut logged = HashMap::new();
        for row in pieces(rows).filter(|row| !row.is_lost()) {
            let copies = evidence.copies(*segment, row);
            let is_described = copies
                .iter()
                .any(|copy| copy.address == row.address && copy.is_walkable);
            if !is_described && evidence.scan.piece(row.address, row.checksum).is_ok() {
                logged.insert(row.address, copies.first().map(|copy| copy.piece));
            }
        }
        if logged.is_empty() {
            continue;
        }
        let is_stray = |row: &Row| row.has_piece() && logged.contains_key(&row.address);
        for (piece, address) in Inspector(volume).describe(*segment, &is_stray)? {
            strays.push((logged[&address].unwrap_or(piece), address));
        }
    }
    // On a full volume, each erase block that is emptied makes the room for the next.
    strays.sort_by_key(|(_, address)| *address);
    let (mut batch, mut bytes) = (Vec::new(), 0);
    for (piece, address) in strays {
        batch.push((piece, address));
        bytes += usize::from(piece.len) + size_of::<Descriptor>();
        if bytes >= AT_ONCE {
            Editor(volume).relocate(&std::mem::take(&mut batch))?;
            bytes = 0;
        }
    }
    Editor(volume).relocate(&batch)
}

/// Writes the tables, and returns the volume, writable.
pub fn rebuild(
    catalog: &Catalog<'_>,
    history: &History,
    (rows, ties): (&Rows, &Ties),
    live: &ViewBlocks<'_>,
    health: Health,
) -> Result<Volume> {
    let scan = catalog.evidence.scan;
    let checkpoint = scan.checkpoint.as_ref();
    // No version and no sequence number that is on the device is used again.
    let clocks = scan.logs.iter().map(|found| found.log.header.clock.get());
    let clocks = clocks.chain(rows.values().flatten().map(|row| row.version));
    let sequences = scan.logs.iter().map(|found| found.sequence());
    let sequence = sequences.fold(checkpoint.map_or(0, |it| it.position.sequence), u64::max);
    let fresh = live.missing.last();
    let roots = Roots {
        clock: clocks.fold(checkpoint.map_or(0, |it| it.roots.clock), u64::max),
        next_block: fresh
            .map_or(0, |last| last.0 + 1)
            .max(next_block(catalog).0),
        ledger: ledger(rows, ties, live),
        sweep: Some(Segment(0)),
        history: History {
            snapshots: platform::Vec::copy_of(&history.snapshots)?,
            ..*history
        },
        table: platform::Vec::new(),
    };
    let features = scan.anchor.features;
    let anchor = Anchor {
        // Anchors that were made from the logs lack it.
        features: if ties.is_empty() {
            features
        } else {
            features.with(DELTAS)
        },
        superblock: platform::Vec::copy_of(&scan.anchor.superblock)?,
        ..scan.anchor
    };
    let mut records = mapping_table(scan, rows, ties)?;
    let protected = keep_parity(scan, &mut records);
    let rebuilt = Checkpoint {
        anchor,
        good_anchor: match scan.source {
            Source::Anchor(which) => which,
            _ => 0,
        },
        position: LogPosition {
            sequence,
            ..LogPosition::default()
        },
        counters: checkpoint.map(|it| it.counters).unwrap_or_default(),
        roots,
        records,
        protected,
        health,
    };
    let segments = rows
        .iter()
        .map(|(segment, rows)| (*segment, &rows[..], ties_of(ties, *segment)));
    let device = scan.pages.device.clone();
    let volume = offline::rebuild(device, rebuilt, segments, crate::machine::options())?;
    redescribe(&volume, catalog.evidence, rows)?;
    write_markers(&volume, catalog, rows)?;
    Ok(volume)
}
