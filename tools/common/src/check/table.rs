// SPDX-License-Identifier: GPL-2.0

//! The offset table against itself, the mapping table, the ledger and the pieces' checksums.

use super::ownership::{Content, Runs};
use super::ties::{check_piece, possible_deltas, Sources};
use super::{Kind, Report, Settings};
use ssdfs_core::counters::BlockCounts;
use ssdfs_core::format::checkpoint::{Ledger, Live, PebState};
use ssdfs_core::format::fragment::{FragmentKey, Row};
use ssdfs_core::format::piece::{Address, Class};
use ssdfs_core::format::snapshot::History;
use ssdfs_core::format::{Segment, PAGE_SIZE, SEGMENT_BLOCKS};
use ssdfs_core::offline::{
    allows_deltas, by_block, count_blocks, count_ledger, count_ties, ensure, kept, loose_links,
    pieces, run_range, Inspector, Summary, Tie, Views,
};
use ssdfs_core::{Error, Result, View, Volume};
use std::collections::{HashMap, HashSet};

/// What the table holds.
#[derive(Default)]
pub(super) struct Findings {
    /// The segments whose fragments can be read, in order.
    segments: Vec<Segment>,
    /// The pieces that cannot be read, and why.
    damaged: HashMap<Address, Error>,
    sources: Sources,
    /// The sums over the pieces in each PEB.
    pub live: Vec<Live>,
    /// Whether a fragment is lost, so that no sum is complete.
    pub is_partial: bool,
}

struct Checker<'a> {
    volume: &'a Volume,
    summary: Summary,
    history: History,
    views: Views,
    settings: &'a Settings,
    report: &'a mut Report,
    findings: Findings,
    /// No piece is two fragments, or a small table could stand for an endless one.
    fragment_pieces: HashSet<Address>,
    /// As counted, like `blocks`. `summary` has both as they are stored.
    ledger: Ledger,
    blocks: BlockCounts,
}

pub(super) fn check(volume: &Volume, settings: &Settings, report: &mut Report) -> Findings {
    let inspector = Inspector(volume);
    let (history, views) = match inspector.history() {
        Ok(history) => history,
        Err(error) => {
            report.add(Kind::Table, None, error);
            return Findings {
                is_partial: true,
                ..Findings::default()
            };
        }
    };
    let stored: Vec<_> = inspector.pebs().map(|(_, it)| it.record).collect();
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
        volume,
        summary: inspector.summary(),
        history,
        views,
        settings,
        report,
        findings: Findings {
            live: vec![Live::default(); stored.len()],
            ..Findings::default()
        },
        fragment_pieces: HashSet::new(),
        ledger: Ledger::default(),
        blocks: BlockCounts::default(),
    };
    checker.visit(FragmentKey::ROOT);
    checker.report.used_bytes = checker.ledger.bytes;
    if checker.findings.is_partial {
        return checker.findings;
    }
    for (peb, (record, counted)) in stored.iter().zip(&checker.findings.live).enumerate() {
        if record.state == PebState::Used && record.live != *counted {
            let message = format!("PEB {peb} has {counted:?}, and counts {:?}", record.live);
            checker.report.add(Kind::Count, None, message);
        }
    }
    checker.check_ledger();
    checker.check_sources();
    checker.findings
}

/// Checks the rows of one segment against each other.
fn check_rows(
    summary: &Summary,
    views: &Views,
    segment: Segment,
    rows: &[Row],
    ties: &[Tie],
) -> Result<()> {
    let is_sound = |row: &Row| row.version <= summary.clock && row.form.class != Class::Table;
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
    let needed = kept(views, rows, ties)?;
    let awaits_sweep = summary.sweep.is_some_and(|from| from <= segment);
    ensure(
        awaits_sweep || !needed.contains(&false),
        "a row is kept that no view needs",
    )?;
    ensure(
        awaits_sweep || loose_links(views, rows, ties)?.is_empty(),
        "a link is kept that no view needs",
    )
}

impl Checker<'_> {
    fn complain(&mut self, key: FragmentKey, error: Error) {
        let (level, first) = (key.level(), key.first_segment().0);
        let message = format!("offset table, level {level} at segment {first}: {error}");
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
        let inspector = Inspector(self.volume);
        let (children, rows) = (inspector.children(key)?, inspector.rows(key)?);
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
        let rows = Inspector(self.volume).rows(key)?;
        let (views, live_first) = (&self.views, self.history.live_first);
        let ties = Inspector(self.volume).ties(segment)?;
        count_ledger(&views.live, live_first, &rows, &mut self.ledger);
        count_ties(&rows, &ties, &mut self.ledger);
        for block in by_block(&rows) {
            // A broken chain is no block, and `check_rows` reports it.
            let _ = count_blocks(views, live_first, block, &mut self.blocks);
        }
        check_rows(&self.summary, &self.views, segment, &rows, &ties)
            .and(self.findings.sources.add(segment, &rows, &ties))
            .unwrap_or_else(|error| self.complain(key, error));
        self.findings.segments.push(segment);
        let mut located = Vec::new();
        for row in pieces(&rows) {
            match self.count(row) {
                Ok(()) => located.push(*row),
                Err(error) => {
                    self.findings.damaged.insert(row.address, error);
                    self.complain(key, error);
                }
            }
        }
        if self.settings.read_data {
            let deltas = possible_deltas(&self.views, &rows);
            let judge = |row: &Row, piece: &[u8]| match deltas.contains(&row.address) {
                true => check_piece(&ties, row, piece),
                false => Ok(()),
            };
            located
                .chunks(SEGMENT_BLOCKS as usize)
                .for_each(|rows| self.verify(rows, &judge));
        }
        Ok(())
    }

    /// Counts a piece in its PEB.
    fn count(&mut self, row: &Row) -> Result<()> {
        self.settings.progress.advance(1);
        let inspector = Inspector(self.volume);
        let peb = inspector.resolve(row.address.place)?;
        let pages = inspector.peb(peb).record.pages;
        self.findings.live[peb.0 as usize].add(row);
        ensure(
            row.address.end() <= u64::from(pages) * PAGE_SIZE as u64,
            "a piece is outside any log",
        )
    }

    fn verify(&mut self, rows: &[Row], judge: &dyn Fn(&Row, &[u8]) -> Result<()>) {
        let verdicts = match Inspector(self.volume).verify_with(rows, judge) {
            Ok(verdicts) => verdicts,
            // One bad sector fails a whole request.
            Err(_) if rows.len() > 1 => {
                return rows.chunks(1).for_each(|row| self.verify(row, judge))
            }
            Err(error) => vec![Err(error)],
        };
        let damaged = rows.iter().zip(verdicts);
        let damaged = damaged.filter_map(|(row, verdict)| Some((row.address, verdict.err()?)));
        self.findings.damaged.extend(damaged);
    }

    fn check_sources(&mut self) {
        let sources = &self.findings.sources;
        if !sources.is_empty() && !allows_deltas(self.volume.admin().features()) {
            self.report.add(
                Kind::Table,
                None,
                "the volume has deltas, and lacks that feature",
            );
        }
        for complaint in sources.complaints() {
            self.report.add(Kind::Table, None, complaint);
        }
    }

    fn check_ledger(&mut self) {
        let Summary {
            ledger,
            blocks,
            sweep,
            ..
        } = self.summary;
        let has_history = !self.history.snapshots.is_empty();
        let ceiling = self.volume.admin().space().ceiling();
        self.report.is_overfull = sweep.is_none() && self.ledger.bytes > ceiling;
        if let Some(stored) = blocks {
            let BlockCounts { live, frozen } = self.blocks;
            self.report
                .compare(None, "the count of blocks", stored.live, live);
            if has_history && stored.frozen < frozen {
                let what = "the count of blocks that snapshots share";
                self.report.compare(None, what, stored.frozen, frozen);
            }
        }
        self.report.compare(
            None,
            "the count of used bytes",
            ledger.bytes,
            self.ledger.bytes,
        );
        self.report.compare(
            None,
            "the count of b-tree nodes",
            ledger.nodes,
            self.ledger.nodes,
        );
        if has_history && ledger.frozen_nodes < self.ledger.frozen_nodes {
            let what = "the count of nodes that snapshots share";
            self.report
                .compare(None, what, ledger.frozen_nodes, self.ledger.frozen_nodes);
        }
    }
}

impl Findings {
    /// The blocks that `view` has, and how many of them are nodes.
    pub fn runs(&self, volume: &Volume, view: View) -> (Runs, u64) {
        let (mut runs, mut nodes) = (Runs::default(), 0);
        let inspector = Inspector(volume);
        let views = inspector.history().map(|(_, views)| views);
        let Some(lineage) = views.as_ref().ok().and_then(|views| views.get(view).ok()) else {
            return (runs, nodes);
        };
        for segment in &self.segments {
            // A fragment that fails only now leaves its blocks out, and their owners complain.
            let rows = inspector
                .rows(FragmentKey::leaf(*segment))
                .unwrap_or_default();
            let ties = inspector.ties(*segment).unwrap_or_default();
            for block in by_block(&rows) {
                let holds = lineage.chain(block).and_then(|chain| {
                    let damage = chain
                        .rows(block)
                        .filter_map(|row| self.damaged.get(&row.address));
                    let is_lost = chain.rows(block).any(Row::is_lost);
                    let mut damage = damage.chain(is_lost.then_some(&Error::LOST));
                    let base = chain.rows(block).next();
                    let borrowed =
                        base.and_then(|base| self.sources.damage(&ties, base, &self.damaged));
                    let class = chain.rows(block).next_back().map(|row| row.form.class);
                    damage
                        .next()
                        .or(borrowed.as_ref())
                        .map_or(Ok(class.map(Content::of)), |error| Err(*error))
                });
                if let Some(holds) = holds.unwrap_or_else(|error| Some(Content::Damage(error))) {
                    nodes += u64::from(holds == Content::Node);
                    runs.push(segment.block(block[0].slot), holds);
                }
            }
        }
        (runs, nodes)
    }
}
