// SPDX-License-Identifier: GPL-2.0

//! Checking every structure of a volume against every other.
//!
//! The offset table is checked once, and then the namespace of the live volume and of each
//! snapshot. Memory follows the number of inodes, names and extents, not the amount of data.

pub(crate) mod features;
mod health;
pub(crate) mod indexes;
mod logs;
mod names;
pub(crate) mod ownership;
mod report;
mod superblock;
mod table;
mod ties;

pub use health::check_parity;
pub use report::{Kind, Problem, Report};

use crate::progress::Progress;
use crate::survey::{survey_with_quotas, Blocks};
use crate::text::escape;
use names::Names;
use ownership::Claims;
use ssdfs_core::format::{BlockNo, Extent};
use ssdfs_core::offline::{Inspector, Unpacked};
use ssdfs_core::{Result, View, Volume};
use table::Findings;

/// How to check.
#[derive(Clone, Default)]
pub struct Settings {
    /// Whether to read every log and all data too, and not only the tables and trees.
    pub read_data: bool,
    /// Where to show progress.
    pub progress: Progress,
}

/// The stored blocks of one view of an open volume.
pub struct Stored<'a>(pub &'a Volume, pub View);

impl Blocks for Stored<'_> {
    fn read(&self, block: BlockNo, sink: &mut dyn FnMut(Unpacked<'_>)) -> Result<()> {
        Inspector(self.0).read_stored(self.1, &[block], &mut |_, unpacked| {
            sink(unpacked);
            Ok(())
        })
    }
}

/// Checks everything, the checksums of all data included.
///
/// Nothing may change the volume meanwhile. A writable one is committed first.
pub fn check(volume: &Volume) -> Report {
    check_with(
        volume,
        &Settings {
            read_data: true,
            ..Settings::default()
        },
    )
}

/// Like [`check`], as `settings` say.
pub fn check_with(volume: &Volume, settings: &Settings) -> Report {
    check_volume(volume, settings).0
}

/// Also returns the blocks that the live volume has and nothing owns.
pub(crate) fn check_volume(volume: &Volume, settings: &Settings) -> (Report, Vec<Extent>) {
    let mut report = Report::default();
    let committed = if volume.is_writable() {
        volume.commit()
    } else {
        Ok(())
    };
    if let Some(error) = volume.failure().or(committed.err()) {
        report.add(
            Kind::Recovery,
            None,
            format_args!("changes are lost: {error}"),
        );
    }
    health::check(volume, &mut report);
    superblock::check(Inspector(volume).device(), &mut report);
    let findings = table::check(volume, settings, &mut report);
    if settings.read_data {
        logs::check(volume, &findings, &settings.progress, &mut report);
    }
    let leaks = check_view(
        volume,
        View::LIVE,
        &findings,
        &settings.progress,
        &mut report,
    );
    match volume.admin().snapshots() {
        Ok(snapshots) => {
            for snapshot in snapshots {
                report.snapshots += 1;
                report.snapshot = Some(escape(snapshot.name()));
                check_view(
                    volume,
                    View(snapshot.id),
                    &findings,
                    &settings.progress,
                    &mut report,
                );
            }
        }
        Err(error) => report.add(Kind::Table, None, error),
    }
    report.snapshot = None;
    report.capacity_bytes = volume.admin().space().capacity;
    settings.progress.clear();
    (report, leaks)
}

fn check_view(
    volume: &Volume,
    view: View,
    findings: &Findings,
    progress: &Progress,
    report: &mut Report,
) -> Vec<Extent> {
    let (blocks, seed) = (Stored(volume, view), Inspector(volume).seed());
    let (first_problem, first_loss) = (report.problems.len(), report.lost.len());
    let before = (view != View::LIVE).then(|| report.clone());
    let (runs, nodes) = findings.runs(volume, view);
    progress.begin("Checking files", nodes);
    let (mut names, mut claims) = (Names::default(), Claims::default());
    let mut uses = indexes::Uses::default();
    /// About how many inodes share a node.
    const INODES_PER_NODE: u64 = 20;
    let mut features = features::Uses::new(volume.admin().features());
    let (outline, quotas) = survey_with_quotas(&blocks, seed, &mut |file| {
        features.add(&file, report);
        names.add(&file, report);
        claims.add_file(&file);
        uses.add(&file);
        let own_nodes = file.entries.trail.nodes.len() + file.mappings.trail.nodes.len();
        progress.advance(own_nodes as u64 + u64::from(names.count() % INODES_PER_NODE == 0));
    });
    claims.add_outline(&outline);
    if view == View::LIVE {
        report.inodes = names.count();
    }
    if let Some(totals) = outline.totals.filter(|_| outline.trail.lost.is_empty()) {
        let stored = totals.preallocated.get();
        report.compare(
            None,
            "the count of pre-allocated blocks",
            stored,
            claims.preallocated(),
        );
    }
    names.check(&outline, report);
    features.check(&quotas, view == View::LIVE, report);
    indexes::check(&outline, &uses, report);
    let next_block = Inspector(volume).summary().next_block;
    let verdict = claims.check(&outline, &runs, next_block, report);
    if let Some(before) = before.filter(|_| verdict.has_marked_nodes && !runs.has_damage()) {
        report.excuse_since(before);
    }
    let problems = report.problems[first_problem..].iter_mut();
    names::add_paths(
        &blocks,
        seed,
        problems.chain(&mut report.lost[first_loss..]),
    );
    verdict.leaks
}
