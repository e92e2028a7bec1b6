// SPDX-License-Identifier: GPL-2.0

//! Threads that read, write, sync, collect and shrink at once.

use crate::support::{create, delete, expect_noise, noise, open, write_noise};
use fastrand::Rng;
use ssdfs_core::counters::Counter;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::format::{Segment, BLOCK_SIZE};
use ssdfs_core::{Attributes, Error, FileBlock, FileHandle, Options, View, Volume};
use ssdfs_tests::content::is_zeros;
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::rig::{fresh_volume, fsck, START};
use ssdfs_tests::scenario::{CRAMPED, SMALLEST};
use ssdfs_tests::{one_in, Shape, MIB};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

type Job<'a> = &'a (dyn Fn(&mut Rng) + Sync);

/// Runs each of `jobs` once, and repeats each of `others` meanwhile, all on threads of their own.
fn race(jobs: &[Job<'_>], others: &[Job<'_>]) {
    /// Counts a job as done even if it panics.
    struct Running<'a>(&'a AtomicUsize);
    impl Drop for Running<'_> {
        fn drop(&mut self) {
            self.0.fetch_sub(1, SeqCst);
        }
    }
    let running = &AtomicUsize::new(jobs.len());
    thread::scope(|scope| {
        for (job, seed) in jobs.iter().zip(0..) {
            scope.spawn(move || {
                let _running = Running(running);
                job(&mut Rng::with_seed(seed));
            });
        }
        for (other, seed) in others.iter().zip(100..) {
            scope.spawn(move || {
                let mut rng = Rng::with_seed(seed);
                while running.load(SeqCst) > 0 {
                    other(&mut rng);
                    thread::sleep(Duration::from_micros(50));
                }
            });
        }
    });
}

/// What the kernel's own threads do.
fn upkeep(volume: &Volume, rng: &mut Rng) {
    match rng.u8(..8) {
        0 => volume.sync().unwrap(),
        1 => _ = volume.admin().shrink(rng.usize(..100)),
        _ => _ = volume.background_step(rng.bool()).unwrap(),
    }
}

/// A block that says which version it is. Most versions are a small diff from the one before.
fn versioned(index: u64, version: u64) -> Vec<u8> {
    let mut block = noise(version / 4, index);
    block[..8].copy_from_slice(&version.to_le_bytes());
    block
}

/// A file whose blocks are each at a known version, or the next while that is being written.
struct Versioned<'a> {
    volume: &'a Volume,
    file: FileHandle,
    versions: Vec<AtomicU64>,
}

impl<'a> Versioned<'a> {
    fn new(volume: &'a Volume, name: &str, blocks: u64) -> Self {
        let file = create(volume, name).unwrap();
        (0..blocks).for_each(|at| {
            volume
                .write_at(&file, at * BLOCK, &versioned(at, 0))
                .unwrap()
        });
        Self {
            volume,
            file,
            versions: (0..blocks).map(|_| AtomicU64::new(0)).collect(),
        }
    }

    fn update(&self, rng: &mut Rng) {
        let index = ssdfs_tests::up_to(rng, self.versions.len() as u64 - 1);
        let version = &self.versions[index as usize];
        let block = versioned(index, version.load(SeqCst) + 1);
        self.volume
            .write_at(&self.file, index * BLOCK, &block)
            .unwrap();
        version.fetch_add(1, SeqCst);
    }

    fn versions(&self) -> Vec<u64> {
        self.versions
            .iter()
            .map(|version| version.load(SeqCst))
            .collect()
    }

    /// Reads some blocks of `volume`, which have to be no older than `oldest`.
    fn check(&self, volume: &Volume, view: View, oldest: &[u64], start: usize, count: usize) {
        let mut bytes = vec![0; count.min(oldest.len() - start) * BLOCK_SIZE];
        volume
            .read_at(view, self.file.ino(), start as u64 * BLOCK, &mut bytes)
            .unwrap();
        for (block, index) in bytes.chunks(BLOCK_SIZE).zip(start..) {
            let version = u64::from_le_bytes(block[..8].try_into().unwrap());
            let possible = oldest[index]..=self.versions[index].load(SeqCst) + 1;
            assert!(
                possible.contains(&version),
                "block {index} is at {version}, not {possible:?}"
            );
            assert!(
                block == versioned(index as u64, version),
                "block {index} is garbled"
            );
        }
    }

    fn check_some(&self, rng: &mut Rng) {
        let start = ssdfs_tests::up_to(rng, self.versions.len() as u64 - 1) as usize;
        self.check(
            self.volume,
            View::LIVE,
            &self.versions(),
            start,
            rng.usize(1..16),
        );
    }
}

fn tight_caches() -> Options {
    Options {
        cache_blocks: 32,
        cache_fragments: 4,
        ..Options::default()
    }
}

fn readers_race_with_migration(shape: Shape, updates: u32) {
    let (flash, volume) = fresh_volume(shape, tight_caches());
    let blocks = volume.usage(View::LIVE).unwrap().free_blocks * 45 / 100;
    let files = &["a", "b"].map(|name| Versioned::new(&volume, name, blocks));
    flash.slow_down_reads();
    let write = |nth: usize, rng: &mut Rng| {
        for _ in 0..updates {
            files[nth].update(rng);
            if one_in(rng, 8) {
                volume.sync().unwrap();
            }
        }
    };
    let read = |rng: &mut Rng| files[rng.usize(..2)].check_some(rng);
    let cut = |rng: &mut Rng| {
        let (file, start) = (&files[rng.usize(..2)], rng.usize(..64));
        let synced = file.versions();
        volume.sync().unwrap();
        file.check(&open(flash.cut()).1, View::LIVE, &synced, start, 64);
        thread::sleep(Duration::from_millis(10));
    };
    race(
        &[&|rng| write(0, rng), &|rng| write(1, rng)],
        &[&read, &read, &cut, &|rng| upkeep(&volume, rng)],
    );

    assert!(
        volume.admin().counters()[Counter::Copied] > 0,
        "nothing migrated"
    );
    volume.sync().unwrap();
    let (_, recovered) = open(flash.cut());
    for file in files {
        file.check(&recovered, View::LIVE, &file.versions(), 0, usize::MAX);
    }
    fsck(&recovered);
    assert_eq!(flash.reports(), [""; 0]);
}

#[test]
fn readers_race_with_writers_migration_and_zone_resets() {
    readers_race_with_migration(CRAMPED, 3000);
}

#[test]
fn readers_race_with_writers_migration_and_discards() {
    readers_race_with_migration(SMALLEST, 5000);
}

#[test]
fn readers_race_with_truncation_deletion_and_snapshots() {
    const BLOCKS: u64 = 24;
    let (flash, volume) = fresh_volume(SMALLEST, tight_caches());
    let (cut_short, frozen) = (
        create(&volume, "cut").unwrap(),
        Versioned::new(&volume, "frozen", 64),
    );
    flash.slow_down_reads();
    let truncate = |rng: &mut Rng| {
        for _ in 0..400 {
            write_noise(&volume, &cut_short, 0, 0..BLOCKS).unwrap();
            volume
                .truncate(
                    &cut_short,
                    rng.u64(..BLOCKS) * BLOCK,
                    &Attributes::default(),
                )
                .unwrap();
        }
    };
    let read_cut = |_: &mut Rng| {
        let read = volume.read_blocks(
            View::LIVE,
            cut_short.ino(),
            FileBlock(0)..FileBlock(BLOCKS),
            &mut |FileBlock(index), bytes| {
                assert!(
                    is_zeros(bytes) || *bytes == noise(0, index)[..bytes.len()],
                    "block {index}"
                );
            },
        );
        read.unwrap();
    };
    let churn = |rng: &mut Rng| {
        for nth in 0..1500 {
            write_noise(
                &volume,
                &create(&volume, &nth.to_string()).unwrap(),
                0,
                0..2,
            )
            .unwrap();
            if nth >= 200 {
                delete(&volume, &(nth - 200).to_string()).unwrap();
            }
            frozen.update(rng);
        }
    };
    let list = |rng: &mut Rng| {
        for entry in volume
            .list(View::LIVE, Ino::ROOT, rng.u64(..1 << 62))
            .unwrap()
            .iter()
            .take(8)
        {
            let found = volume
                .lookup(View::LIVE, Ino::ROOT, &entry.name)
                .map(|inode| inode.ino);
            assert!(
                found == Ok(entry.ino) || found == Err(Error::NotFound),
                "{found:?}"
            );
        }
    };
    let snapshot = |_: &mut Rng| {
        let (admin, oldest) = (volume.admin(), frozen.versions());
        admin.create_snapshot(b"now", START).unwrap();
        let view = admin.open_view(b"now").unwrap();
        let contents = || {
            let mut bytes = vec![0; 64 * BLOCK_SIZE];
            volume
                .read_at(view, frozen.file.ino(), 0, &mut bytes)
                .map(|_| bytes)
                .unwrap()
        };
        let first = contents();
        frozen.check(&volume, view, &oldest, 0, 64);
        assert!(contents() == first, "a snapshot has changed");
        admin.delete_snapshot(b"now").unwrap();
    };
    race(
        &[&truncate, &churn],
        &[&read_cut, &list, &snapshot, &|rng| upkeep(&volume, rng)],
    );

    volume.sync().unwrap();
    let (_, recovered) = open(flash.cut());
    expect_noise(
        &recovered,
        recovered
            .lookup(View::LIVE, Ino::ROOT, b"1499")
            .unwrap()
            .ino,
        0..2,
        |_| 0,
    );
    fsck(&recovered);
    assert_eq!(flash.reports(), [""; 0]);
}

#[test]
fn writers_that_compete_for_the_last_space_get_it_or_no_space() {
    let (flash, volume) = fresh_volume(CRAMPED, Options::default());
    let empty = volume.usage(View::LIVE).unwrap().free_blocks;
    let names = AtomicU64::new(0);
    let hog = |_: &mut Rng| {
        for _ in 0..15 {
            let name = names.fetch_add(1, SeqCst).to_string();
            let Ok(file) = create(&volume, &name).inspect_err(|it| assert_eq!(*it, Error::NoSpace))
            else {
                continue;
            };
            let blocks = crate::support::fill(&volume, &file, 0);
            expect_noise(&volume, file.ino(), 0..blocks, |_| 0);
            delete(&volume, &name).unwrap();
        }
    };
    race(&[&hog, &hog, &hog], &[&|rng| upkeep(&volume, rng)]);
    crate::support::settle(&volume);
    assert_eq!(volume.usage(View::LIVE).unwrap().free_blocks, empty);
    fsck(&open(flash.cut()).1);
}

/// A checkpoint points the offset table at fragments before their log is written.
#[test]
fn a_scrub_beside_checkpoints_finds_no_damage() {
    let (_, volume) = fresh_volume(SMALLEST, Options::default());
    let file = Versioned::new(&volume, "file", 300);
    let checkpoints = |rng: &mut Rng| {
        for _ in 0..1000 {
            file.update(rng);
            volume.admin().checkpoint().unwrap();
        }
    };
    let scrub = |_: &mut Rng| {
        let found = volume.admin().scrub_step(Segment(0)).unwrap();
        assert_eq!(found.map(|it| it.damaged), Some(0));
    };
    race(&[&checkpoints], &[&scrub, &scrub]);
}

#[test]
fn a_shrink_that_is_refused_takes_no_room_from_writers() {
    let (_, volume) = fresh_volume(Shape::plain(64 * MIB), Options::default());
    write_noise(&volume, &create(&volume, "file").unwrap(), 0, 0..8000).unwrap();
    let capacity = volume.admin().space().capacity;
    let shrink = |_: &mut Rng| {
        for _ in 0..20_000 {
            assert_eq!(volume.admin().resize(32 * MIB), Err(Error::NoSpace));
        }
    };
    let watch = |_: &mut Rng| assert_eq!(volume.admin().space().capacity, capacity);
    race(&[&shrink], &[&watch]);
}
