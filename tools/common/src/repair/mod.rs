// SPDX-License-Identifier: GPL-2.0

//! Repair, which needs nothing but logs, and uses whatever else is intact.
//!
//! 1. `scan` and `select` find the logs that count, and `catalog` every version of every block.
//!    They rebuild from parity what they can.
//! 2. `plan`, `gaps` and `relink` read the trees through that, and work out the namespace in memory.
//! 3. `prune`, `sources` and `rebuild` make new tables of the blocks that the trees own and of what
//!    their deltas need, and mark the lost ones.
//! 4. `rewrite` changes the trees by ordinary transactions, and what is left over is freed.
//!
//! Nothing is written in place, so a repair that is cut short can be run again. All
//! requests go through `retry`, so that nothing is given up for a read error that passes.

mod anchorless;
mod catalog;
mod features;
mod gaps;
mod overlay;
mod pages;
mod plan;
mod prune;
mod rebuild;
mod relink;
mod retry;
mod rewrite;
mod scan;
mod select;
mod sources;
mod stripes;
mod tidy;

pub use tidy::{record, tidy};

use crate::check::ownership::{BlockSet, Claims};
use crate::check::{check_parity, check_volume, Kind, Report, Settings};
use crate::progress::Progress;
use crate::survey::survey;
use catalog::{Catalog, CatalogView, Evidence};
use plan::Plan;
use prune::ViewBlocks;
use retry::{OnFailure, Retrying};
use scan::{Scan, Source};
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::geometry::MIN_PEB_SIZE;
use ssdfs_core::format::inode::Timestamp;
use ssdfs_core::format::snapshot::History;
use ssdfs_core::format::{BlockNo, Extent, PAGE_SIZE, SEGMENT_BLOCKS};
use ssdfs_core::offline::{ensure, find_anchor, identify, read_anchor, Budget, Editor, Views};
use ssdfs_core::platform::{Arc, Buffer};
use ssdfs_core::{Device, Fault, Incident, Layout, Options, Result, Volume};
use std::collections::BTreeSet;

/// What a repair says when it cannot vouch for the files that keep their names.
pub const MAY_BE_STALE: &str =
    "logs may be lost with the tables: a file can have older contents in places";

/// What a repair says when the check that follows it has losses to list.
const KEPT_LOSSES: &str = "marked the blocks that are lost: reading them gives an I/O error";

/// What to do about a log that is lost among those that recovery would replay.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Gap {
    /// Go back to before it, unless that state is the more damaged.
    Stop,
    /// Take what follows it too, unless that loses inodes.
    Cross,
}

/// Repairs the volume on `device`, and returns what was done, a sentence each.
///
/// Whether that left the volume clean is for a [check](crate::check) to say. A feature that
/// this version may not write with is refused, and a device that is failing ends it with
/// [`Error::Io`](ssdfs_core::Error::Io).
pub fn repair(device: Arc<dyn Device>, now: Timestamp, progress: &Progress) -> Result<Vec<String>> {
    let device = Retrying::over(device, OnFailure::GiveUp);
    let scan = || {
        Scan::new(
            Arc::from_std(device.clone()),
            Features::check_writable,
            progress,
        )
    };
    let mut actions = run(&device, scan, Gap::Stop, now, progress)?;
    let healed = device.repeat(|| heal(Arc::from_std(device.clone()), progress).map(Some));
    actions.extend(healed?);
    Ok(actions)
}

/// Migrates what is damaged or has no parity. It reads every stripe to find that.
fn heal(device: Arc<dyn Device>, progress: &Progress) -> Result<Vec<String>> {
    let (anchor, _) = find_anchor(&*device)?;
    if !Layout::new(anchor.features, &anchor.geometry).has_parity() {
        return Ok(Vec::new());
    }
    let volume = Volume::open(device, crate::machine::options())?;
    check_parity(&volume, true, progress, &mut Report::default());
    if volume.admin().exposed_pebs() == 0 {
        return Ok(Vec::new());
    }
    volume.make_writable(false)?;
    let actions = tidy::heal(&volume, progress)?;
    volume.close().map(|()| actions)
}

/// Opens the volume as a repair that keeps all it can would leave it. Nothing is written.
pub fn salvage(
    device: Arc<dyn Device>,
    now: Timestamp,
    progress: &Progress,
) -> Result<(Volume, Vec<String>)> {
    let below = Retrying::over(device, OnFailure::GoOn);
    let device = overlay::Overlay::over(Arc::from_std(below.clone()));
    hide_foreign(&*device)?;
    let scan = || {
        let mut scan = Scan::new(device.clone(), Features::check_readable, progress)?;
        // These keep an older version from writing, and here only memory is written.
        scan.anchor.features.read_only_compatible = 0;
        Ok(scan)
    };
    let actions = run(&below, scan, Gap::Cross, now, progress)?;
    let options = Options {
        stop_on_damage: false,
        ..crate::machine::options()
    };
    Ok((Volume::open(device, options)?, actions))
}

/// Clears the signature of whatever was made over the volume, whose files may still be wanted.
fn hide_foreign(overlay: &dyn Device) -> Result<()> {
    if identify(overlay)?.is_none() {
        return Ok(());
    }
    let start = read_anchor(overlay, 0).map_or(0, |_| PAGE_SIZE);
    let zeros = Buffer::zeroed((MIN_PEB_SIZE as usize - start) / PAGE_SIZE)?;
    Ok(overlay
        .start_write(start as u64, &[Arc::new(zeros)?], 0)?
        .wait()?)
}

fn run(
    device: &Retrying,
    scan: impl Fn() -> Result<Scan>,
    gap: Gap,
    now: Timestamp,
    progress: &Progress,
) -> Result<Vec<String>> {
    let actions = device.repeat(|| match scan() {
        Ok(scan) => repair_scanned(device, &scan, gap, now, progress),
        Err(_) if device.has_regained()? => Ok(None),
        Err(error) => Err(error),
    });
    progress.clear();
    actions
}

/// Returns `None`, with nothing written, if more can be read by now than `scan` could.
fn repair_scanned(
    device: &Retrying,
    scan: &Scan,
    gap: Gap,
    now: Timestamp,
    progress: &Progress,
) -> Result<Option<Vec<String>>> {
    let selection = select::select(scan);
    let evidence = Evidence::gather(scan, &selection.logs)?;
    let no_history = History::default();
    let history = scan
        .checkpoint
        .as_ref()
        .map_or(&no_history, |it| &it.roots.history);
    let lineages = Views::of(history)?;
    let lineage = &lineages.live;
    let attempt = |logs| {
        let catalog = evidence.catalog(logs);
        let plan = Plan::new(
            CatalogView {
                catalog: &catalog,
                lineage,
            },
            now,
            progress,
        );
        (catalog, plan)
    };

    let mut actions = describe(&evidence);
    let (mut catalog, mut plan) = attempt(&selection.logs[..selection.before_gap]);
    let mut health = scan
        .checkpoint
        .as_ref()
        .map(|it| it.health)
        .unwrap_or_default();
    // If this is cut short, the next boot takes it up again.
    health.needs_check = true;
    if selection.before_gap < selection.logs.len() {
        let mut dropped_logs = (selection.logs.len() - selection.before_gap) as u64;
        let across = attempt(&selection.logs);
        if across.1.losses() < plan.losses()
            || (gap == Gap::Cross && across.1.losses().0 <= plan.losses().0)
        {
            (catalog, plan, dropped_logs) = (across.0, across.1, 0);
            actions.extend(
                ["took the changes that follow a lost log", MAY_BE_STALE].map(String::from),
            );
        } else {
            actions.push("went back to the last transaction before a lost log".into());
        }
        health.record(Incident {
            time: now.seconds,
            fault: Fault::LostWrites,
            detail: dropped_logs,
        });
    }
    let may_be_stale = actions.iter().any(|action| action == MAY_BE_STALE);
    let mut views = snapshot_views(&catalog, history, &lineages, may_be_stale);
    views.push(ViewBlocks {
        lineage,
        versions: history.live_first..u64::MAX,
        blocks: plan.owned(),
        missing: std::mem::take(&mut plan.missing),
        is_partial: false,
        is_certain: false,
    });
    let mut rows = prune::prune(&catalog, &views, &plan.runs);
    let ties = sources::tie(&catalog, &mut rows);
    if device.has_regained()? {
        return Ok(None);
    }
    // Otherwise the repair would be a mkfs, and end any hope of another way.
    ensure(
        !plan.found.is_empty() || !plan.damaged.is_empty(),
        "no inode and no data are left",
    )?;
    actions.append(&mut plan.actions);

    progress.begin("Writing", 3);
    let volume = rebuild::rebuild(
        &catalog,
        history,
        (&rows, &ties),
        &views[views.len() - 1],
        health,
    )?;
    progress.advance(1);
    rewrite::rewrite(&volume, &plan)?;
    let features = volume.admin().features();
    if features.with(plan.features()) != features {
        volume.admin().enable_features(plan.features())?;
    }
    progress.advance(1);
    clear_up(device, &volume, may_be_stale, progress, &mut actions)?;
    volume.admin().clear_check_mark();
    volume.close().map(|()| Some(actions))
}

fn describe(evidence: &Evidence<'_>) -> Vec<String> {
    let (scan, has_lost) = (evidence.scan, !evidence.lost.is_empty());
    let is_bare = scan.checkpoint.is_none();
    let sentences = [
        (
            scan.source == Source::Spare,
            "made new anchors, from their copy in the superblock",
        ),
        (
            scan.source == Source::Logs,
            "made new anchors: the volume has a new UUID and no label, and fills its device",
        ),
        (
            is_bare,
            "found no checkpoint: snapshots and erase counts are lost",
        ),
        (
            true,
            "rebuilt the mapping table and the offset table, and counted everything again",
        ),
        (has_lost && (is_bare || scan.has_holes), MAY_BE_STALE),
    ];
    sentences
        .into_iter()
        .filter(|(applies, _)| *applies)
        .map(|(_, text)| text.into())
        .collect()
}

/// Those of `blocks` that have no rows, unless there are too many to mark.
fn find_missing(seen: CatalogView<'_>, blocks: &BlockSet) -> Option<BTreeSet<BlockNo>> {
    let (most, end) = (
        seen.catalog.most_missing() as usize,
        rebuild::next_block(seen.catalog),
    );
    let missing = blocks.iter().filter(|block| seen.latest(*block).is_none());
    let missing = BTreeSet::from_iter(missing.take(most + 1));
    (missing.len() <= most && missing.last() < Some(&end)).then_some(missing)
}

fn snapshot_views<'a>(
    catalog: &Catalog<'_>,
    history: &History,
    lineages: &'a Views,
    may_be_stale: bool,
) -> Vec<ViewBlocks<'a>> {
    let views = lineages.snapshots.iter().filter_map(|(view, lineage)| {
        let versions = history.get(view.0).map(|it| it.first..it.end)?;
        let (seen, mut claims) = (CatalogView { catalog, lineage }, Claims::default());
        let outline = survey(&seen, catalog.evidence.scan.anchor.seed, &mut |file| {
            claims.add_file(&file)
        });
        claims.add_outline(&outline);
        let blocks = claims.cover();
        // A snapshot whose trees have gone back claims such blocks, and the check has to see that.
        let missing = find_missing(seen, &blocks).filter(|_| !may_be_stale);
        Some(ViewBlocks {
            lineage,
            versions,
            blocks,
            missing: missing.unwrap_or_default(),
            is_partial: claims.has_lost_records(),
            is_certain: !claims.has_lost_records() && !may_be_stale,
        })
    });
    views.collect()
}

/// Frees the blocks that nothing owns any more, and the snapshots that contradict themselves.
fn clear_up(
    device: &Retrying,
    volume: &Volume,
    may_be_stale: bool,
    progress: &Progress,
    actions: &mut Vec<String>,
) -> Result<()> {
    let settings = Settings {
        read_data: !volume.admin().snapshots()?.is_empty(),
        progress: progress.clone(),
    };
    let (report, leaks) = device.repeat(|| {
        let found = check_volume(volume, &settings);
        Ok((!device.has_regained()?).then_some(found))
    })?;
    let hides_owners = report.live_kinds().contains(&Kind::Tree);
    ensure(!hides_owners, "a b-tree cannot be read after its repair")?;
    for leak in leaks {
        for start in (0..leak.len).step_by(SEGMENT_BLOCKS as usize) {
            let part = Extent {
                start: leak.start.plus(start),
                len: SEGMENT_BLOCKS.min(leak.len - start),
            };
            Editor(volume).change(Budget::Paid, |txn| txn.free(part))?;
        }
    }
    if !report.lost.is_empty() {
        actions.push(KEPT_LOSSES.into());
    }
    // Where blocks may have gone back, a wrong count shows that a snapshot is not what was taken.
    let damaged = if may_be_stale {
        &report.faulty_snapshots
    } else {
        &report.damaged_snapshots
    };
    for name in damaged {
        volume.admin().delete_snapshot(name.as_bytes())?;
        actions.push(format!("deleted the snapshot {name}, which was damaged"));
    }
    Editor(volume).sweep()
}
