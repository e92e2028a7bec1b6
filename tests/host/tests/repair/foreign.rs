// SPDX-License-Identifier: GPL-2.0

//! A volume is opened and repaired only on a device that is its own.

use crate::support::{open, repair};
use fastrand::Rng;
use ssdfs_common::progress::Progress;
use ssdfs_common::repair::salvage;
use ssdfs_core::format::anchor::Identity;
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::format::{Peb, PAGE_SIZE};
use ssdfs_core::offline::find_anchor;
use ssdfs_core::{Blueprint, Error, NewInode, Options, View, Volume};
use ssdfs_tests::rig::START;
use ssdfs_tests::{Flash, Image, Shape, KIB, MIB};

/// A closed volume with `/file`, made for a partition at `start`.
fn volume(stride: u64, start: u64) -> Image {
    let shape = Shape {
        peb_size: Some(stride),
        start,
        ..Shape::plain((50 * stride).max(32 * MIB))
    };
    let flash = Flash::new(Image::blank(shape), 0);
    let blueprint = Blueprint {
        geometry: shape.geometry(),
        identity: Identity::new([7; 16], b"").unwrap(),
        features: Default::default(),
        root_owner: (0, 0),
        now: START,
    };
    let volume = Volume::format(flash.device(), &blueprint, Options::default()).unwrap();
    let new = NewInode::new(FileType::Regular, 0o644, 0, 0);
    volume.create(Ino::ROOT, b"file", &new, START).unwrap();
    volume.close().unwrap();
    flash.image()
}

fn page_at(image: &Image, offset: u64) -> [u8; PAGE_SIZE] {
    let mut page = [0; PAGE_SIZE];
    image.read(offset, &mut page);
    page
}

/// Overwrites bytes within one page.
fn put(image: &mut Image, offset: u64, bytes: &[u8]) {
    let skip = offset as usize % PAGE_SIZE;
    let old = page_at(image, offset - skip as u64);
    for (nth, (old, new)) in old[skip..].iter().zip(bytes).enumerate() {
        if old != new {
            image.flip(offset + nth as u64, old ^ new);
        }
    }
}

/// An otherwise blank disk that has the first erase blocks of `inner` at `start`.
fn disk_around(inner: &Image, start: u64) -> Image {
    let geometry = inner.shape().geometry();
    let mut disk = Image::blank(Shape::plain(start + geometry.size()));
    for peb in (0..16).map(Peb) {
        for offset in (geometry.offset(peb)..).step_by(PAGE_SIZE).take(8) {
            put(&mut disk, start + offset, &page_at(inner, offset));
        }
    }
    disk
}

fn has_file(volume: &Volume) -> bool {
    volume.lookup(View::LIVE, Ino::ROOT, b"file").is_ok()
}

/// Neither a mount nor a repair takes `image`. Returns what the mount says.
fn refusal(image: Image) -> Error {
    let flash = Flash::new(image.clone(), 0);
    assert!(repair(&flash).is_err(), "it was repaired");
    assert_eq!(flash.traffic().changes(), 0);
    open(image).err().expect("it opens")
}

#[test]
fn a_volume_further_in_is_not_the_disks() {
    for stride in [128 * KIB, 192 * KIB, MIB] {
        for start in [stride / 2, stride, 2 * stride, 3 * stride] {
            let inner = volume(stride, start);
            assert_eq!(refusal(disk_around(&inner, start)), Error::NotSsdfs);
        }
    }
}

#[test]
fn nor_is_one_that_has_lost_a_spare() {
    let stride = 128 * KIB;
    let inner = volume(stride, 0);
    let (anchor, _) = find_anchor(&*Flash::new(inner.clone(), 0).device()).unwrap();
    for lost in anchor.superblock.iter().chain(&[Peb(1)]) {
        let mut inner = inner.clone();
        inner.destroy(*lost, &mut Rng::with_seed(0));
        assert_eq!(refusal(disk_around(&inner, stride)), Error::NotSsdfs);
    }
}

#[test]
fn the_second_anchor_serves_with_either_copy_of_the_superblock() {
    let image = volume(128 * KIB, 0);
    let (anchor, _) = find_anchor(&*Flash::new(image.clone(), 0).device()).unwrap();
    for lost in anchor.superblock.iter() {
        for fill in [0, 0xff] {
            let mut image = image.clone();
            image.destroy(*lost, &mut Rng::with_seed(0));
            put(&mut image, 0, &[fill; PAGE_SIZE]);
            assert!(has_file(&open(image).unwrap()));
        }
    }
}

#[test]
fn a_later_signature_ends_the_volume_but_not_its_recovery() {
    let signatures: [(bool, u64, &[u8], &str); 10] = [
        (true, 0, b"XFSB", "xfs"),
        (true, 1080, b"\x53\xef", "ext4"),
        (true, 0x1_0040, b"_BHRfS_M", "btrfs"),
        (true, 0, b"LUKS\xba\xbe", "LUKS"),
        (false, 510, b"\x55\xaa", "DOS partition table"),
        (false, 512, b"EFI PART", "GPT"),
        (false, 512, b"LABELONE", "LVM"),
        (false, 0xff6, b"SWAPSPACE2", "swap"),
        (false, 0x1000, b"\xfc\x4e\x2b\xa9", "RAID"),
        (false, 0x4014, b"\0\0\0\x07version", "ZFS"),
    ];
    for (clears_first_page, offset, magic, name) in signatures {
        let mut image = volume(128 * KIB, 0);
        if clears_first_page {
            put(&mut image, 0, &[0; PAGE_SIZE]);
        }
        put(&mut image, offset, magic);
        let error = refusal(image.clone());
        assert!(error.to_string().contains(name), "{name}: {error}");
        let device = Flash::new(image, 0).device();
        let (salvaged, _) = salvage(device, START, &Progress::default()).unwrap();
        assert!(has_file(&salvaged), "{name}");
    }
}

#[test]
fn noise_and_older_signatures_do_not() {
    let mut noise = [0; PAGE_SIZE];
    Rng::with_seed(1).fill(&mut noise);
    for (offset, magic) in [(510, b"\x55\xaa"), (1080, b"\x53\xef"), (1030, b"44")] {
        let mut image = volume(128 * KIB, 0);
        put(&mut image, 0, &noise);
        put(&mut image, offset, magic);
        assert!(has_file(&open(image).unwrap()));
    }
    // An image that was flashed over btrfs, with its holes skipped.
    let mut image = volume(128 * KIB, 0);
    put(&mut image, 0x1_0040, b"_BHRfS_M");
    assert!(has_file(&open(image).unwrap()));
}
