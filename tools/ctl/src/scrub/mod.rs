// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl scrub`: it reads all that a volume stores, repairs what parity can, and names the files
//! and the snapshots that the rest touches.

mod mounted;
mod unmounted;

use crate::mount::{about, mount_point};
use anyhow::{bail, ensure, Result};
use mounted::Mounted;
use serde::Serialize;
use ssdfs_common::disk::Location;
use ssdfs_common::progress::Progress;
use ssdfs_common::text::Size;
use ssdfs_core::format::{BlockNo, Peb, Segment, SEGMENT_BLOCKS};
use ssdfs_core::{Parity, Scrubbed, View};
use std::collections::BTreeSet;
use std::io::Write;
use std::path::PathBuf;
use unmounted::Unmounted;

/// What either kind of target says when it cannot tell where the blocks are.
const TABLE_IS_DAMAGED: &str = "the offset table is damaged: unmount, and run fsck.ssdfs_rs -f -y";

#[derive(clap::Args)]
pub struct Arguments {
    /// A mount point, below which damaged files are looked for; a device or an image file
    target: PathBuf,
    #[command(flatten)]
    location: Location,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
struct Report {
    checked_bytes: u64,
    damaged_blocks: usize,
    /// Those that are in none of the files.
    other_blocks: usize,
    files: Vec<String>,
    /// Those that have damaged blocks. An older module cannot tell.
    snapshots: Option<Vec<String>>,
    /// The bytes whose parity was tested.
    parity_bytes: u64,
    /// The erase blocks in which parity made up for damage.
    rebuilt_pebs: u64,
    /// Those whose parity no longer matches, because of that or of damage to nothing that is needed.
    unsound_pebs: Vec<u32>,
    /// How many that were damaged or had no parity have been migrated, and how many are left.
    migrated_pebs: u32,
    exposed_pebs: u32,
}

/// The files that have damaged blocks, and those blocks.
#[derive(Default)]
struct Owners {
    files: Vec<String>,
    blocks: BTreeSet<BlockNo>,
}

/// How parity stands.
struct Protection {
    /// The erase blocks in which it has made up for damage, since mkfs.
    rebuilt_pebs: u64,
    exposed_pebs: u32,
}

/// A volume, mounted or not.
trait Target {
    /// The live bytes of each erase block.
    fn live_bytes(&self) -> Result<Vec<u32>>;

    /// Checks the first segment from `from` on that has any blocks.
    fn scrub_step(&self, from: Segment) -> Result<Option<Scrubbed>>;

    /// Those of the blocks whose damaged version `snapshot` has, or else the target's own files.
    /// An older module cannot tell.
    fn scrub_view(&self, snapshot: Option<View>, found: &Scrubbed) -> Result<Option<u128>>;

    /// The snapshots, and their names.
    fn snapshots(&self) -> Result<Vec<(View, String)>>;

    fn owners(&self, damaged: &BTreeSet<BlockNo>) -> Result<Owners>;

    /// `None` if the volume has no parity.
    fn protection(&self) -> Result<Option<Protection>>;

    fn check_parity(&self, peb: Peb) -> Result<Parity>;

    /// Migrates the exposed erase blocks, unless it cannot write. `tell` gets how many are left.
    fn heal(&self, tell: &mut dyn FnMut(u32)) -> Result<()>;
}

fn blocks(segment: Segment, bits: u128) -> impl Iterator<Item = BlockNo> {
    let slots = (0..SEGMENT_BLOCKS as u8).filter(move |slot| bits >> slot & 1 == 1);
    slots.map(move |slot| segment.block(slot))
}

struct Scrub<'a> {
    target: &'a dyn Target,
    progress: &'a Progress,
    report: Report,
}

impl Scrub<'_> {
    /// Returns the segments that have damaged blocks.
    fn verify(&mut self) -> Result<Vec<Scrubbed>> {
        let live = self.target.live_bytes()?.into_iter().map(u64::from);
        self.progress.begin("Verifying checksums", live.sum());
        let (mut from, mut damaged) = (Segment(0), Vec::new());
        while let Some(found) = self.target.scrub_step(from)? {
            self.progress.advance(found.bytes);
            self.report.checked_bytes += found.bytes;
            self.report.damaged_blocks += found.damaged.count_ones() as usize;
            damaged.extend((found.damaged != 0).then_some(found));
            from = Segment(found.segment.0 + 1);
        }
        Ok(damaged)
    }

    fn test_parity(&mut self) -> Result<()> {
        let live = self.target.live_bytes()?;
        let used = Vec::from_iter((0..).zip(live).filter(|(_, bytes)| *bytes > 0));
        self.progress.begin("Testing parity", used.len() as u64);
        for (peb, _) in used {
            let parity = self.target.check_parity(Peb(peb))?;
            self.report.parity_bytes += parity.bytes;
            self.report
                .unsound_pebs
                .extend((!parity.is_sound).then_some(peb));
            self.progress.advance(1);
        }
        Ok(())
    }

    /// Has parity repair what it can. `before` is how it stood at the start.
    fn repair(&mut self, before: &Protection) -> Result<()> {
        self.test_parity()?;
        let exposed = self.target.protection()?.map_or(0, |it| it.exposed_pebs);
        if exposed > 0 {
            self.progress.begin("Migrating", exposed.into());
            let mut fewest = exposed;
            self.target.heal(&mut |left| {
                self.progress.advance(fewest.saturating_sub(left).into());
                fewest = fewest.min(left);
            })?;
        }
        if let Some(after) = self.target.protection()? {
            let report = &mut self.report;
            report.rebuilt_pebs = after.rebuilt_pebs.saturating_sub(before.rebuilt_pebs);
            report.exposed_pebs = after.exposed_pebs;
            // A mounted volume's thread may have been quicker.
            let found = exposed.max(report.rebuilt_pebs.try_into()?);
            report.migrated_pebs = found.saturating_sub(after.exposed_pebs);
        }
        Ok(())
    }

    /// What [`Target::scrub_view`] gives for all segments.
    fn seen_by(
        &self,
        view: Option<View>,
        damaged: &[Scrubbed],
    ) -> Result<Option<BTreeSet<BlockNo>>> {
        let mut seen = BTreeSet::new();
        for found in damaged {
            let Some(bits) = self.target.scrub_view(view, found)? else {
                return Ok(None);
            };
            seen.extend(blocks(found.segment, bits));
        }
        Ok(Some(seen))
    }

    fn touched_snapshots(&self, damaged: &[Scrubbed]) -> Result<Option<Vec<String>>> {
        let mut names = Vec::new();
        for (view, name) in self.target.snapshots()? {
            let Some(seen) = self.seen_by(Some(view), damaged)? else {
                return Ok(None);
            };
            names.extend((!seen.is_empty()).then_some(name));
        }
        Ok(Some(names))
    }

    fn name_files(&mut self, damaged: &[Scrubbed]) -> Result<()> {
        // A file is sound if only a snapshot's version of its block is damaged.
        let seen = self.seen_by(None, damaged)?;
        let all = damaged.iter().flat_map(|it| blocks(it.segment, it.damaged));
        let seen = seen.unwrap_or_else(|| all.collect());
        let mut owners = Owners::default();
        if !seen.is_empty() {
            owners = self.target.owners(&seen)?;
        }
        owners.files.sort_unstable();
        self.report.other_blocks = self.report.damaged_blocks - owners.blocks.len();
        self.report.files = owners.files;
        Ok(())
    }
}

fn scrub(target: &dyn Target, progress: &Progress) -> Result<Report> {
    let mut scrub = Scrub {
        target,
        progress,
        report: Report::default(),
    };
    let before = target.protection()?;
    let damaged = scrub.verify()?;
    scrub.report.snapshots = scrub.touched_snapshots(&damaged)?;
    scrub.name_files(&damaged)?;
    if let Some(before) = before {
        scrub.repair(&before)?;
    }
    Ok(scrub.report)
}

fn print(report: &Report, out: &mut dyn Write) -> Result<()> {
    for file in &report.files {
        writeln!(out, "damaged: {file}")?;
    }
    for name in report.snapshots.iter().flatten() {
        writeln!(out, "damaged snapshot: {name}")?;
    }
    let (checked, damaged) = (Size(report.checked_bytes), report.damaged_blocks);
    writeln!(out, "Checked {checked}. Damaged blocks: {damaged}.")?;
    if report.parity_bytes > 0 {
        writeln!(out, "Tested the parity of {}.", Size(report.parity_bytes))?;
    }
    let counts = [
        (
            "In metadata, snapshots or files elsewhere",
            report.other_blocks as u64,
        ),
        (
            "Erase blocks with damage that parity rebuilt",
            report.rebuilt_pebs,
        ),
        (
            "Erase blocks that no longer matched their parity",
            report.unsound_pebs.len() as u64,
        ),
        (
            "Erase blocks migrated to sound parity",
            report.migrated_pebs.into(),
        ),
        (
            "Erase blocks still to be migrated",
            report.exposed_pebs.into(),
        ),
    ];
    for (what, count) in counts.iter().filter(|(_, count)| *count > 0) {
        writeln!(out, "{what}: {count}.")?;
    }
    Ok(())
}

pub fn run(
    Arguments {
        target,
        location,
        json,
    }: &Arguments,
    out: &mut dyn Write,
) -> Result<()> {
    let progress = Progress::on_terminal();
    let report = about(target, || match mount_point(target, *location)? {
        Some(point) => scrub(&Mounted::open(&point)?, &progress),
        None => scrub(&Unmounted::open(target, *location)?, &progress),
    });
    progress.clear();
    let report = report?;
    if *json {
        writeln!(out, "{}", serde_json::to_string(&report)?)?;
    } else {
        print(&report, out)?;
    }
    if report.damaged_blocks > 0 {
        bail!(
            "the volume is damaged: restore the files named and delete the snapshots; \
             for anything else, unmount and run fsck.ssdfs_rs -f -y"
        );
    }
    let has_damage = report.rebuilt_pebs > 0 || !report.unsound_pebs.is_empty();
    ensure!(
        !has_damage || report.exposed_pebs == 0,
        "nothing is lost, but the damage is still on the device: scrub it where it can be written"
    );
    Ok(())
}
