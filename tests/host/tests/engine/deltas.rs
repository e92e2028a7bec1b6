// SPDX-License-Identifier: GPL-2.0

//! Deltas: what they save, whom they depend on, and that their sources are kept and then freed.

use crate::support::{create, delete, fill, open, settle, write_noise};
use fastrand::Rng;
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::fragment::FragmentKey;
use ssdfs_core::format::inode::{flags, Ino};
use ssdfs_core::format::piece::Class;
use ssdfs_core::format::{Codec, Segment, BLOCK_SIZE};
use ssdfs_core::offline::{Delta, Inspector, DELTAS, DELTA_FORM};
use ssdfs_core::{Attributes, Defrag, FileBlock, FileHandle, Options, Policy, View, Volume};
use ssdfs_tests::content::Texture;
use ssdfs_tests::observe::{count_links, read_all};
use ssdfs_tests::op::defrag;
use ssdfs_tests::rig::{fresh_volume_with, fsck, START};
use ssdfs_tests::{for_seeds, Flash, Shape, KIB, MIB};

fn volume() -> (Flash, Volume) {
    fresh_volume_with(Shape::plain(64 * MIB), DELTAS, Options::default())
}

fn used_bytes(volume: &Volume) -> u64 {
    settle(volume);
    Inspector(volume).summary().ledger.bytes
}

/// Whether any row of a file's block is left, once all deferred work is done.
fn holds_data(volume: &Volume) -> bool {
    settle(volume);
    let inspector = Inspector(volume);
    let segments = (0..=inspector.summary().next_block.segment().0).map(Segment);
    let mut rows = segments.flat_map(|it| inspector.rows(FragmentKey::leaf(it)).unwrap());
    rows.any(|row| row.form.class != Class::Node) || count_links(volume) > 0
}

/// A file that a service saves anew, with a few values changed and so all offsets.
struct State {
    rng: Rng,
    entries: Vec<Vec<u8>>,
    texture: Texture,
}

impl State {
    fn new(texture: Texture) -> Self {
        let mut rng = Rng::with_seed(1);
        let entries = (0..1000).map(|_| texture.bytes(&mut rng, 200)).collect();
        Self {
            rng,
            entries,
            texture,
        }
    }

    fn next(&mut self) -> Vec<u8> {
        for _ in 0..20 {
            let (nth, len) = (self.rng.usize(..1000), self.rng.usize(12..24));
            let value = self.texture.bytes(&mut self.rng, len);
            self.entries[nth].splice(180.., value);
        }
        self.entries.concat()
    }

    /// Saves it as `name`, and then deletes the file `old`.
    fn save(&mut self, volume: &Volume, name: &str, old: Option<&str>) -> (Ino, Vec<u8>) {
        let (file, bytes) = (create(volume, name).unwrap(), self.next());
        volume.write_at(&file, 0, &bytes).unwrap();
        old.into_iter().for_each(|old| delete(volume, old).unwrap());
        while volume.cleanup_step().unwrap() {}
        volume.sync().unwrap();
        (file.ino(), bytes)
    }

    /// Saves it `count` times, and leaves the last as `count`.
    fn keep_saving(&mut self, volume: &Volume, count: u32) -> (Ino, Vec<u8>) {
        let first = self.save(volume, "0", None);
        (1..=count).fold(first, |_, nth| {
            self.save(volume, &nth.to_string(), Some(&(nth - 1).to_string()))
        })
    }
}

#[test]
fn saving_a_file_anew_costs_its_changes() {
    for texture in [Texture::Noise, Texture::Text] {
        let [with, without] = [DELTAS, Features::default()].map(|features| {
            let (flash, volume) =
                fresh_volume_with(Shape::plain(64 * MIB), features, Options::default());
            let before = flash.traffic().bytes_written;
            let (ino, bytes) = State::new(texture).keep_saving(&volume, 100);
            let (_, recovered) = open(flash.cut());
            assert!(read_all(&recovered, View::LIVE, ino) == bytes);
            fsck(&recovered);
            flash.traffic().bytes_written - before
        });
        assert!(with * 2 < without, "{texture:?}: {with} of {without}");
    }
}

#[test]
fn many_saves_hold_little_and_deleting_frees_it_all() {
    let (flash, volume) = volume();
    let empty = used_bytes(&volume);
    let (ino, bytes) = State::new(Texture::Noise).keep_saving(&volume, 2000);
    let held = used_bytes(&volume) - empty;
    assert!(held < 3 * bytes.len() as u64, "{held}");
    assert!(count_links(&volume) > 0);
    assert!(read_all(&open(flash.cut()).1, View::LIVE, ino) == bytes);
    delete(&volume, "2000").unwrap();
    assert!(!holds_data(&volume));
    fsck(&volume);
}

#[test]
fn a_log_of_whole_pages_costs_what_changed_in_them() {
    for page_size in [1024, 4096, 16384] {
        let (flash, volume) = volume();
        let (mut rng, log) = (Rng::with_seed(2), create(&volume, "log").unwrap());
        let mut pages = [(); 4].map(|()| Texture::Noise.bytes(&mut rng, page_size));
        let (before, mut bytes) = (flash.traffic().bytes_written, Vec::new());
        for _ in 0..40 {
            let start = bytes.len();
            for nth in 0..64 * KIB as usize / page_size {
                let (page, at) = (&mut pages[nth % 4], rng.usize(..page_size - 8));
                rng.fill(&mut page[at..at + 8]);
                bytes.extend(Texture::Noise.bytes(&mut rng, 24).iter().chain(&*page));
            }
            volume
                .write_at(&log, start as u64, &bytes[start..])
                .unwrap();
            volume.sync().unwrap();
        }
        let written = flash.traffic().bytes_written - before;
        assert!(written * 2 < bytes.len() as u64, "{page_size}: {written}");
        assert!(read_all(&open(flash.cut()).1, View::LIVE, log.ino()) == bytes);
    }
}

/// Whether a changed copy of a file has deltas, after `prepare` has had its way with the empty copy.
fn copy_has_deltas(volume: &Volume, prepare: impl Fn(&FileHandle)) -> bool {
    let mut state = State::new(Texture::Noise);
    state.save(volume, "original", None);
    let (copy, bytes) = (create(volume, "copy").unwrap(), state.next());
    prepare(&copy);
    volume.write_at(&copy, 0, &bytes).unwrap();
    volume.sync().unwrap();
    assert!(read_all(volume, View::LIVE, copy.ino()) == bytes);
    count_links(volume) > 0
}

#[test]
fn each_switch_turns_them_off_and_they_stay_within_one_owner() {
    let with = |attributes: Attributes| {
        let (_, volume) = volume();
        copy_has_deltas(&volume, |file| {
            volume.set_attributes(file.ino(), &attributes).unwrap();
        })
    };
    let usual = Attributes::default();
    assert!(with(usual));
    assert!(!with(Attributes {
        uid: Some(1),
        ..usual
    }));
    assert!(!with(Attributes {
        flags: Some(flags::NO_COMPRESS),
        ..usual
    }));

    let (_, off) = volume();
    off.admin().set_policy(Policy {
        makes_deltas: false,
        ..Policy::default()
    });
    assert!(!copy_has_deltas(&off, |_| {}));
    let (_, plain) = volume();
    plain.admin().set_options(Options {
        codec: Codec::None,
        ..Options::default()
    });
    assert!(!copy_has_deltas(&plain, |_| {}));
    let (_, reserved) = volume();
    assert!(!copy_has_deltas(&reserved, |file| {
        reserved
            .preallocate(file, FileBlock(0)..FileBlock(64), &usual)
            .unwrap();
    }));
}

#[test]
fn without_diffs_a_block_is_no_source_for_its_own_next_version() {
    for diffs in [true, false] {
        let options = Options {
            diffs,
            ..Options::default()
        };
        let (_, volume) = fresh_volume_with(Shape::plain(64 * MIB), DELTAS, options);
        let file = create(&volume, "file").unwrap();
        let bytes = Texture::Noise.bytes(&mut Rng::with_seed(6), BLOCK_SIZE + 8);
        for shifted in [&bytes[8..], &bytes[..BLOCK_SIZE]] {
            volume.write_at(&file, 0, shifted).unwrap();
            volume.sync().unwrap();
        }
        assert_eq!(count_links(&volume), usize::from(diffs));
    }
}

#[test]
fn sources_outlive_their_file_its_snapshot_and_migration() {
    let (flash, volume) = volume();
    let (admin, mut state) = (volume.admin(), State::new(Texture::Text));
    state.save(&volume, "first", None);
    admin.create_snapshot(b"early", START).unwrap();
    let (second, second_bytes) = state.save(&volume, "second", Some("first"));
    admin.create_snapshot(b"late", START).unwrap();
    admin.delete_snapshot(b"early").unwrap();
    state.save(&volume, "third", Some("second"));
    for salt in 0..2 {
        fill(&volume, &create(&volume, "filler").unwrap(), salt);
        delete(&volume, "filler").unwrap();
    }
    admin.roll_back(b"late").unwrap();
    settle(&volume);
    let (_, recovered) = open(flash.cut());
    assert!(count_links(&recovered) > 0);
    assert!(read_all(&recovered, View::LIVE, second) == second_bytes);
    fsck(&recovered);
    admin.delete_snapshot(b"late").unwrap();
    delete(&volume, "second").unwrap();
    assert!(!holds_data(&volume));
}

#[test]
fn a_block_whose_every_version_is_a_source_keeps_a_bounded_number() {
    let ((_, volume), mut rng) = (volume(), Rng::with_seed(3));
    let [scratch, log] = ["scratch", "log"].map(|name| create(&volume, name).unwrap());
    let mut bytes = Vec::new();
    for nth in 0..300 {
        let block = Texture::Noise.bytes(&mut rng, BLOCK_SIZE);
        volume.write_at(&scratch, 0, &block).unwrap();
        volume.commit().unwrap();
        let log = FileHandle::new(log.ino()).unwrap();
        volume
            .write_at(&log, nth * BLOCK_SIZE as u64, &block)
            .unwrap();
        volume.commit().unwrap();
        bytes.extend(block);
    }
    assert!((32..=64).contains(&count_links(&volume)));
    assert!(read_all(&volume, View::LIVE, log.ino()) == bytes);
    fsck(&volume);
}

#[test]
fn deleting_more_deltas_than_a_commit_can_unlink_leaves_the_rest_to_a_sweep() {
    let (flash, volume) = volume();
    let mut state = State::new(Texture::Noise);
    let file = create(&volume, "history").unwrap();
    for nth in 0..100 {
        volume
            .write_at(&file, nth * 256 * KIB, &state.next())
            .unwrap();
    }
    delete(&volume, "history").unwrap();
    volume.commit().unwrap();
    while volume.invalidation_step().unwrap() {}
    volume.sync().unwrap();
    let (_, recovered) = open(flash.cut());
    assert!(Inspector(&recovered).summary().sweep.is_some() && count_links(&recovered) > 0);
    fsck(&recovered);
    recovered.make_writable(true).unwrap();
    assert!(!holds_data(&recovered));
}

#[test]
fn a_writer_waits_for_the_sources_that_a_deletion_has_left_to_a_sweep() {
    let ((_, volume), mut state) = (volume(), State::new(Texture::Noise));
    let history = create(&volume, "history").unwrap();
    for nth in 0..100 {
        volume
            .write_at(&history, nth * 256 * KIB, &state.next())
            .unwrap();
    }
    let held = used_bytes(&volume);
    fill(&volume, &create(&volume, "filler").unwrap(), 0);
    let file = FileHandle::new(history.ino()).unwrap();
    volume.truncate(&file, 0, &Attributes::default()).unwrap();
    write_noise(&volume, &file, 1, 0..held * 3 / 4 / BLOCK_SIZE as u64).unwrap();
}

#[test]
fn pre_allocated_blocks_are_no_sources_even_if_they_were_drafts() {
    let ((_, volume), mut rng) = (volume(), Rng::with_seed(4));
    let [file, copy] = ["file", "copy"].map(|name| create(&volume, name).unwrap());
    let block = Texture::Noise.bytes(&mut rng, BLOCK_SIZE + 8);
    volume.write_at(&file, 0, &block[..BLOCK_SIZE]).unwrap();
    volume
        .write_at(&file, BLOCK_SIZE as u64, &block[8..])
        .unwrap();
    let both = FileBlock(0)..FileBlock(2);
    volume
        .preallocate(&file, both, &Attributes::default())
        .unwrap();
    volume.sync().unwrap();
    volume.write_at(&copy, 0, &block[8..]).unwrap();
    volume.sync().unwrap();
    let ties = Inspector(&volume).ties(Segment(0)).unwrap();
    let last = Inspector(&volume).summary().clock;
    let links = ties.iter().filter(|tie| tie.source().is_some());
    assert_eq!(links.filter(|tie| tie.version == last).count(), 0);
}

#[test]
fn a_delta_can_be_deleted_although_the_fragment_of_its_source_is_damaged() {
    let (flash, volume) = volume();
    let bytes = Texture::Noise.bytes(&mut Rng::with_seed(5), 4 * MIB as usize);
    for (name, skipped) in [("source", 0), ("delta", 8)] {
        let file = create(&volume, name).unwrap();
        volume.write_at(&file, 0, &bytes[skipped..]).unwrap();
        volume.sync().unwrap();
    }
    volume.close().unwrap();
    let (inspector, mut image) = (Inspector(&volume), flash.cut());
    let is_pinned = |it: &u64| {
        let ties = inspector.ties(Segment(*it)).unwrap();
        let rows = inspector.rows(FragmentKey::leaf(Segment(*it))).unwrap();
        let is_data = rows.iter().all(|row| row.form.class == Class::Data);
        is_data && !ties.is_empty() && ties.iter().all(|tie| tie.source().is_none())
    };
    let (parent, slot) = FragmentKey::leaf(Segment((0..16).find(is_pinned).unwrap())).parent();
    let rows = inspector.rows(parent).unwrap();
    let address = rows.iter().find(|row| row.slot == slot).unwrap().address;
    let peb = inspector.resolve(address.place).unwrap();
    image.flip(
        volume.admin().geometry().offset(peb) + u64::from(address.offset),
        1,
    );

    let (flash, damaged) = open(image);
    damaged.make_writable(true).unwrap();
    delete(&damaged, "delta").unwrap();
    damaged.reclaim_space().unwrap();
    damaged.sync().unwrap();
    let (_, recovered) = open(flash.cut());
    assert!(recovered.lookup(View::LIVE, Ino::ROOT, b"delta").is_err());
}

#[test]
fn defrag_stores_deltas_whole_and_does_not_store_their_sources_twice() {
    let ((_, volume), mut state) = (volume(), State::new(Texture::Text));
    let [(original, _), (copy, bytes)] = ["a", "b"].map(|name| state.save(&volume, name, None));
    let rewrite = |ino, level| {
        let request = Defrag::from_ioctl(0, level).unwrap();
        defrag(&volume, &FileHandle::new(ino).unwrap(), request).unwrap()
    };
    let (before, sources) = (used_bytes(&volume), rewrite(original, 9));
    assert!(
        sources.rewritten < sources.blocks / 4 && sources.in_snapshots == 0,
        "{sources:?}"
    );
    assert!(used_bytes(&volume) <= before + before / 4);
    assert!(rewrite(copy, 0).rewritten > 0);
    rewrite(original, 0);
    settle(&volume);
    assert_eq!(count_links(&volume), 0);
    assert!(read_all(&volume, View::LIVE, copy) == bytes);
    fsck(&volume);
}

#[test]
fn a_piece_of_any_bytes_decodes_or_is_refused() {
    for_seeds(0..2000, |rng| {
        let len = rng.usize(..40);
        let mut piece = Texture::Noise.bytes(rng, len);
        piece.iter_mut().take(1).for_each(|first| *first |= 0xc0);
        if let Ok(Some(delta)) = Delta::decode(DELTA_FORM, &piece) {
            assert_eq!(delta.sources.len(), usize::from(piece[0] & 7) + 1);
        }
    });
}
