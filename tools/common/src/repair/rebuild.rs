// SPDX-License-Identifier: GPL-2.0

//! A new mapping table, offset table and ledger, of the blocks that the trees own.
//!
//! They count from the moment at which the anchors point to them, like any moved superblock.

use super::catalog::{Catalog, CatalogView, Evidence, Rows};
use super::scan::Scan;
use crate::check::ownership::BlockSet;
use ssdfs_core::format::anchor::Anchor;
use ssdfs_core::format::checkpoint::{Ledger, LogPosition, PebRecord, PebState, Roots};
use ssdfs_core::format::fragment::{Row, MAX_ROW_LEN};
use ssdfs_core::format::geometry::ANCHOR_PEBS;
use ssdfs_core::format::log::Head;
use ssdfs_core::format::record::Descriptor;
use ssdfs_core::format::snapshot::History;
use ssdfs_core::format::{BlockNo, Peb, Segment, PAGE_SIZE};
use ssdfs_core::offline::{
    self, by_block, count_ledger, pebs_per_copy, pieces, tombstone, Checkpoint, Editor, Inspector,
    Lineage,
};
use ssdfs_core::{platform, Result, Volume};
use std::collections::HashMap;
use std::ops::Range;

/// The live volume or a snapshot, with the blocks that its trees own.
pub struct ViewBlocks<'a> {
    pub lineage: &'a Lineage,
    /// Its own versions.
    pub versions: Range<u64>,
    pub blocks: BlockSet,
}

/// The rows of `block` that `views` need, which come parents first.
fn prune_block(catalog: &Catalog<'_>, views: &[ViewBlocks<'_>], block: BlockNo) -> Vec<Row> {
    let chain = |view: &ViewBlocks<'_>| {
        let seen = CatalogView {
            catalog,
            lineage: view.lineage,
        };
        view.blocks
            .contains(block)
            .then(|| seen.chain(block).ok())
            .flatten()
            .unwrap_or_default()
    };
    let chains: Vec<_> = views.iter().map(chain).collect();
    let mut kept = chains.concat();
    kept.sort_by_key(|row| row.version);
    kept.dedup();
    let sees = |view: &ViewBlocks<'_>, rows: &[Row], chain: &[Row]| {
        view.lineage
            .chain(rows)
            .is_ok_and(|seen| seen.rows(rows).eq(chain))
    };
    for (view, chain) in views.iter().zip(&chains) {
        if chain.is_empty() && !view.versions.is_empty() && !sees(view, &kept, chain) {
            let at = kept.partition_point(|row| row.version < view.versions.start);
            kept.insert(at, tombstone(block.slot(), view.versions.start));
            // A damaged snapshot must not hide a block from those that descend from it.
            if views
                .iter()
                .zip(&chains)
                .any(|(view, chain)| !chain.is_empty() && !sees(view, &kept, chain))
            {
                kept.remove(at);
            }
        }
    }
    kept
}

fn prune(catalog: &Catalog<'_>, views: &[ViewBlocks<'_>]) -> Rows {
    let segments = catalog.rows.iter().map(|(segment, rows)| {
        let blocks = by_block(rows).map(|rows| segment.block(rows[0].slot));
        let kept: Vec<_> = blocks
            .flat_map(|block| prune_block(catalog, views, block))
            .collect();
        (*segment, kept)
    });
    segments.filter(|(_, rows)| !rows.is_empty()).collect()
}

fn mapping_table(scan: &Scan, rows: &Rows) -> Result<Vec<PebRecord>> {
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
        .values()
        .map(|rows| (rows.len() + 8) * MAX_ROW_LEN)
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

fn ledger(rows: &Rows, live: &ViewBlocks<'_>) -> Ledger {
    let mut ledger = Ledger::default();
    for rows in rows.values() {
        count_ledger(live.lineage, live.versions.start, rows, &mut ledger);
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

/// Copies the pieces that the collector could never find to logs that describe them.
fn redescribe(volume: &Volume, evidence: &Evidence<'_>, rows: &Rows) -> Result<()> {
    const AT_ONCE: usize = 16 * PAGE_SIZE;
    let mut strays = Vec::new();
    for (segment, rows) in rows {
        // Each with its descriptor, if a log that the collector cannot reach still has that.
        let mut logged = HashMap::new();
        for row in pieces(rows) {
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

/// Writes the tables, and returns the volume, writable. The last of `views` is the live volume.
pub fn rebuild(
    catalog: &Catalog<'_>,
    history: &History,
    views: &[ViewBlocks<'_>],
) -> Result<Volume> {
    let (scan, rows) = (catalog.evidence.scan, prune(catalog, views));
    let checkpoint = scan.checkpoint.as_ref();
    // No version and no sequence number that is on the device is used again.
    let clocks = scan.logs.iter().map(|found| found.log.header.clock.get());
    let clocks = clocks.chain(rows.values().flatten().map(|row| row.version));
    let sequences = scan.logs.iter().map(|found| found.sequence());
    let sequence = sequences.fold(checkpoint.map_or(0, |it| it.position.sequence), u64::max);
    let roots = Roots {
        clock: clocks.fold(checkpoint.map_or(0, |it| it.roots.clock), u64::max),
        next_block: next_block(catalog).0,
        ledger: views
            .last()
            .map(|live| ledger(&rows, live))
            .unwrap_or_default(),
        sweep: Some(Segment(0)),
        history: History {
            snapshots: platform::Vec::copy_of(&history.snapshots)?,
            ..*history
        },
        table: platform::Vec::new(),
    };
    let anchor = Anchor {
        superblock: platform::Vec::copy_of(&scan.anchor.superblock)?,
        ..scan.anchor
    };
    let rebuilt = Checkpoint {
        anchor,
        good_anchor: scan.good_anchor.unwrap_or(0),
        position: LogPosition {
            sequence,
            ..LogPosition::default()
        },
        counters: checkpoint.map(|it| it.counters).unwrap_or_default(),
        roots,
        records: mapping_table(scan, &rows)?,
    };
    let segments = rows.iter().map(|(segment, rows)| (*segment, &rows[..]));
    let device = scan.pages.device.clone();
    let volume = offline::rebuild(device, rebuilt, segments, crate::machine::options())?;
    redescribe(&volume, catalog.evidence, &rows)?;
    Ok(volume)
}
