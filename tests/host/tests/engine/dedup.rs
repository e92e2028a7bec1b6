// SPDX-License-Identifier: GPL-2.0

//! Deduplication at writeback: what it saves, and that sharing never changes another file.

use crate::support::{create, delete, expect_noise, fill, noise, settle, write_noise};
use ssdfs_core::counters::Counter;
use ssdfs_core::format::inode::{Ino, VolumeRecord};
use ssdfs_core::format::BLOCK_SIZE;
use ssdfs_core::offline::{Inodes, Inspector};
use ssdfs_core::platform::{self, Block, Buffer};
use ssdfs_core::{
    Attributes, Credit, Device, DirtyBlock, FileBlock, FileHandle, IoResult, Options, PendingReads,
    PendingWrite, ReadRequest, View, Volume,
};
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::rig::{fresh_volume, fsck, mkfs};
use ssdfs_tests::scenario::{CRAMPED, SMALLEST};
use ssdfs_tests::{Flash, Image, Shape, MIB};
use std::sync::{Arc, Mutex};

fn deduplicating() -> Options {
    Options {
        dedup: true,
        ..Options::default()
    }
}

fn deduplicated(volume: &Volume) -> u64 {
    volume.admin().counters()[Counter::Deduplicated]
}

fn file_of_noise(volume: &Volume, name: &str, blocks: u64) -> FileHandle {
    let file = create(volume, name).unwrap();
    write_noise(volume, &file, 0, 0..blocks).unwrap();
    file
}

#[test]
fn a_second_copy_of_100_mib_writes_under_5_percent_and_a_reflink_under_2() {
    const TOTAL: u64 = 100 * MIB;
    for blocks in [25, 256, TOTAL / BLOCK] {
        let (flash, volume) = fresh_volume(Shape::plain(1024 * MIB), deduplicating());
        let files = TOTAL / BLOCK / blocks;
        let cost = |prefix: &str, write: &dyn Fn(u64, &FileHandle)| {
            let before = flash.traffic().bytes_written;
            (0..files)
                .for_each(|nth| write(nth, &create(&volume, &format!("{prefix}{nth}")).unwrap()));
            settle(&volume);
            flash.traffic().bytes_written - before
        };
        let ino = |prefix: &str, nth: u64| {
            let name = format!("{prefix}{nth}");
            volume
                .lookup(View::LIVE, Ino::ROOT, name.as_bytes())
                .unwrap()
                .ino
        };
        let write = |nth, file: &FileHandle| write_noise(&volume, file, nth, 0..blocks).unwrap();
        let (first, copy) = (cost("first", &write), cost("copy", &write));
        let reflink = cost("reflink", &|nth, file| {
            let source = FileHandle::new(ino("first", nth)).unwrap();
            let size = Attributes {
                min_size: Some(blocks * BLOCK),
                ..Attributes::default()
            };
            volume
                .clone_range(
                    &source,
                    FileBlock(0)..FileBlock(blocks),
                    file,
                    FileBlock(0),
                    &size,
                )
                .unwrap();
        });
        println!("{files} files: first {first}, copy {copy}, reflink {reflink} bytes");
        assert!(first < TOTAL * 105 / 100 && copy < TOTAL * 5 / 100 && reflink < TOTAL * 2 / 100);
        assert_eq!(deduplicated(&volume), TOTAL / BLOCK);

        (0..files).for_each(|nth| delete(&volume, &format!("first{nth}")).unwrap());
        settle(&volume);
        for (prefix, nth) in [("copy", 0), ("reflink", files - 1)] {
            expect_noise(&volume, ino(prefix, nth), 0..blocks, |_| nth);
        }
    }
}

#[test]
fn nothing_is_shared_by_default() {
    let (_, volume) = fresh_volume(SMALLEST, Options::default());
    let files = ["a", "b"].map(|name| file_of_noise(&volume, name, 64));
    assert!(
        !volume
            .next_span(View::LIVE, files[1].ino(), FileBlock(0))
            .unwrap()
            .unwrap()
            .shared
    );
}

#[test]
fn a_part_is_caught_at_another_offset_and_in_other_batches() {
    let (_, volume) = fresh_volume(SMALLEST, deduplicating());
    file_of_noise(&volume, "whole", 200);
    let part = create(&volume, "part").unwrap();
    let bytes: Vec<u8> = (13..150).flat_map(|index| noise(0, index)).collect();
    for (nth, chunk) in (0..).zip(bytes.chunks(5 * BLOCK_SIZE)) {
        volume
            .write_at(&part, (2 + nth * 5) * BLOCK, chunk)
            .unwrap();
    }
    assert_eq!(deduplicated(&volume), 137);
    let mut seen = vec![0; bytes.len()];
    volume
        .read_at(View::LIVE, part.ino(), 2 * BLOCK, &mut seen)
        .unwrap();
    assert!(seen == bytes);
}

#[test]
fn a_block_that_differs_in_its_last_byte_is_not_shared() {
    let (_, volume) = fresh_volume(SMALLEST, deduplicating());
    let mut bytes: Vec<u8> = (0..4).flat_map(|index| noise(0, index)).collect();
    // The stored form of the second block leaves out its zeros.
    bytes[BLOCK_SIZE + 100..2 * BLOCK_SIZE].fill(0);
    volume
        .write_at(&create(&volume, "a").unwrap(), 0, &bytes)
        .unwrap();
    volume.sync().unwrap();
    bytes[2 * BLOCK_SIZE - 1] = 1;
    let near = create(&volume, "b").unwrap();
    volume.write_at(&near, 0, &bytes).unwrap();
    assert_eq!(deduplicated(&volume), 3);
    let mut seen = vec![0; bytes.len()];
    volume
        .read_at(View::LIVE, near.ino(), 0, &mut seen)
        .unwrap();
    assert!(seen == bytes);
}

#[test]
fn fingerprints_go_with_their_blocks_even_once_dedup_is_off() {
    let (_, volume) = fresh_volume(SMALLEST, deduplicating());
    let free = || volume.usage(View::LIVE).unwrap().free_blocks;
    let empty = free();
    let files = ["a", "b"].map(|name| file_of_noise(&volume, name, 4000));
    write_noise(&volume, &files[0], 1, 1000..2000).unwrap();
    volume.admin().set_options(Options::default());
    write_noise(&volume, &files[1], 2, 1500..2500).unwrap();
    volume.sync().unwrap();
    fsck(&volume);
    ["a", "b"]
        .iter()
        .for_each(|name| delete(&volume, name).unwrap());
    settle(&volume);
    for tree in [
        VolumeRecord::Candidates,
        VolumeRecord::Fingerprints,
        VolumeRecord::SharedExtents,
    ] {
        assert_eq!(
            Inspector(&volume).inspect(View::LIVE, |txn| txn.record(tree as u64, |_| Ok(()))),
            Ok(None)
        );
    }
    assert_eq!(free(), empty);
}

#[test]
fn a_block_that_has_a_credit_in_place_is_not_shared() {
    let (_, volume) = fresh_volume(CRAMPED, deduplicating());
    let owner = file_of_noise(&volume, "owner", 1);
    let (copy, filler) = (
        create(&volume, "copy").unwrap(),
        create(&volume, "filler").unwrap(),
    );
    fill(&volume, &filler, 1);
    let reserve = |file: &FileHandle| volume.reserve_block(file.ino(), FileBlock(0)).unwrap();
    let drawn: Vec<_> = std::iter::repeat_with(|| reserve(&filler))
        .take_while(|it| it.credit() == Credit::Reserved)
        .collect();
    let reservation = reserve(&owner);
    assert_eq!(reservation.credit(), Credit::InPlace);
    drop(drawn);

    delete(&volume, "filler").unwrap();
    settle(&volume);
    write_noise(&volume, &copy, 0, 0..1).unwrap();
    assert_eq!(deduplicated(&volume), 0);
    let data = platform::Arc::new(Block::copy_of(&noise(2, 0)).unwrap()).unwrap();
    volume
        .write_blocks(
            &owner,
            &mut [DirtyBlock {
                index: FileBlock(0),
                data,
                reservation,
            }],
            BLOCK,
        )
        .unwrap();
    expect_noise(&volume, copy.ino(), 0..1, |_| 0);
}

type Interlude = Box<dyn FnOnce() + Send>;

/// A device that runs something else in the middle of one read, as another thread might.
struct Interrupted {
    inner: platform::Arc<dyn Device>,
    interlude: Mutex<Option<Interlude>>,
}

impl Device for Interrupted {
    fn size(&self) -> u64 {
        self.inner.size()
    }

    fn start_reads<'a>(&'a self, requests: &'a [ReadRequest]) -> IoResult<PendingReads<'a>> {
        let reads = self.inner.start_reads(requests)?;
        Ok(Box::new(reads.inspect(|_| {
            let interlude = self.interlude.lock().unwrap().take();
            interlude.into_iter().for_each(|interlude| interlude());
        })))
    }

    fn start_write(
        &self,
        offset: u64,
        parts: &[platform::Arc<Buffer>],
        stream: u8,
    ) -> IoResult<platform::Arc<dyn PendingWrite>> {
        self.inner.start_write(offset, parts, stream)
    }

    fn flush(&self) -> IoResult<()> {
        self.inner.flush()
    }

    fn erase(&self, offset: u64, len: u64) -> IoResult<()> {
        self.inner.erase(offset, len)
    }

    fn report(&self, message: std::fmt::Arguments<'_>) {
        panic!("{message}");
    }
}

/// A file of four stored blocks, and an empty one.
struct Pair {
    volume: Volume,
    owner: FileHandle,
    sharer: FileHandle,
}

impl Pair {
    fn copy(&self) {
        write_noise(&self.volume, &self.sharer, 0, 0..4).unwrap();
    }

    fn overwrite(&self) {
        write_noise(&self.volume, &self.owner, 1, 0..4).unwrap();
    }

    fn cut_inside_a_block(&self) {
        self.volume
            .truncate(&self.owner, BLOCK + 7, &Attributes::default())
            .unwrap();
    }

    fn empty(&self) {
        self.volume
            .truncate(&self.owner, 0, &Attributes::default())
            .unwrap();
    }
}

/// Runs `inner` during the first read of `outer`. One of them copies, and the copy has to last.
fn interleave(outer: fn(&Pair), inner: fn(&Pair)) {
    let flash = Flash::new(mkfs(Image::blank(SMALLEST), 1), 0);
    let device = Arc::new(Interrupted {
        inner: flash.device(),
        interlude: Mutex::new(None),
    });
    let volume = Volume::open(platform::Arc::from_std(device.clone()), deduplicating()).unwrap();
    volume.make_writable(true).unwrap();
    let (owner, sharer) = (
        file_of_noise(&volume, "owner", 4),
        create(&volume, "sharer").unwrap(),
    );
    volume.sync().unwrap();

    let pair = Arc::new(Pair {
        volume,
        owner,
        sharer,
    });
    let same = pair.clone();
    *device.interlude.lock().unwrap() = Some(Box::new(move || inner(&same)));
    outer(&pair);
    assert!(
        device.interlude.lock().unwrap().is_none(),
        "nothing was read"
    );
    settle(&pair.volume);
    expect_noise(&pair.volume, pair.sharer.ino(), 0..4, |_| 0);
    fsck(&pair.volume);
}

#[test]
fn a_twin_that_changes_or_goes_after_it_was_compared_is_not_shared() {
    for change in [Pair::overwrite, Pair::cut_inside_a_block, Pair::empty] {
        interleave(Pair::copy, change);
    }
}

#[test]
fn a_copy_made_while_its_twin_is_being_changed_keeps_its_contents() {
    for change in [Pair::overwrite, Pair::cut_inside_a_block] {
        interleave(change, Pair::copy);
    }
}
