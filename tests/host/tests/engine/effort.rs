// SPDX-License-Identifier: GPL-2.0

//! Writers compress and compare only where that pays, and use the room that a page has anyway.

use crate::support::{create, open, write_noise};
use fastrand::Rng;
use ssdfs_core::format::{BLOCK_SIZE, PAGE_SIZE};
use ssdfs_core::{FileHandle, Options, View, Volume};
use ssdfs_tests::content::Texture;
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::op::write_back;
use ssdfs_tests::rig::{fresh_volume, fsck};
use ssdfs_tests::{Flash, Shape, MIB};
use std::ops::Range;

fn new_file() -> (Flash, Volume, FileHandle) {
    let (flash, volume) = fresh_volume(Shape::plain(64 * MIB), Options::default());
    let file = create(&volume, "file").unwrap();
    volume.sync().unwrap();
    (flash, volume, file)
}

fn stored(volume: &Volume) -> u64 {
    volume.sync().unwrap();
    volume.admin().space().stored
}

/// Syncs the `changed` bytes of `contents` as a page cache would, which reads nothing.
fn sync_range(volume: &Volume, file: &FileHandle, contents: &[u8], changed: Range<usize>) {
    let mut padded = contents.to_vec();
    padded.resize(contents.len().next_multiple_of(BLOCK_SIZE), 0);
    let blocks = (0..).zip(padded.chunks(BLOCK_SIZE));
    let dirty = blocks
        .take(changed.end.div_ceil(BLOCK_SIZE))
        .skip(changed.start / BLOCK_SIZE);
    write_back(volume, file, dirty, contents.len() as u64).unwrap();
    volume.sync().unwrap();
}

/// The requests that each block takes once the metadata is cached.
fn cold_requests(flash: &Flash, file: &FileHandle, contents: &[u8]) -> Vec<u64> {
    let (device, cold) = open(flash.cut());
    fsck(&cold);
    let cost = |(index, expected): (u64, &[u8])| {
        let (before, mut block) = (device.traffic().reads, vec![0; expected.len()]);
        cold.read_at(View::LIVE, file.ino(), index * BLOCK, &mut block)
            .unwrap();
        assert!(block == expected, "block {index}");
        device.traffic().reads - before
    };
    (0..).zip(contents.chunks(BLOCK_SIZE)).map(cost).collect()
}

#[test]
fn a_synced_log_takes_a_page_a_line_and_ends_up_whole_and_compressed() {
    for longest_line in [100, 300, 1000] {
        let (flash, volume, file) = new_file();
        let mut rng = Rng::with_seed(0);
        let text = Texture::Text.bytes(&mut rng, 16 * BLOCK_SIZE);
        let (empty, mut end, mut pages) = (stored(&volume), BLOCK_SIZE, Vec::new());
        // It is never inline, which would add to the diffs of its inode's node.
        sync_range(&volume, &file, &text[..end], 0..end);
        while end < text.len() {
            let line = end..text.len().min(end + rng.usize(1..longest_line));
            let before = flash.traffic().bytes_written;
            end = line.end;
            sync_range(&volume, &file, &text[..end], line);
            pages.push((flash.traffic().bytes_written - before) / PAGE_SIZE as u64);
        }
        // A checkpoint may fall among them.
        let longer = pages.iter().filter(|pages| **pages != 1).count();
        assert!(longer <= pages.len() / 100, "{pages:?}");

        let copy = create(&volume, "copy").unwrap();
        let log_bytes = stored(&volume) - empty;
        for end in (1..=16).map(|blocks| blocks * BLOCK_SIZE) {
            sync_range(&volume, &copy, &text[..end], end - BLOCK_SIZE..end);
        }
        let copy_bytes = stored(&volume) - empty - log_bytes;
        // The diffs of that node come and go.
        assert!(
            log_bytes <= copy_bytes + 512,
            "{log_bytes} for {copy_bytes}"
        );
        let requests = cold_requests(&flash, &file, &text);
        assert!(requests.iter().all(|it| *it <= 1), "{requests:?}");
    }
}

#[test]
fn a_block_that_fits_the_page_is_stored_whole_in_place_of_a_second_diff() {
    let (flash, volume, file) = new_file();
    let mut rng = Rng::with_seed(0);
    let mut text = Texture::Text.bytes(&mut rng, 8 * BLOCK_SIZE);
    sync_range(&volume, &file, &text, 0..text.len());
    for at in [100, 2000] {
        let before = flash.traffic().bytes_written;
        for at in (at..text.len()).step_by(BLOCK_SIZE) {
            rng.fill(&mut text[at..at + 16]);
            sync_range(&volume, &file, &text, at..at + 16);
        }
        assert_eq!(flash.traffic().bytes_written - before, 8 * PAGE_SIZE as u64);
        // The next pieces lie too far from these to be read with them.
        let spacer = create(&volume, &at.to_string()).unwrap();
        write_noise(&volume, &spacer, 0, 0..256).unwrap();
        volume.sync().unwrap();
    }
    let requests = cold_requests(&flash, &file, &text);
    assert!(requests.iter().all(|it| *it <= 1), "{requests:?}");
}

#[test]
fn a_journal_that_is_written_over_is_hardly_read_back() {
    const COMMIT: usize = 5 * (BLOCK_SIZE + 24);
    const COMMITS: usize = 100;
    let (flash, volume, file) = new_file();
    let mut rng = Rng::with_seed(0);
    let mut journal = Texture::Text.bytes(&mut rng, COMMITS * COMMIT);
    volume.write_at(&file, 0, &journal).unwrap();
    volume.sync().unwrap();
    let mut pass = || {
        let before = flash.traffic().reads;
        for at in (0..journal.len()).step_by(COMMIT) {
            Texture::Text.paint(&mut rng, &mut journal[at..at + COMMIT]);
            sync_range(&volume, &file, &journal, at..at + COMMIT);
        }
        flash.traffic().reads - before
    };
    let reads = [pass(), pass()];
    assert!(reads[0] > 0 && reads[0] + reads[1] < 20, "{reads:?}");
    cold_requests(&flash, &file, &journal);
}

#[test]
fn what_compresses_is_still_found_after_a_long_stretch_of_noise() {
    const NOISE: u64 = 256;
    const BLOCKS: usize = 512;
    let mut rng = Rng::with_seed(0);
    let text = Texture::Text.bytes(&mut rng, BLOCKS * BLOCK_SIZE);
    let seven_bits: Vec<u8> = text.iter().map(|_| rng.u8(..128)).collect();
    // Text is seen at once, and what saves little within 64 blocks and the rest of their batch.
    for (contents, late_blocks) in [(text, 0), (seven_bits, 96)] {
        let (_, volume, file) = new_file();
        let alone = create(&volume, "alone").unwrap();
        write_noise(&volume, &file, 0, 0..NOISE).unwrap();
        let cost = |file: &FileHandle, offset| {
            let before = stored(&volume);
            volume.write_at(file, offset, &contents).unwrap();
            stored(&volume) - before
        };
        let (after_noise, alone) = (cost(&file, NOISE * BLOCK), cost(&alone, 0));
        assert!(alone < contents.len() as u64 * 15 / 16);
        let allowed = alone + alone / 100 + late_blocks * BLOCK / 8;
        assert!(after_noise <= allowed, "{after_noise} for {alone}");
    }
}
