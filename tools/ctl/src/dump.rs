// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl dump`: structures as rows of named fields, for a person or as lines of JSON.

use crate::mount::{about, warn_if_short};
use crate::snapshot;
use anyhow::{ensure, Result};
use serde_json::{json, Value};
use ssdfs_common::check::Stored;
use ssdfs_common::disk::Location;
use ssdfs_common::survey::{survey, File};
use ssdfs_common::text::escape;
use ssdfs_common::Access;
use ssdfs_core::format::anchor::Anchor;
use ssdfs_core::format::checkpoint::PebState;
use ssdfs_core::format::log::{flags, Head};
use ssdfs_core::format::piece::Address;
use ssdfs_core::format::record::Record;
use ssdfs_core::format::{Peb, Segment};
use ssdfs_core::offline::{
    allows_deltas, peek_anchor, Bond, Inspector, Summary, TieRecord, TieRecords,
};
use ssdfs_core::{Fault, Layout, View, Volume};
use std::fmt::Debug;
use std::io::{self, Write};
use std::path::PathBuf;
use uuid::Uuid;

#[derive(clap::Args)]
pub struct Arguments {
    /// The image file or unmounted device
    device: PathBuf,
    #[command(flatten)]
    location: Location,
    /// What to show [default: superblock]
    #[command(subcommand)]
    what: Option<What>,
    /// Print each row as a line of JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum What {
    /// The anchor, the layout, the roots, the health and the snapshots, after recovery
    Superblock,
    /// The mapping table
    Pebs,
    /// The logs of all erase blocks, or those of one with their records
    Logs {
        /// The physical erase block
        peb: Option<u32>,
    },
    /// The links from deltas to their sources, and the pins that count them
    Ties,
    /// All inodes, or one with its entries, extents and extended attributes
    Inodes {
        /// The inode number
        ino: Option<u64>,
        /// Show this snapshot instead of the live volume
        #[arg(long, value_name = "NAME")]
        snapshot: Option<String>,
    },
}

struct Printer<'a> {
    out: &'a mut dyn Write,
    json: bool,
}

impl Printer<'_> {
    fn row(&mut self, what: &str, fields: &[(&str, Value)]) -> io::Result<()> {
        if self.json {
            let fields = fields.iter().map(|(name, value)| (*name, value.clone()));
            return writeln!(
                self.out,
                "{}",
                Value::from_iter(fields.chain([("type", what.into())]))
            );
        }
        write!(self.out, "{what}")?;
        for (name, value) in fields {
            match value.as_str() {
                Some(text) if !text.is_empty() && !text.contains(' ') => {
                    write!(self.out, " {name}={text}")
                }
                _ => write!(self.out, " {name}={value}"),
            }?;
        }
        writeln!(self.out)
    }
}

macro_rules! row {
    ($printer:expr, $what:literal, $($name:ident: $value:expr),* $(,)?) => {
        $printer.row($what, &[$((stringify!($name), json!($value))),*])
    };
}

fn word(value: impl Debug) -> String {
    format!("{value:?}").to_lowercase()
}

fn anchor(anchor: &Anchor, which: u32, out: &mut Printer<'_>) -> io::Result<()> {
    let (geometry, features) = (anchor.geometry, anchor.features);
    let copies = [0, 1].map(|copy| Vec::from_iter(anchor.copy(copy).iter().map(|peb| peb.0)));
    row!(out, "anchor",
        peb: which,
        sequence: anchor.sequence,
        uuid: Uuid::from_bytes(anchor.identity.uuid).to_string(),
        label: escape(anchor.identity.label()),
        features: [features.compatible, features.read_only_compatible, features.incompatible],
        superblock_pebs: copies,
    )?;
    row!(out, "geometry",
        pebs: geometry.pebs,
        stride: geometry.stride,
        peb_size: geometry.peb_size,
        shift: geometry.shift,
    )?;
    // An unknown feature may give the bits another meaning.
    if features.check_readable().is_err() || Layout::check(features, &geometry).is_err() {
        return Ok(());
    }
    let layout = Layout::new(features, &geometry);
    row!(out, "layout",
        parity_width: layout.parity_bytes(),
        raid_members: layout.members(),
        aligned_logs: layout.aligns_logs(),
        deltas: allows_deltas(features),
    )
}

fn health(volume: &Volume, out: &mut Printer<'_>) -> io::Result<()> {
    let health = volume.admin().health();
    row!(out, "health",
        needs_check: health.needs_check,
        parity_bytes: health.parity_bytes,
        exposed_pebs: volume.admin().exposed_pebs(),
    )?;
    let counts = Fault::ALL
        .iter()
        .map(|it| (it.name(), health.count(*it).into()));
    out.row("faults", &Vec::from_iter(counts))?;
    for it in health.recent() {
        row!(out, "incident", time: it.time, fault: it.fault.name(), detail: it.detail)?;
    }
    volume.fallback().into_iter().try_for_each(|it| {
        row!(out, "fallback", dropped_logs: it.dropped_logs, beyond_window: it.is_beyond_window)
    })
}

fn roots(volume: &Volume, out: &mut Printer<'_>) -> Result<()> {
    let Summary {
        clock,
        next_block,
        ledger,
        sweep,
        ..
    } = Inspector(volume).summary();
    row!(out, "roots",
        clock: clock,
        next_block: next_block.0,
        bytes: ledger.bytes,
        nodes: ledger.nodes,
        frozen_nodes: ledger.frozen_nodes,
        sweep: sweep.map(|segment| segment.0),
        failure: volume.failure().map(|error| error.to_string()),
    )?;
    health(volume, out)?;
    for it in volume.admin().snapshots()? {
        row!(out, "snapshot",
            id: it.id,
            name: escape(it.name()),
            parent: it.parent,
            versions: [it.first, it.end],
            time: it.time.seconds,
        )?;
    }
    Ok(())
}

fn pebs(volume: &Volume, out: &mut Printer<'_>) -> Result<()> {
    for (Peb(peb), detail) in Inspector(volume).pebs() {
        let it = detail.record;
        if it.state != PebState::Used {
            row!(out, "peb", peb: peb, state: word(it.state), erases: it.erases)?;
            continue;
        }
        row!(out, "peb",
            peb: peb,
            state: word(it.state),
            erases: it.erases,
            leb: it.place.leb().0,
            generation: it.place.generation(),
            head: word(it.head),
            pages: it.pages,
            protected: detail.protected,
            live_pieces: it.live.pieces,
            live_bytes: it.live.bytes,
            migrates_to: detail.migrates_to.map(|peb| peb.0),
        )?;
    }
    Ok(())
}

fn record(record: Record, address: Address, out: &mut Printer<'_>) -> io::Result<()> {
    match record {
        Record::Free(extent) => row!(out, "free", block: extent.start.0, blocks: extent.len),
        Record::Sweep(segment) => row!(out, "sweep", segment: segment.0),
        Record::Piece(it) => row!(out, "piece",
            block: it.block.0,
            blocks: it.form.blocks,
            version: it.version,
            base_version: it.base_version,
            class: word(it.form.class),
            kind: word(it.form.kind),
            codec: word(it.form.codec),
            offset: address.offset,
            len: it.len,
            ino: it.owner.ino,
            index: it.owner.index,
        ),
    }
}

fn tie_record(record: TieRecord, out: &mut Printer<'_>) -> io::Result<()> {
    match record {
        TieRecord::Link(block, it) => {
            row!(out, "link", block: block.0, source: it.block.0, source_version: it.version)
        }
        TieRecord::SweepFrom(segment) => row!(out, "sweep_from", segment: segment.0),
    }
}

fn ties(volume: &Volume, out: &mut Printer<'_>) -> Result<()> {
    let (inspector, mut from) = (Inspector(volume), Segment(0));
    while let Some(segment) = inspector.next_segment(from)? {
        for tie in inspector.ties(segment)? {
            let (block, version) = (segment.block(tie.slot).0, tie.version);
            match tie.bond {
                Bond::Pin(links) => row!(out, "pin", block: block, version: version, links: links),
                Bond::Link(it) => row!(out, "link",
                    block: block,
                    version: version,
                    source: it.block.0,
                    source_version: it.version,
                ),
            }?;
        }
        from = Segment(segment.0 + 1);
    }
    Ok(())
}

fn logs(volume: &Volume, only: Option<u32>, out: &mut Printer<'_>) -> Result<()> {
    let count = volume.admin().geometry().pebs;
    ensure!(
        only.is_none_or(|peb| peb < count),
        "the volume's PEBs are 0 to {}",
        count - 1
    );
    for peb in only.map_or(0..count, |peb| peb..peb + 1) {
        for log in Inspector(volume).logs(Peb(peb)) {
            let log = log?;
            let header = log.header;
            row!(out, "log",
                peb: peb,
                page: log.page,
                pages: header.pages(),
                sequence: header.sequence.get(),
                flushed: header.flushed(),
                settled: header.settled(),
                clock: header.clock.get(),
                head: word(Head::decode(header.head)?),
                commit: header.has(flags::COMMIT),
                migrated: header.has(flags::MIGRATED),
                records: log.entries().count(),
            )?;
            let ties = TieRecords::new(&log.records, header.clock.get());
            for tie in ties.take_while(|_| only.is_some()) {
                tie_record(tie?, out)?;
            }
            for entry in log.entries().take_while(|_| only.is_some()) {
                let (entry, address) = entry?;
                record(entry, address, out)?;
            }
        }
    }
    Ok(())
}

fn inode(file: &File, in_full: bool, out: &mut Printer<'_>) -> io::Result<()> {
    let it = &file.inode;
    row!(out, "inode",
        ino: it.ino.0,
        kind: word(it.kind),
        mode: format!("{:04o}", it.permissions),
        links: it.links,
        uid: it.uid,
        gid: it.gid,
        size: it.size,
        blocks: it.blocks,
        inline: file.inline.as_ref().map_or(0, Vec::len),
        flags: it.flags,
        mtime: it.mtime.seconds,
    )?;
    if !in_full {
        return Ok(());
    }
    for it in &file.entries.items {
        row!(out, "entry", name: escape(&it.name), ino: it.ino.0, kind: word(it.kind))?;
    }
    for it in &file.mappings.items {
        row!(out, "extent", index: it.index, block: it.extent.start.0, blocks: it.extent.len, state: word(it.state))?;
    }
    for it in &file.attributes.items {
        row!(out, "xattr", name: escape(&it.name), block: it.extent.map(|it| it.start.0))?;
    }
    let faults = [
        file.entries.fault(),
        file.mappings.fault(),
        file.attributes.fault(),
    ];
    faults
        .iter()
        .flatten()
        .try_for_each(|error| row!(out, "lost", cause: error.to_string()))
}

fn inodes(volume: &Volume, view: View, only: Option<u64>, out: &mut Printer<'_>) -> Result<()> {
    let (mut printed, mut is_found) = (Ok(()), false);
    let outline = survey(
        &Stored(volume, view),
        Inspector(volume).seed(),
        &mut |file| {
            if printed.is_ok() && only.is_none_or(|ino| ino == file.inode.ino.0) {
                (printed, is_found) = (inode(&file, only.is_some(), out), true);
            }
        },
    );
    printed?;
    for (keys, error) in &outline.trail.lost {
        row!(out, "lost", inodes: [keys.start() >> 3, keys.end() >> 3], cause: error.to_string())?;
    }
    ensure!(is_found, "no such inode");
    Ok(())
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<()> {
    let (path, json) = (&arguments.device, arguments.json);
    let out = &mut Printer { out, json };
    let disk = about(path, || arguments.location.open(path, Access::Read))?;
    let disk = warn_if_short(path, disk);
    // It comes first, as it can be shown even of a volume that does not open.
    if let None | Some(What::Superblock) = arguments.what {
        let (found, which) = about(path, || Ok(peek_anchor(&disk)?))?;
        anchor(&found, which, out)?;
    }
    let volume = &about(path, || Ok(disk.into_volume()?))?;
    match &arguments.what {
        None | Some(What::Superblock) => roots(volume, out),
        Some(What::Pebs) => pebs(volume, out),
        Some(What::Logs { peb }) => logs(volume, *peb, out),
        Some(What::Ties) => ties(volume, out),
        Some(What::Inodes { ino, snapshot }) => inodes(
            volume,
            snapshot::view(volume, snapshot.as_deref())?,
            *ino,
            out,
        ),
    }
}
