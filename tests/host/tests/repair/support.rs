// SPDX-License-Identifier: GPL-2.0

//! Used volumes, and what can be read of them by path.

use fastrand::Rng;
use ssdfs_common::progress::Progress;
use ssdfs_common::text::escape;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::format::Peb;
use ssdfs_core::offline::{find_anchor, reads_in_turn};
use ssdfs_core::platform::{Arc, Buffer};
use ssdfs_core::{
    Device, IoResult, Options, PendingReads, PendingWrite, ReadRequest, Result, View, Volume,
};
use ssdfs_tests::model::Node;
use ssdfs_tests::rig::{fsck, START};
use ssdfs_tests::{observe, pick, Flash, Image, Op, Rig, Scenario};
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Mutex;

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
    rig.volume.sync().unwrap();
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
    let snapshots = volume.admin().snapshots().unwrap();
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

/// A device each of whose reads a test can change, or fail.
pub struct Meddler<F> {
    flash: Flash,
    meddle: Mutex<F>,
}

impl<F: FnMut(&Flash, u64, &mut [u8]) -> IoResult<()> + Send + 'static> Meddler<F> {
    /// `meddle` gets the offset and the bytes of each read of `flash`.
    pub fn over(flash: &Flash, meddle: F) -> Arc<dyn Device> {
        Arc::from_std(std::sync::Arc::new(Self {
            flash: flash.clone(),
            meddle: Mutex::new(meddle),
        }))
    }
}

impl<F: FnMut(&Flash, u64, &mut [u8]) -> IoResult<()> + Send> Device for Meddler<F> {
    fn size(&self) -> u64 {
        self.flash.size()
    }

    fn start_reads<'a>(&'a self, requests: &'a [ReadRequest]) -> IoResult<PendingReads<'a>> {
        Ok(reads_in_turn(requests, |offset, pages| {
            let mut buffer = self.flash.read(offset, pages)?;
            self.meddle.lock().unwrap()(&self.flash, offset, &mut buffer).map(|()| buffer)
        }))
    }

    fn start_write(
        &self,
        offset: u64,
        parts: &[Arc<Buffer>],
        stream: u8,
    ) -> IoResult<Arc<dyn PendingWrite>> {
        self.flash.start_write(offset, parts, stream)
    }

    fn flush(&self) -> IoResult<()> {
        self.flash.flush()
    }

    fn erase(&self, offset: u64, len: u64) -> IoResult<()> {
        self.flash.erase(offset, len)
    }

    fn report(&self, _message: fmt::Arguments<'_>) {}
}
