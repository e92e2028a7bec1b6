// SPDX-License-Identifier: GPL-2.0

//! How reads reach the device.

use crate::harm::{find_noise, Harm};
use crate::support::{create, expect_noise, noise, open, write_noise};
use fastrand::Rng;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::{
    BlockCheck, Destination, Device, Fault, FileBlock, FileHandle, Layout, Options, Transfer, View,
    Volume,
};
use ssdfs_tests::rig::{fresh_volume, fresh_volume_with};
use ssdfs_tests::scenario::{CARD, SMALLEST};
use ssdfs_tests::{Flash, Shape, MIB};
use std::collections::BTreeMap;
use std::ops::Range;

/// A volume with a file of `blocks`, mounted again with room for `cache_blocks`.
fn remounted(blocks: u64, cache_blocks: usize) -> (Flash, Volume, Ino) {
    let (flash, volume) = fresh_volume(CARD, Options::default());
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..blocks).unwrap();
    volume.close().unwrap();
    let (flash, volume) = open(flash.image());
    volume.admin().set_options(Options {
        cache_blocks,
        ..Options::default()
    });
    (flash, volume, file.ino())
}

/// The requests and the bytes of `count` reads of single blocks below `end`.
fn read_at_random((flash, volume, ino): &(Flash, Volume, Ino), count: u64, end: u64) -> (u64, u64) {
    let (before, mut rng) = (flash.traffic(), Rng::with_seed(0));
    for index in (0..count).map(|_| rng.u64(..end)) {
        expect_noise(volume, *ino, index..index + 1, |_| 0);
    }
    let after = flash.traffic();
    (
        after.reads - before.reads,
        after.bytes_read - before.bytes_read,
    )
}

#[test]
fn the_reads_of_scattered_blocks_are_all_submitted_before_the_first_is_awaited() {
    const BLOCKS: u64 = 16;
    let without_chunks = Options {
        cache_blocks: 63,
        ..Options::default()
    };
    let (flash, volume) = fresh_volume(SMALLEST, without_chunks);
    let [file, filler] = ["file", "filler"].map(|name| create(&volume, name).unwrap());
    for index in 0..BLOCKS {
        write_noise(&volume, &file, 0, index..index + 1).unwrap();
        write_noise(&volume, &filler, 0, index * 16..(index + 1) * 16).unwrap();
        volume.sync().unwrap();
    }
    let (before, mut seen) = (flash.traffic(), 0);
    let all = FileBlock(0)..FileBlock(BLOCKS);
    let read = volume.read_blocks(View::LIVE, file.ino(), all, &mut |index, bytes| {
        seen += u64::from(noise(0, index.0).starts_with(bytes) && !bytes.is_empty());
    });
    assert_eq!((read, seen), (Ok(()), BLOCKS));
    let after = flash.traffic();
    assert_eq!(after.reads - before.reads, BLOCKS);
    assert_eq!(after.submissions - before.submissions, 1);
}

#[test]
fn small_gaps_are_read_through() {
    let (flash, volume) = fresh_volume(CARD, Options::default());
    let [file, filler] = ["file", "filler"].map(|name| create(&volume, name).unwrap());
    for index in 0..16 {
        write_noise(&volume, &file, 0, index..index + 1).unwrap();
        write_noise(&volume, &filler, 0, index * 6..(index + 1) * 6).unwrap();
        volume.sync().unwrap();
    }
    let (before, all) = (flash.traffic().reads, FileBlock(0)..FileBlock(16));
    volume
        .read_blocks(View::LIVE, file.ino(), all, &mut |_, _| {})
        .unwrap();
    assert_eq!(flash.traffic().reads - before, 1);
}

#[test]
fn small_reads_that_crowd_are_served_by_a_few_large_ones() {
    let mounted = remounted(1024, 2048);
    let (requests, bytes) = read_at_random(&mounted, 2000, 1024);
    assert!(requests < 70 && bytes < 5 * MIB, "{requests} for {bytes}");

    let admin = mounted.1.admin();
    assert!(admin.cached() >= 1024);
    admin.shrink(usize::MAX);
    assert!(admin.cached() < 64);
}

#[test]
fn random_reads_of_more_than_the_cache_holds_cost_little_extra() {
    const READS: u64 = 5000;
    let mounted = remounted(10_000, 256);
    let (requests, bytes) = read_at_random(&mounted, READS, 10_000);
    // A request takes a card as long as nine pages do.
    let cost = requests * 9 + bytes / 4096;
    assert!(cost < READS * 10 * 12 / 10, "{requests} for {bytes}");
    assert!(mounted.1.admin().cached() < 256 + 200);
}

#[test]
fn a_cached_page_is_not_taken_for_what_later_replaces_it() {
    let (_flash, volume) = fresh_volume(SMALLEST.overwriting(), Options::default());
    let file = create(&volume, "file").unwrap();
    for salt in 0..40 {
        write_noise(&volume, &file, salt, 0..1000).unwrap();
        volume.sync().unwrap();
        (0..1000).for_each(|index| expect_noise(&volume, file.ino(), index..index + 1, |_| salt));
    }
    assert_eq!(volume.admin().health().count(Fault::Checksum), 0);
}

#[test]
fn an_unreadable_page_costs_its_neighbours_nothing() {
    let (flash, volume, ino) = remounted(64, 2048);
    flash.lose_page(find_noise(&flash.image(), 0, 63));
    read_at_random(&(flash, volume, ino), 200, 63);
}

#[test]
fn a_page_of_diffs_is_read_once_and_without_the_dead_pages_around_it() {
    const BLOCKS: u64 = 2048;
    let (flash, volume) = fresh_volume(CARD, Options::default());
    let [file, journal] = ["file", "journal"].map(|name| create(&volume, name).unwrap());
    write_noise(&volume, &file, 0, 0..BLOCKS).unwrap();
    for commit in 0..200 {
        write_noise(&volume, &journal, commit, 0..14).unwrap();
        volume.sync().unwrap();
        for index in (commit..BLOCKS).step_by(256) {
            volume.write_at(&file, index * 4096, b"changed").unwrap();
        }
        volume.sync().unwrap();
    }
    volume.close().unwrap();

    let (flash, volume) = open(flash.image());
    let (before, all) = (flash.traffic(), FileBlock(0)..FileBlock(BLOCKS));
    volume
        .read_blocks(View::LIVE, file.ino(), all, &mut |_, _| {})
        .unwrap();
    let after = flash.traffic();
    let (requests, bytes) = (
        after.reads - before.reads,
        after.bytes_read - before.bytes_read,
    );
    assert!(requests < 250 && bytes < 11 * MIB, "{requests} for {bytes}");
}

#[test]
fn the_run_around_a_block_is_what_is_compressed_with_it() {
    let (_flash, volume) = fresh_volume(Shape::plain(1024 * MIB), Options::default());
    let file = create(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..3).unwrap();
    volume
        .write_at(&file, 3 * 4096, &b"some text, ".repeat(20 * 4096 / 11))
        .unwrap();
    volume.sync().unwrap();
    let run = |index| {
        let found = volume.run_around(View::LIVE, file.ino(), FileBlock(index));
        found.unwrap().map(|run| run.start.0..run.end.0)
    };
    assert_eq!(
        [2, 3, 18, 19, 99].map(run),
        [None, Some(3..19), Some(3..19), Some(19..23), None]
    );
}

/// A file of `blocks` whose diffs lie at random in 256 logs, with `apart` dead blocks after each.
fn with_scattered_diffs(blocks: u64, apart: u64) -> (Flash, Volume, Ino) {
    let (flash, volume) = fresh_volume(CARD, Options::default());
    let [file, journal] = ["file", "journal"].map(|name| create(&volume, name).unwrap());
    write_noise(&volume, &file, 0, 0..blocks).unwrap();
    let mut order: Vec<u64> = (0..blocks).collect();
    Rng::with_seed(0).shuffle(&mut order);
    for (commit, indexes) in (0..256).zip(order.chunks(4)) {
        for index in indexes {
            let change = &noise(1, *index)[..600];
            volume.write_at(&file, index * 4096, change).unwrap();
        }
        volume.sync().unwrap();
        write_noise(&volume, &journal, commit, 0..apart).unwrap();
        volume.sync().unwrap();
    }
    volume.close().unwrap();
    let (flash, volume) = open(flash.image());
    (flash, volume, file.ino())
}

/// What it costs to read `range` in windows of 64 blocks, in pages. A request costs as much as nine.
fn cost_of_scan((flash, volume, ino): &(Flash, Volume, Ino), range: Range<u64>) -> u64 {
    let before = flash.traffic();
    for start in range.step_by(64) {
        let window = FileBlock(start)..FileBlock(start + 64);
        let read = volume.read_blocks(View::LIVE, *ino, window, &mut |index, bytes| {
            assert!(noise(0, index.0)[600..].starts_with(&bytes[600..]));
        });
        read.unwrap();
    }
    let after = flash.traffic();
    (after.reads - before.reads) * 9 + (after.bytes_read - before.bytes_read) / 4096
}

#[test]
fn a_scan_reads_scattered_diffs_at_nearly_the_least_cost() {
    const BLOCKS: u64 = 1024;
    // The bases, with a request for each window.
    let bases = BLOCKS + BLOCKS / 64 * 9;
    // Each log is read alone, or with the pages up to the next if that is cheaper.
    for (apart, least) in [(1, 256 * 3), (14, 256 * 10)] {
        let cost = cost_of_scan(&with_scattered_diffs(BLOCKS, apart), 0..BLOCKS);
        assert!(cost < (bases + least) * 12 / 10, "{cost}, {apart} apart");
    }
}

/// A page cache, into which the device reads.
struct Folios<'a> {
    device: &'a Flash,
    /// Each with whether it was copied.
    blocks: BTreeMap<u64, (Vec<u8>, bool)>,
    requests: usize,
}

impl<'a> Folios<'a> {
    fn read((device, volume, ino): &'a (Flash, Volume, Ino), end: u64) -> Self {
        let mut folios = Self {
            device,
            blocks: BTreeMap::new(),
            requests: 0,
        };
        let all = FileBlock(0)..FileBlock(end);
        let file = ssdfs_core::FileView::new(View::LIVE, *ino);
        volume.read_into(&file, all, &mut folios).unwrap();
        assert!(folios.blocks.keys().copied().eq(0..end));
        folios
    }

    fn copied(&self) -> Vec<u64> {
        let copied = self.blocks.iter().filter(|(_, block)| block.1);
        copied.map(|(index, _)| *index).collect()
    }

    fn has_noise(&self, range: Range<u64>) -> bool {
        (self.blocks.range(range)).all(|(index, block)| block.0 == noise(0, *index))
    }
}

impl Destination for Folios<'_> {
    fn put(&mut self, index: FileBlock, bytes: &[u8]) {
        let mut block = bytes.to_vec();
        block.resize(4096, 0);
        self.blocks.insert(index.0, (block, true));
    }

    fn takes_transfers(&self) -> bool {
        true
    }

    fn transfer(&mut self, transfers: &[Transfer], check: &mut BlockCheck<'_>) {
        let follows = |left: &Transfer, right: &Transfer| {
            left.offset + u64::from(left.pages) * 4096 == right.offset
        };
        self.requests += transfers.chunk_by(follows).count();
        for transfer in transfers {
            let Ok(pages) = self.device.read(transfer.offset, transfer.pages as usize) else {
                return;
            };
            let indexes = transfer.target.into_iter().flat_map(|first| first.0..);
            for (index, block) in indexes.zip(pages.chunks(4096)) {
                if check(FileBlock(index), block) {
                    self.blocks.insert(index, (block.to_vec(), false));
                }
            }
        }
    }
}

#[test]
fn whole_blocks_are_read_in_place_and_the_others_are_copied() {
    let mounted @ (_, volume, _) = &remounted(200, 2048);
    let folios = Folios::read(mounted, 200);
    assert!(folios.has_noise(0..200));
    assert_eq!((folios.copied(), folios.requests), (vec![], 1));

    volume.make_writable(true).unwrap();
    let file = FileHandle::new(mounted.2).unwrap();
    volume.write_at(&file, 199 * 4096, b"a diff").unwrap();
    volume.admin().checkpoint().unwrap();
    volume.write_at(&file, 0, b"staged").unwrap();
    volume.write_at(&file, 201 * 4096, b"past a hole").unwrap();
    let folios = Folios::read(mounted, 202);
    assert!(folios.has_noise(1..199));
    assert!(folios.blocks[&0].0.starts_with(b"staged"));
    assert!(folios.blocks[&199].0.starts_with(b"a diff"));
    assert_eq!(folios.copied(), [0, 199, 200, 201]);
}

#[test]
fn a_block_that_fails_in_place_is_rebuilt() {
    for harm in Harm::ALL {
        let (flash, volume) = fresh_volume_with(CARD, Layout::PARITY, Options::default());
        let file = create(&volume, "file").unwrap();
        write_noise(&volume, &file, 0, 0..600).unwrap();
        volume.close().unwrap();
        let mut image = flash.image();
        let offset = find_noise(&image, 0, 300);
        harm.apply_at(&mut image, offset);
        let (flash, volume) = open(image);
        let mounted = (flash, volume, file.ino());
        let folios = Folios::read(&mounted, 600);
        assert!(folios.has_noise(0..600), "{harm:?}");
        assert!(folios.copied().contains(&300) && folios.copied().len() <= 256);
        assert_eq!(mounted.1.admin().health().count(Fault::Rebuilt), 1);
    }
}

#[path = "../../../../fs/ssdfs_rs/platform/xxh64.rs"]
mod module;

#[test]
fn the_module_hashes_as_the_tools_do() {
    let bytes = [noise(0, 0), noise(0, 1)].concat();
    for len in (0..1200).chain([4096, 8000]) {
        for seed in [0, 1, u64::MAX - len as u64] {
            let bytes = &bytes[len % 7..][..len];
            let reference = ssdfs_core::platform::xxh64(seed, bytes);
            assert_eq!(module::xxh64(seed, bytes), reference, "{len}, {seed}");
        }
    }
}
