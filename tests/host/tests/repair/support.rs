// SPDX-License-Identifier: GPL-2.0

//! Used volumes, and what can be read of them by path.

use fastrand::Rng;
use ssdfs_core::flash::superblock::find_anchor;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::format::Peb;
use ssdfs_core::segment::View;
use ssdfs_core::{Options, Result, Volume};
use ssdfs_tests::model::Node;
use ssdfs_tests::rig::{fsck, START};
use ssdfs_tests::{observe, pick, Flash, Image, Op, Rig, Scenario};
use ssdfs_common::progress::Progress;
use ssdfs_common::text::escape;
use std::collections::BTreeMap;

/// Each inode that can be read, by path.
pub type Listing = BTreeMap<String, Node>;

/// A volume after random operations, of those that `allows`, and a sync.
pub fn used(rng: &mut Rng, allows: fn(&Op) -> bool) -> Rig {
    let (mut rig, mut workload) = pick(rng, &Scenario::ALL).start(rng);
    for _ in 0..rng.u32(100..1200) {
        let op = rig.draw(&mut workload);
        if allows(&op) {
            // The rig has checked that any refusal is right.
            let _ = rig.apply(&op);
        }
    }
    rig.volume.store().sync().unwrap();
    rig
}

pub fn open(image: Image) -> Result<Volume> {
    Volume::open(Flash::new(image, 0).device(), Options::default())
}

pub fn listing(volume: &Volume, view: View) -> Listing {
    let mut listing = Listing::new();
    let mut pending = vec![(String::new(), Ino::ROOT)];
    while let Some((path, ino)) = pending.pop() {
        if let Ok(node) = observe::node(volume, view, ino, None) {
            let entries = node.entries.iter();
            pending
                .extend(entries.map(|(name, ino)| (format!("{path}/{}", escape(&name.0)), *ino)));
            listing.insert(path, node);
        }
    }
    listing
}

/// The live volume, and then each snapshot.
pub fn listings(volume: &Volume) -> Vec<Listing> {
    let snapshots = volume.store().snapshots().unwrap();
    let views = [View::LIVE]
        .into_iter()
        .chain(snapshots.iter().map(|it| View(it.id)));
    views.map(|view| listing(volume, view)).collect()
}

pub fn repair(flash: &Flash) -> Result<Vec<String>> {
    ssdfs_common::repair::repair(flash.device(), START, &Progress::default())
}

/// Repairs `image`, and returns the volume, which has to be clean, and what was done.
pub fn repaired(image: Image) -> Result<(Volume, Vec<String>)> {
    let flash = Flash::new(image, 0);
    let actions = repair(&flash)?;
    let volume = open(flash.cut()).expect("a mount after a repair");
    fsck(&volume);
    Ok((volume, actions))
}

/// Overwrites both anchors and both copies of the superblock segment.
pub fn behead(image: &mut Image, rng: &mut Rng) {
    let (anchor, _) = find_anchor(&*Flash::new(image.clone(), 0).device()).unwrap();
    for peb in anchor.superblock.iter().chain(&[Peb(0), Peb(1)]) {
        image.destroy(*peb, rng);
    }
}

/// Panics unless both have the same files, and says where they differ.
pub fn expect_same(seen: &Listing, expected: &Listing) {
    let path = seen
        .keys()
        .chain(expected.keys())
        .find(|path| seen.get(*path) != expected.get(*path));
    if let Some(path) = path {
        let [seen, expected] = [seen, expected].map(|it| it.get(path).map(|node| node.inode));
        panic!("{path:?} differs: it is {seen:?}, and should be {expected:?}");
    }
}
