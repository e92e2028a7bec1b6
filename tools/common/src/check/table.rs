// SPDX-License-Identifier: GPL-2.0

//! The offset table against itself, the mapping table, the ledger and the pieces' checksums.

use super::ownership::{Holds, Runs};
use super::{Kind, Report, Settings};
use ssdfs_core::counters::BlockCounts;
use ssdfs_core::error::ensure;
use ssdfs_core::format::checkpoint::{Live, PebState};
use ssdfs_core::format::fragment::{FragmentKey, Row};
use ssdfs_core::format::piece::{Address, Class};
use ssdfs_core::format::{Peb, Segment, PAGE_SIZE, SEGMENT_BLOCKS};
use ssdfs_core::segment::versions::run_range;
use ssdfs_core::segment::{piece_charge, Store, Tables, View, ROW_CHARGE};
use ssdfs_core::{Error, Result};
use std::collections::{HashMap, HashSet};

/// What the table holds.
#[derive(Default)]
pub(super) struct Findings {
    /// The segments whose fragments can be read, in order.
    segments: Vec<Segment>,
    /// The pieces that cannot be read, and why.
    damaged: HashMap<Address, Error>,
    /// The sums over the pieces in each PEB.
    pub live: Vec<Live>,
    /// Whether a fragment is lost, so that no sum is complete.
    pub is_partial: bool,
}

struct Checker<'a> {
    store: &'a Store,
    settings: &'a Settings,
    report: &'a mut Report,
    findings: Findings,
    /// No piece is two fragments, or a small table could stand for an endless one.
    fragment_pieces: HashSet<Address>,
    bytes: u64,
    nodes: u64,
    frozen_nodes: u64,
    blocks: BlockCounts,
}

pub(super) fn check(store: &Store, settings: &Settings, report: &mut Report) -> Findings {
    let stored: Vec<_> = store
        .flash()
        .mapping(|mapping| mapping.iter().map(|(_, info)| info.record).collect());
    let pieces = stored
        .iter()
        .map(|record| u64::from(record.live.pieces))
        .sum();
    let phase = if settings.read_data {
        "Reading data"
    } else {
        "Checking tables"
    };
    settings.progress.begin(phase, pieces);
    let mut checker = Checker {
        store,
        settings,
        report,
        findings: Findings {
            live: vec![Live::default(); stored.len()],
            ..Findings::default()
        },
        fragment_pieces: HashSet::new(),
        bytes: 0,
        nodes: 0,
        frozen_nodes: 0,
        blocks: BlockCounts::default(),
    };
    checker.visit(FragmentKey::ROOT);
    checker.report.used_bytes = checker.bytes;
    if checker.findings.is_partial {
        return checker.findings;
    }
    for (peb, (record, counted)) in stored.iter().zip(&checker.findings.live).enumerate() {
        if record.state == PebState::Used && record.live != *counted {
            let message = format_args!("PEB {peb} has {counted:?}, and counts {:?}", record.live);
            checker.report.add(Kind::Count, None, message);
        }
    }
    checker.check_ledger();
    checker.findings
}

/// One row for each piece.
pub fn pieces(rows: &[Row]) -> impl Iterator<Item = &Row> {
    let mut runs = HashSet::new();
    rows.iter()
        .filter(move |row| row.has_piece() && (row.form.blocks == 1 || runs.insert(row.address)))
}

/// Checks the rows of one segment against each other.
fn check_rows(tables: &Tables, segment: Segment, rows: &[Row]) -> Result<()> {
    let is_sound = |row: &Row| row.version <= tables.clock && row.form.class != Class::Table;
    ensure(
        rows.iter().all(is_sound),
        "a row is from the future, or is no block's",
    )?;
    let in_order = rows.is_sorted_by_key(|row| (row.slot, row.version));
    ensure(in_order, "rows are out of order")?;
    let whole = |row: &Row| Row {
        slot: row.slot - row.part,
        part: 0,
        ..*row
    };
    for row in pieces(rows).filter(|row| row.form.blocks > 1) {
        let mut parts = rows[run_range(rows, row)]
            .iter()
            .filter(|it| it.address == row.address);
        ensure(
            parts.all(|part| whole(part) == whole(row)),
            "the rows of a run disagree",
        )?;
    }
    let needed = tables.views.needed(rows)?;
    let awaits_sweep = tables.sweep.is_some_and(|from| from <= segment);
    ensure(
        awaits_sweep || !needed.contains(&false),
        "a row is kept that no view needs",
    )
}

impl Checker<'_> {
    fn complain(&mut self, key: FragmentKey, error: Error) {
        let (level, first) = (key.level(), key.first_segment().0);
        let message = format_args!("offset table, level {level} at segment {first}: {error}");
        self.report.add(Kind::Table, None, message);
    }

    fn visit(&mut self, key: FragmentKey) {
        let visited = if key.level() == 0 {
            self.visit_leaf(key)
        } else {
            self.visit_index(key)
        };
        if let Err(error) = visited {
            self.findings.is_partial = true;
            self.complain(key, error);
        }
    }

    fn visit_index(&mut self, key: FragmentKey) -> Result<()> {
        let (children, rows) = self.store.with_tables(|tables| {
            Ok((
                tables.table.children(key)?,
                tables.table.rows(key)?.to_vec(),
            ))
        })?;
        for row in &rows {
            let is_own = row.form.class == Class::Table && self.fragment_pieces.insert(row.address);
            ensure(
                is_own && row.has_piece(),
                "a row locates no fragment of its own",
            )?;
            self.count(row)
                .unwrap_or_else(|error| self.complain(key, error));
        }
        for slot in (0..SEGMENT_BLOCKS as u8).filter(|slot| children >> slot & 1 == 1) {
            self.visit(key.child(slot));
        }
        Ok(())
    }

    fn visit_leaf(&mut self, key: FragmentKey) -> Result<()> {
        let segment = key.first_segment();
        let (rows, verdict) = self.store.with_tables(|tables| {
            let rows = tables.table.rows(key)?.to_vec();
            for block in rows.chunk_by(|left, right| left.slot == right.slot) {
                let chain = tables.views.live.chain(block).ok();
                let base = chain.and_then(|chain| chain.rows(block).next());
                if let Some(latest) = chain.and_then(|chain| chain.rows(block).next_back()) {
                    self.blocks.live += 1;
                    self.blocks.frozen += u64::from(latest.version < tables.history.live_first);
                }
                if let Some(base) = base.filter(|base| base.form.class == Class::Node) {
                    self.nodes += 1;
                    self.frozen_nodes += u64::from(base.version < tables.history.live_first);
                }
            }
            let verdict = check_rows(tables, segment, &rows);
            Ok((rows, verdict))
        })?;
        verdict.unwrap_or_else(|error| self.complain(key, error));
        self.findings.segments.push(segment);
        self.bytes += rows.len() as u64 * ROW_CHARGE;
        let mut located = Vec::new();
        for row in pieces(&rows) {
            self.bytes += piece_charge(row);
            match self.count(row) {
                Ok(()) => located.push(*row),
                Err(error) => {
                    self.findings.damaged.insert(row.address, error);
                    self.complain(key, error);
                }
            }
        }
        if self.settings.read_data {
            located
                .chunks(SEGMENT_BLOCKS as usize)
                .for_each(|rows| self.verify(rows));
        }
        Ok(())
    }

    /// Counts a piece in its PEB.
    fn count(&mut self, row: &Row) -> Result<()> {
        self.settings.progress.advance(1);
        let (Peb(peb), pages) = self.store.flash().mapping(|mapping| {
            let peb = mapping.resolve(row.address.place)?;
            Ok((peb, mapping.get(peb).record.pages))
        })?;
        self.findings.live[peb as usize].add(row);
        ensure(
            row.address.end() <= u64::from(pages) * PAGE_SIZE as u64,
            "a piece is outside any log",
        )
    }

    fn verify(&mut self, rows: &[Row]) {
        let mut addresses: Vec<_> = rows.iter().map(|row| row.address).collect();
        let fetched = self
            .store
            .flash()
            .plan(&mut addresses)
            .and_then(|plan| plan.fetch());
        for row in rows {
            let verdict = match &fetched {
                Ok(fetched) => fetched.piece(row.address, row.checksum).map(|_| ()),
                // One bad sector fails a whole request.
                Err(_) if rows.len() > 1 => {
                    self.verify(&[*row]);
                    continue;
                }
                Err(error) => Err(*error),
            };
            self.findings
                .damaged
                .extend(verdict.err().map(|error| (row.address, error)));
        }
    }

    fn check_ledger(&mut self) {
        let read = |tables: &mut Tables| {
            let has_history = !tables.history.snapshots.is_empty();
            Ok((
                tables.ledger,
                tables.blocks,
                has_history,
                tables.sweep.is_some(),
            ))
        };
        let Ok((ledger, blocks, has_history, has_sweep)) = self.store.with_tables(read) else {
            return;
        };
        self.report.is_overfull = !has_sweep && self.bytes > self.store.space().ceiling();
        if let Some(stored) = blocks {
            let BlockCounts { live, frozen } = self.blocks;
            self.report
                .compare(None, "the count of blocks", stored.live, live);
            if has_history && stored.frozen < frozen {
                let what = "the count of blocks that snapshots share";
                self.report.compare(None, what, stored.frozen, frozen);
            }
        }
        self.report
            .compare(None, "the count of used bytes", ledger.bytes, self.bytes);
        self.report
            .compare(None, "the count of b-tree nodes", ledger.nodes, self.nodes);
        if has_history && ledger.frozen_nodes < self.frozen_nodes {
            let what = "the count of nodes that snapshots share";
            self.report
                .compare(None, what, ledger.frozen_nodes, self.frozen_nodes);
        }
    }
}

impl Findings {
    /// The blocks that `view` has, and how many of them are nodes.
    pub fn runs(&self, store: &Store, view: View) -> (Runs, u64) {
        let (mut runs, mut nodes) = (Runs::default(), 0);
        for segment in &self.segments {
            // A fragment that fails only now leaves its blocks out, and their owners complain.
            let _ = store.with_tables(|tables| {
                let rows = tables.table.rows(FragmentKey::leaf(*segment))?;
                let lineage = tables.views.get(view)?;
                for block in rows.chunk_by(|left, right| left.slot == right.slot) {
                    let holds = lineage.chain(block).and_then(|chain| {
                        let mut damage = chain
                            .rows(block)
                            .filter_map(|row| self.damaged.get(&row.address));
                        let class = chain.rows(block).next_back().map(|row| row.form.class);
                        damage
                            .next()
                            .map_or(Ok(class.map(Holds::of)), |error| Err(*error))
                    });
                    if let Some(holds) = holds.unwrap_or_else(|error| Some(Holds::Damage(error))) {
                        nodes += u64::from(holds == Holds::Node);
                        runs.push(segment.block(block[0].slot), holds);
                    }
                }
                Ok(())
            });
        }
        (runs, nodes)
    }
}
