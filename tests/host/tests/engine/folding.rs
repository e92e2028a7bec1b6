// SPDX-License-Identifier: GPL-2.0

//! Folding chains of diffs and repacking runs: by migration, and when space is short.

use crate::support::{create, fill, noise, open, write_noise};
use fastrand::Rng;
use ssdfs_core::counters::Counter;
use ssdfs_core::format::fragment::{FragmentKey, Row};
use ssdfs_core::format::inode::Ino;
use ssdfs_core::format::{BlockNo, BLOCK_SIZE};
use ssdfs_core::offline::{slot_rows, Inspector};
use ssdfs_core::{Attributes, Error, FileBlock, FileHandle, Options, View, Volume};
use ssdfs_tests::content::Texture;
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::rig::{fresh_volume, fsck, START};
use ssdfs_tests::scenario::{CARD, SMALLEST};

/// A file, and what it should hold.
pub struct Sample {
    pub file: FileHandle,
    pub bytes: Vec<u8>,
}

impl Sample {
    pub fn new(volume: &Volume, name: &str, texture: Texture, blocks: usize) -> Self {
        let file = create(volume, name).unwrap();
        let bytes = texture.bytes(&mut Rng::with_seed(1), blocks * BLOCK_SIZE);
        volume.write_at(&file, 0, &bytes).unwrap();
        volume.sync().unwrap();
        Self { file, bytes }
    }

    /// Punches 15 of every 16 blocks.
    pub fn perforate(&mut self, volume: &Volume) {
        for (first, run) in (0..)
            .step_by(16)
            .zip(self.bytes.chunks_mut(16 * BLOCK_SIZE))
        {
            let hole = FileBlock(first + 1)..FileBlock(first + 16);
            volume
                .punch(&self.file, hole, &Attributes::default())
                .unwrap();
            run[BLOCK_SIZE..].fill(0);
        }
        volume.reclaim_space().unwrap();
    }

    /// Changes a few bytes at `offset` of every block, in commits too large to store any whole.
    pub fn edit(&mut self, volume: &Volume, offset: usize) {
        for (index, block) in (0..).zip(self.bytes.chunks_mut(BLOCK_SIZE)) {
            block[offset..][..6].copy_from_slice(b"edited");
            volume.write_at(&self.file, index * BLOCK, block).unwrap();
        }
        volume.sync().unwrap();
    }

    pub fn expect(&self, volume: &Volume, view: View) {
        expect_bytes(volume, view, self.file.ino(), &self.bytes);
    }

    /// The rows of its blocks, in all views.
    pub fn rows(&self, volume: &Volume) -> Vec<Row> {
        let (mut rows, mut index) = (Vec::new(), FileBlock(0));
        while let Some(span) = volume
            .next_span(View::LIVE, self.file.ino(), index)
            .unwrap()
        {
            for block in (0..span.len).map(|nth| BlockNo::plus(span.start.unwrap(), nth)) {
                let all = Inspector(volume).rows(FragmentKey::leaf(block.segment()));
                rows.extend_from_slice(slot_rows(&all.unwrap(), block.slot()));
            }
            index = span.index + span.len;
        }
        rows
    }

    pub fn diffs(&self, volume: &Volume) -> usize {
        self.rows(volume)
            .iter()
            .filter(|row| row.form.is_diff())
            .count()
    }
}

pub fn expect_bytes(volume: &Volume, view: View, ino: Ino, bytes: &[u8]) {
    let mut read = vec![0; bytes.len()];
    assert_eq!(volume.read_at(view, ino, 0, &mut read), Ok(bytes.len()));
    assert!(read == bytes, "{ino:?} has the wrong contents");
}

pub fn stored(volume: &Volume) -> u64 {
    Inspector(volume).summary().ledger.bytes
}

/// Writes `sample` among blocks that are then overwritten, so that its erase blocks are worth
/// migrating.
fn among_churn(volume: &Volume, texture: Texture) -> (Sample, FileHandle) {
    let (file, churn) = (
        create(volume, "sample").unwrap(),
        create(volume, "churn").unwrap(),
    );
    let bytes = texture.bytes(&mut Rng::with_seed(1), 512 * BLOCK_SIZE);
    for (nth, part) in (0..).zip(bytes.chunks(16 * BLOCK_SIZE)) {
        volume.write_at(&file, nth * 16 * BLOCK, part).unwrap();
        write_noise(volume, &churn, 0, nth * 16..nth * 16 + 16).unwrap();
        volume.commit().unwrap();
    }
    (Sample { file, bytes }, churn)
}

/// Overwrites `churn` at random, with the volume three quarters full, until much has migrated.
fn age(volume: &Volume, churn: &FileHandle) {
    let (blocks, mut rng) = (
        volume.admin().space().capacity / BLOCK * 3 / 4,
        Rng::with_seed(2),
    );
    write_noise(volume, churn, 1, 0..blocks).unwrap();
    for round in 0..3 * blocks {
        let index = rng.u64(..blocks);
        volume
            .write_at(churn, index * BLOCK, &noise(2 + round, index))
            .unwrap();
    }
    volume.sync().unwrap();
    assert!(volume.admin().counters()[Counter::Copied] > 1000);
}

#[test]
fn migration_folds_chains_and_recovery_finds_them() {
    for texture in [Texture::Text, Texture::Noise] {
        let (flash, volume) = fresh_volume(SMALLEST, Options::default());
        let (mut sample, churn) = among_churn(&volume, texture);
        sample.edit(&volume, 100);
        sample.edit(&volume, 200);
        let before = sample.diffs(&volume);
        assert!(before > 900, "{before} diffs");
        age(&volume, &churn);
        let (_, recovered) = open(flash.cut());
        for volume in [&volume, &recovered] {
            let left = sample.diffs(volume);
            assert!(left < before / 4, "{left} of {before} diffs in {texture:?}");
            sample.expect(volume, View::LIVE);
            fsck(volume);
        }
    }
}

#[test]
fn migration_leaves_what_a_snapshot_sees() {
    let (_flash, volume) = fresh_volume(SMALLEST, Options::default());
    let (mut sample, churn) = among_churn(&volume, Texture::Text);
    sample.edit(&volume, 100);
    volume.truncate(&churn, 0, &Attributes::default()).unwrap();
    volume.reclaim_space().unwrap();
    volume.admin().create_snapshot(b"s", START).unwrap();
    let old = sample.bytes.clone();
    sample.edit(&volume, 200);
    let versions = |rows: Vec<Row>| rows.iter().map(|row| row.version).collect::<Vec<_>>();
    let before = versions(sample.rows(&volume));
    age(&volume, &churn);
    assert_eq!(versions(sample.rows(&volume)), before);
    sample.expect(&volume, View::LIVE);
    let view = volume.admin().open_view(b"s").unwrap();
    expect_bytes(&volume, view, sample.file.ino(), &old);
    fsck(&volume);
}

#[test]
fn a_shortage_repacks_runs_before_it_refuses() {
    let (flash, volume) = fresh_volume(CARD, Options::default());
    let room = fill(&volume, &create(&volume, "filler").unwrap(), 0);
    drop((flash, volume));

    let (flash, volume) = fresh_volume(CARD, Options::default());
    let mut sample = Sample::new(&volume, "text", Texture::Text, 4096);
    let whole = stored(&volume);
    sample.perforate(&volume);
    assert!(stored(&volume) > whole / 3);
    let taken = (room - fill(&volume, &create(&volume, "filler").unwrap(), 0)) * BLOCK;
    assert!(taken < whole / 8, "{taken} of {whole} bytes");
    volume.sync().unwrap();
    for volume in [&volume, &open(flash.cut()).1] {
        sample.expect(volume, View::LIVE);
        fsck(volume);
    }
}

#[test]
fn a_shortage_repacks_what_a_deleted_snapshot_has_held() {
    let (_flash, volume) = fresh_volume(CARD, Options::default());
    let mut sample = Sample::new(&volume, "text", Texture::Text, 4096);
    sample.perforate(&volume);
    let held = stored(&volume);
    volume.admin().create_snapshot(b"s", START).unwrap();
    fill(&volume, &create(&volume, "first").unwrap(), 0);
    assert!(sample.rows(&volume).iter().all(|row| row.form.blocks > 1));
    volume.admin().delete_snapshot(b"s").unwrap();
    let gained = fill(&volume, &create(&volume, "second").unwrap(), 0) * BLOCK;
    assert!(gained > held / 2, "{gained} of {held} bytes");
    sample.expect(&volume, View::LIVE);
    fsck(&volume);
}

#[test]
fn a_full_volume_is_searched_once_and_not_rewritten_for_a_small_gain() {
    let (flash, volume) = fresh_volume(SMALLEST, Options::default());
    let mut sample = Sample::new(&volume, "noise", Texture::Noise, 256);
    sample.edit(&volume, 100);
    let (diffs, filler) = (sample.diffs(&volume), create(&volume, "filler").unwrap());
    let end = FileBlock(fill(&volume, &filler, 0));
    assert_eq!(sample.diffs(&volume), diffs);

    volume.admin().checkpoint().unwrap();
    let refuse = || {
        assert_eq!(
            volume.reserve_block(filler.ino(), end).err(),
            Some(Error::NoSpace)
        )
    };
    let reads = || {
        volume.admin().shrink(usize::MAX / 2);
        let before = flash.traffic().reads;
        refuse();
        flash.traffic().reads - before
    };
    // The file's inode and its extents, and the fragments that lead to them.
    assert!(reads() <= 16);
}
