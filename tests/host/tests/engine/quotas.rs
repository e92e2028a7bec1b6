// SPDX-License-Identifier: GPL-2.0

//! Whom quotas and the reserve for root refuse, and when. The crash tester checks the counts.

use crate::support::{fill, open, write_noise};
use ssdfs_common::features::set_reserve;
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::platform::as_user;
use ssdfs_core::{Account, Attributes, Device, Error, Feature, FileBlock, FileHandle, NewInode};
use ssdfs_core::{Options, Policy, QuotaKind, RenameMode, Result, RootReserve, View, Volume};
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::rig::{fresh_volume_with, fsck, START};
use ssdfs_tests::{Flash, Shape, MIB};
use QuotaKind::{Group, Project, User};

const USER: u32 = 1000;

fn volume_with(features: Features) -> (Flash, Volume) {
    let (flash, volume) = fresh_volume_with(Shape::plain(32 * MIB), features, Options::default());
    volume.admin().set_policy(Policy {
        quota_limits: [true; 3],
        ..Policy::default()
    });
    (flash, volume)
}

fn make(volume: &Volume, dir: Ino, name: &str, kind: FileType) -> Result<FileHandle> {
    let new = NewInode::new(kind, 0o755, USER, USER);
    FileHandle::new(volume.create(dir, name.as_bytes(), &new, START)?.inode.ino)
}

fn file(volume: &Volume, name: &str) -> Result<FileHandle> {
    make(volume, Ino::ROOT, name, FileType::Regular)
}

/// The blocks and the inodes of an account.
fn used(volume: &Volume, kind: QuotaKind, id: u32) -> (u64, u64) {
    let Account { space, inodes } = volume.quota(View::LIVE, kind, id).unwrap();
    (space.used / BLOCK, inodes.used)
}

/// Writes a block as the module does: the check, and then the writeback that cannot be refused.
fn write(volume: &Volume, file: &FileHandle, index: u64) -> Result<()> {
    let block = FileBlock(index)..FileBlock(index + 1);
    let owners = volume.check_quota(file.ino(), block, 0)?;
    write_noise(volume, file, 0, index..index + 1).unwrap();
    volume.note_dirty(file.ino(), Some(owners), &|| 0);
    Ok(())
}

#[test]
fn each_kind_of_hard_limit_stops_a_user_exactly_and_does_not_stop_root() {
    for kind in [User, Group, Project] {
        let (_flash, volume) = volume_with(Feature::Quotas.bits());
        let file = file(&volume, "file").unwrap();
        (volume.set_project(file.ino(), USER, &Attributes::default())).unwrap();
        (volume.set_quota(kind, USER, &|it| it.space.hard = 10 * BLOCK)).unwrap();
        as_user(USER, || {
            (0..10).for_each(|index| write(&volume, &file, index).unwrap());
            assert_eq!(write(&volume, &file, 10), Err(Error::OVER_QUOTA));
            write(&volume, &file, 3).expect("an overwrite");
            let more = FileBlock(20)..FileBlock(21);
            let refused = volume.preallocate(&file, more, &Attributes::default());
            assert_eq!(refused.err(), Some(Error::OVER_QUOTA));
        });
        write(&volume, &file, 10).unwrap();
        assert_eq!(used(&volume, kind, USER), (11, 1));
        as_user(USER, || {
            (volume.truncate(&file, 9 * BLOCK, &Attributes::default())).unwrap();
            write(&volume, &file, 9).unwrap();
        });
        volume.sync().unwrap();
        fsck(&volume);
    }
}

#[test]
fn names_cannot_fill_a_volume_past_their_folders_quota() {
    let (_flash, volume) = volume_with(Feature::Quotas.bits());
    let dir = make(&volume, Ino::ROOT, "dir", FileType::Directory)
        .unwrap()
        .ino();
    let ino = file(&volume, "file").unwrap().ino();
    let name = |nth: u32| format!("{nth:0255}").into_bytes();
    let link = |nth| volume.link(dir, &name(nth), ino, START).map(drop);
    let rename = |old, new| {
        volume
            .rename(old, new, RenameMode::Replace, START)
            .map(drop)
    };
    (volume.set_quota(User, USER, &|it| it.space.hard = 2 * BLOCK)).unwrap();
    as_user(USER, || {
        (0..47).for_each(|nth| link(nth).unwrap());
        assert_eq!(link(47), Err(Error::OVER_QUOTA));
        assert_eq!(
            rename((Ino::ROOT, b"file"), (dir, b"file")),
            Err(Error::OVER_QUOTA)
        );
    });
    volume.link(dir, b"root's", ino, START).unwrap();
    assert_eq!(used(&volume, User, USER), (3, 2));
    volume.sync().unwrap();
    fsck(&volume);
    as_user(USER, || {
        rename((dir, b"root's"), (dir, b"renamed")).expect("it adds nothing");
        volume.unlink(dir, b"renamed", START).unwrap();
    });
    assert_eq!(used(&volume, User, USER), (2, 2));
}

#[test]
fn dirty_blocks_of_another_file_hold_the_quota_until_they_are_gone() {
    let (_flash, volume) = volume_with(Feature::Quotas.bits());
    let [dirty, other] = ["dirty", "other"].map(|name| file(&volume, name).unwrap());
    (volume.set_quota(User, USER, &|it| it.space.hard = 10 * BLOCK)).unwrap();
    as_user(USER, || {
        let all = FileBlock(0)..FileBlock(10);
        volume.check_quota(dirty.ino(), all, 0).unwrap();
        write(&volume, &other, 0).unwrap_err();
        volume.note_dirty(dirty.ino(), None, &|| 9);
        write(&volume, &other, 0).unwrap();
    });
}

#[test]
fn a_soft_limit_becomes_hard_when_its_grace_is_over() {
    let (flash, volume) = volume_with(Feature::Quotas.bits());
    (volume.set_quota(User, USER, &|it| it.inodes.soft = 1)).unwrap();
    volume.set_grace(User, &|it| it.inodes = 60).unwrap();
    let deadline = || (volume.quota(View::LIVE, User, USER).unwrap().inodes).deadline;
    flash.set_patient(true);
    as_user(USER, || {
        file(&volume, "within").unwrap();
        assert_eq!(deadline(), 0);
        file(&volume, "beyond").unwrap();
        assert_eq!(deadline(), START.seconds + 60);
        flash.pause(59_000);
        file(&volume, "in time").unwrap();
        flash.pause(1000);
        assert_eq!(file(&volume, "late").err(), Some(Error::OVER_QUOTA));
        for name in ["beyond", "in time"] {
            crate::support::delete(&volume, name).unwrap();
        }
        assert_eq!(deadline(), 0);
        file(&volume, "late").unwrap();
    });
}

#[test]
fn a_file_cannot_be_given_to_an_owner_who_lacks_the_quota() {
    let (_flash, volume) = volume_with(Feature::Quotas.bits());
    let file = file(&volume, "file").unwrap();
    write_noise(&volume, &file, 0, 0..3).unwrap();
    let given = Attributes {
        gid: Some(7),
        ..Attributes::default()
    };
    for (limit, expected) in [(2, Some(Error::OVER_QUOTA)), (3, None)] {
        (volume.set_quota(Group, 7, &|it| it.space.hard = limit * BLOCK)).unwrap();
        let outcome = as_user(USER, || volume.change_owner(file.ino(), &given));
        assert_eq!(outcome.err(), expected);
    }
    let both = [7, USER].map(|id| used(&volume, Group, id));
    assert_eq!(both, [(3, 1), (0, 0)]);
}

#[test]
fn a_used_volume_is_counted_whatever_cut_interrupts_that() {
    let (flash, volume) = volume_with(Features::default());
    for nth in 0..100 {
        write_noise(
            &volume,
            &file(&volume, &nth.to_string()).unwrap(),
            nth,
            0..2,
        )
        .unwrap();
    }
    volume.admin().create_snapshot(b"before", START).unwrap();
    flash.cut_one_in(Some(1));
    (volume.admin().enable_features(Feature::Quotas.bits())).unwrap();
    volume.sync().unwrap();
    let mut with_quotas = 0;
    for image in flash.take_cuts().into_iter().chain([flash.cut()]) {
        let (_flash, volume) = open(image);
        fsck(&volume);
        volume.make_writable(true).unwrap();
        if volume.has_quotas() {
            with_quotas += 1;
            assert_eq!(used(&volume, User, USER), (200, 100));
        }
    }
    assert!(with_quotas > 1);

    crate::support::delete(&volume, "0").unwrap();
    volume.admin().roll_back(b"before").unwrap();
    assert_eq!(used(&volume, User, USER), (200, 100));
}

#[test]
fn the_reserve_is_for_root_and_for_the_user_that_is_named() {
    let (flash, volume) = volume_with(Features::default());
    set_reserve(&volume, RootReserve::parse(b"25").unwrap()).unwrap();
    volume.close().unwrap();
    let (_flash, volume) = open(flash.cut());
    volume.make_writable(true).unwrap();
    let (total, log) = (
        volume.usage(View::LIVE).unwrap().total_blocks,
        file(&volume, "log").unwrap(),
    );
    let written = as_user(USER, || fill(&volume, &log, 0));
    assert!(
        (73..=77).contains(&(100 * written / total)),
        "{written} of {total}"
    );
    as_user(USER, || write_noise(&volume, &log, 1, 0..8)).expect("an overwrite");

    write_noise(&volume, &file(&volume, "root's").unwrap(), 2, 0..64).unwrap();
    volume.admin().set_policy(Policy {
        reserve_user: USER,
        ..Policy::default()
    });
    let more = as_user(USER, || fill(&volume, &file(&volume, "more").unwrap(), 3));
    assert!(100 * (written + more) / total >= 95, "{more} more");
}

#[test]
fn a_reserve_is_a_percentage_up_to_half() {
    for text in ["0", "5", "0.25", "12.50", "50"] {
        assert_eq!(
            RootReserve::parse(text.as_bytes()).unwrap().to_string(),
            text
        );
    }
    for text in ["", ".5", "5.", "50.01", "100", "-1", "1.234", "5%"] {
        RootReserve::parse(text.as_bytes()).expect_err(text);
    }
}
