// SPDX-License-Identifier: GPL-2.0

//! Mounts a mutated image, reads all of it, and then changes it. Or receives a mutated stream.
//!
//! Any call may fail. None may panic, hang or take memory without bound. Under `cfg(fuzzing)`
//! every checksum passes, so that a mutation reaches the decoders.

#![no_main]

mod device;
mod samples;
mod streams;

use device::Memory;
use samples::{blocks, keyed, Sample, BLOCK, NOW};
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::format::{Codec, Peb};
use ssdfs_core::offline::DELTAS;
use ssdfs_core::{
    Attributes, Defrag, DirEntry, Feature, FileBlock, FileHandle, Layout, NewInode, Options,
    QuotaKind, RenameMode, Result, View, Volume,
};
use ssdfs_core::{Occasion, Plans};
use std::collections::BTreeSet;
use std::sync::LazyLock;

/// Most are not compressed, so that one changed byte changes one field.
static SAMPLES: LazyLock<[Sample; 12]> = LazyLock::new(|| {
    let (plain, raid) = (Features::default(), Layout::raid(4).expect("a RAID"));
    [
        (Codec::None, plain, true),
        (Codec::None, plain, false),
        (Codec::Lz4, plain, true),
        (Codec::Zstd, plain, false),
        (Codec::None, Layout::PARITY, true),
        (Codec::None, Layout::PARITY, false),
        (Codec::None, Layout::ALIGNED, false),
        (Codec::None, raid, false),
        (Codec::Lz4, DELTAS, true),
        (Codec::Zstd, DELTAS, false),
        (Codec::None, Feature::MASK, true),
        (Codec::Lz4, Feature::MASK, false),
    ]
    .map(|(codec, features, is_unmounted)| {
        Sample::new(codec, features, is_unmounted).expect("a sample volume")
    })
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some((&u8::MAX, changes)) = input.split_first() {
        streams::receive_mutated(changes);
    } else if let Some((choice, changes)) = input.split_first() {
        let memory = Memory::new(SAMPLES[usize::from(*choice) % SAMPLES.len()].mutated(changes));
        fastrand::seed(1);
        let options = Options {
            dedup: true,
            stop_on_damage: false,
            ..Options::default()
        };
        if let Ok(volume) = Volume::open(memory.device(), options) {
            for snapshot in volume.admin().snapshots().unwrap_or_default() {
                read_all(&volume, View(snapshot.id));
                _ = ssdfs_common::stream::diff(&volume, View(snapshot.id), View::LIVE);
            }
            _ = change_all(&volume, &read_all(&volume, View::LIVE));
        }
    }
});

/// Returns every entry that it found, with its directory.
fn read_all(volume: &Volume, view: View) -> Vec<(Ino, DirEntry)> {
    _ = (volume.usage(view), volume.admin().wear());
    for kind in QuotaKind::ALL {
        _ = (volume.quota_terms(view), volume.next_quota(view, *kind, 1));
    }
    let (mut found, mut seen) = (Vec::new(), BTreeSet::new());
    let mut pending = vec![(Ino::ROOT, 0)];
    while let Some((dir, position)) = pending.pop() {
        let entries = volume.list(view, dir, position).unwrap_or_default();
        pending.extend(entries.last().map(|last| (dir, last.position + 1)));
        for entry in entries {
            assert!(entry.position >= position, "a listing goes backwards");
            _ = volume.lookup(view, dir, &entry.name);
            if seen.insert(entry.ino) {
                _ = read_attributes(volume, view, entry.ino);
                match entry.kind {
                    FileType::Directory => pending.push((entry.ino, 0)),
                    FileType::Symlink => _ = volume.read_link(view, entry.ino),
                    _ => _ = read_contents(volume, view, entry.ino),
                }
            }
            found.push((dir, entry));
        }
    }
    found
}

fn read_attributes(volume: &Volume, view: View, ino: Ino) -> Result<()> {
    let file = keyed(ino)?;
    _ = volume.project(view, ino);
    _ = volume.verity_descriptor(&file.in_view(view));
    _ = volume.read_merkle(&file.in_view(view), 0, &mut [0; 4096]);
    for name in volume.list_xattrs(view, ino)?.split(|byte| *byte == 0) {
        _ = volume.xattr(view, ino, name);
    }
    Ok(())
}

fn read_contents(volume: &Volume, view: View, ino: Ino) -> Result<()> {
    /// A damaged extent can be of any length.
    const MOST_BLOCKS: u64 = 32;
    let (mut index, file) = (FileBlock(0), keyed(ino)?);
    while let Some(span) = volume.next_span(view, ino, index)? {
        assert!(span.index >= index && span.len > 0, "a map goes backwards");
        let range = span.index..span.index + span.len.min(MOST_BLOCKS);
        _ = volume.read_into(&file.in_view(view), range, &mut |_, _: &[u8]| {});
        index = span.index + span.len;
    }
    Ok(())
}

fn change_all(volume: &Volume, entries: &[(Ino, DirEntry)]) -> Result<()> {
    /// Freeing a damaged extent can take any number of steps.
    const MOST_STEPS: usize = 32;
    volume.make_writable(true)?;
    let (modified, new) = (
        Attributes::modified(NOW),
        NewInode::new(FileType::Regular, 0o644, 0, 0),
    );
    let target = FileHandle::new(volume.create(Ino::ROOT, &[b'n'; 101], &new, NOW)?.inode.ino)?;
    _ = volume.write_at(&target, 0, &blocks(1, 10));
    for (dir, entry) in entries.iter().filter(|(dir, _)| *dir == Ino::ROOT) {
        let file = keyed(entry.ino)?;
        _ = volume.check_quota(entry.ino, FileBlock(7)..FileBlock(14), 0);
        _ = volume.set_project(entry.ino, 1, &modified);
        _ = volume.reset_verity(entry.ino);
        _ = volume.write_at(&file, 7 * BLOCK - 3, b"changed");
        _ = volume.write_at(&file, 13 * BLOCK, b"filled");
        _ = volume.clone_range(
            &file,
            FileBlock(0)..FileBlock(16),
            &target,
            FileBlock(4),
            &modified,
        );
        _ = volume.punch(&file, FileBlock(2)..FileBlock(3), &modified);
        let request = Defrag::from_ioctl(0, entry.ino.0 as u32 % 2)?;
        _ = volume.defrag_step(&file, FileBlock(0), request);
        _ = volume.truncate(&file, 8 * BLOCK + 1, &modified);
        _ = volume.rename(
            (*dir, &entry.name),
            (*dir, b"last"),
            RenameMode::Replace,
            NOW,
        );
        _ = volume.release(entry.ino);
    }
    _ = volume.sync();
    _ = Plans(volume).advance(Occasion::Mount);
    for (dir, entry) in entries {
        _ = volume.fsync(volume.sync_mode(*dir));
        _ = volume.unlink(*dir, &entry.name, NOW);
        _ = volume.release(entry.ino);
    }
    _ = volume.admin().delete_snapshot(b"snapshot");
    for peb in (0..MOST_STEPS as u32).map(Peb) {
        _ = volume.admin().check_parity(peb);
    }
    for _ in 0..MOST_STEPS {
        if volume.background_step(true)? == 0 && !volume.admin().heal_step()? {
            break;
        }
    }
    volume.close()
}
