// SPDX-License-Identifier: GPL-2.0

//! A repair has no key, and keeps what encryption, fs-verity, quotas and case folding store.

use crate::sample::{Sample, FILE};
use crate::support::{behead, expect_all_same, expect_same, listing, listings, open, repaired};
use crate::support::{spoil, used_with};
use ssdfs_common::check::check;
use ssdfs_core::format::inode::{FileType, Ino, Part};
use ssdfs_core::format::piece::Class;
use ssdfs_core::offline::{Inodes, QUOTA_TREE};
use ssdfs_core::{private, Error, Feature, NewInode, QuotaKind, View};
use ssdfs_tests::keys::keyed;
use ssdfs_tests::observe::read_all;
use ssdfs_tests::rig::START;
use ssdfs_tests::{for_seeds, Shape, MIB};

fn sample() -> Sample {
    Sample::with(Shape::plain(32 * MIB), Feature::MASK)
}

#[test]
fn a_used_volume_keeps_every_view() {
    let mut users = [0; Feature::ALL.len()];
    for_seeds(0..16, |rng| {
        let rig = used_with(rng, Feature::MASK, |_| true);
        let (volume, _) = repaired(rig.flash.cut()).unwrap();
        expect_all_same(&listings(&volume), &listings(&rig.volume));
        for (count, feature) in users.iter_mut().zip(Feature::ALL) {
            *count += u32::from(rig.model().live.uses(feature));
        }
    });
    assert!(!users.contains(&0), "{users:?}");
}

#[test]
fn a_used_volume_is_sound_again_after_losing_its_trees_or_its_data() {
    let mut count = 0;
    for_seeds(0..16, |rng| {
        let rig = used_with(rng, Feature::MASK, |_| true);
        rig.volume.close().unwrap();
        let mut image = rig.flash.cut();
        let lost = if rng.bool() { Class::Node } else { Class::Data };
        spoil(&rig.volume, &mut image, false, lost);
        match repaired(image) {
            Ok(_) => count += 1,
            Err(error) => assert_eq!(error, Error::Corrupt("no inode and no data are left")),
        }
    });
    assert!(count >= 12, "{count}");
}

/// `/secret/0123456789abcdef`, which holds `text`.
fn with_secret(text: &[u8]) -> (Sample, Ino, Ino) {
    let sample = sample();
    let (volume, dir) = (
        &sample.volume,
        sample.create(Ino::ROOT, "secret", FileType::Directory),
    );
    volume.encrypt_folder(dir, &[1; 40]).unwrap();
    let new = NewInode {
        xattrs: &[(private::CONTEXT, &[2; 40])],
        ..NewInode::new(FileType::Regular, 0o644, 0, 0)
    };
    let ino = (volume
        .create(dir, b"0123456789abcdef", &new, START)
        .unwrap()
        .inode)
        .ino;
    volume.write_at(&keyed(ino).unwrap(), 0, text).unwrap();
    volume.sync().unwrap();
    (sample, dir, ino)
}

#[test]
fn the_logs_alone_give_encrypted_files_and_their_feature() {
    let text = b"a line of text\n".repeat(5000);
    let (sample, _, ino) = with_secret(&text);
    let mut image = sample.close();
    behead(&mut image, &mut fastrand::Rng::with_seed(0));
    let (volume, _) = repaired(image).unwrap();
    assert!(read_all(&volume, View::LIVE, ino) == text);
    let has = |feature: Feature| feature.is_in(volume.admin().features());
    assert!(has(Feature::Encryption) && has(Feature::Quotas));
}

#[test]
fn a_file_outlives_the_context_of_its_folder() {
    let (sample, dir, ino) = with_secret(b"text");
    let xattrs = dir.key(Part::Xattrs);
    let image = sample.tamper(|txn| txn.put_record(xattrs, None));
    let report = check(&open(image.clone()).unwrap()).to_string();
    assert!(
        report.contains("its encryption context is lost"),
        "{report}"
    );
    let (volume, _) = repaired(image).unwrap();
    assert_eq!(read_all(&volume, View::LIVE, ino), b"text");
    let seen = listing(&volume, View::LIVE);
    let path = seen
        .iter()
        .find(|(_, node)| node.inode.ino == ino)
        .unwrap()
        .0;
    assert!(path.starts_with("/lost+found/"), "{path}");
}

#[test]
fn a_wrong_count_is_named_and_mended_and_the_limits_stay() {
    let (sample, key) = (sample(), QuotaKind::User.key(0));
    (sample
        .volume
        .set_quota(QuotaKind::User, 0, &|it| it.inodes.hard = 77))
    .unwrap();
    let right = sample.volume.quota(View::LIVE, QuotaKind::User, 0).unwrap();
    let (expected, mut wrong) = (sample.listing(), right);
    wrong.space.used += 4096;
    let image = sample.tamper(|txn| {
        let mut accounts = txn.tree(QUOTA_TREE)?;
        accounts.put(txn, key, &wrong.encode()?)?;
        txn.put_tree(QUOTA_TREE, &accounts)
    });
    let report = check(&open(image.clone()).unwrap()).to_string();
    assert!(report.contains("the space of user 0"), "{report}");
    let (volume, _) = repaired(image).unwrap();
    assert_eq!(volume.quota(View::LIVE, QuotaKind::User, 0), Ok(right));
    expect_same(&listing(&volume, View::LIVE), &expected);
}

#[test]
fn a_file_whose_descriptor_is_lost_stays_and_says_so() {
    let sample = sample();
    let expected = sample.listing();
    let image = sample.tamper(|txn| {
        let mut inode = txn.inode(FILE)?;
        inode.flags |= Feature::Verity.flag();
        txn.put_inode(&inode)
    });
    let (volume, actions) = repaired(image).unwrap();
    assert!(actions.iter().any(|it| it.contains("turned fs-verity off")));
    expect_same(&listing(&volume, View::LIVE), &expected);
}
