// SPDX-License-Identifier: GPL-2.0

//! Used volumes, and what can be read of them by path.

use fastrand::Rng;
use ssdfs_common::progress::Progress;
use ssdfs_common::text::escape;
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::checkpoint::PebState;
use ssdfs_core::format::inode::{FileType, Ino, Inode};
use ssdfs_core::format::piece::Class;
use ssdfs_core::format::record::Record;
use ssdfs_core::format::{Peb, BLOCK_SIZE, PAGE_SIZE};
use ssdfs_core::offline::{find_anchor, reads_in_turn, Inspector};
use ssdfs_core::platform::{Arc, Buffer};
use ssdfs_core::{
    Device, Feature, IoResult, Layout, Options, PendingReads, PendingWrite, ReadRequest, Result,
    View, Volume,
};
use ssdfs_tests::content::{is_zeros, Data};
use ssdfs_tests::model::Node;
use ssdfs_tests::rig::{fsck, START};
use ssdfs_tests::scenario::{raid, ALIGNED_PARITY};
use ssdfs_tests::workload::{self, Workload};
use ssdfs_tests::{observe, pick, Flash, Image, Op, Rig, Scenario};
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Mutex;

/// Each inode that can be read, by path. A block that cannot is [`unreadable`].
pub type Listing = BTreeMap<String, Node>;

/// A volume after random operations, of those that `allows`, and a sync.
pub fn used(rng: &mut Rng, allows: fn(&Op) -> bool) -> Rig {
    let started = pick(rng, &Scenario::ALL).start(rng);
    exercise(rng, started, allows)
}

/// Any of the layouts that have parity.
pub fn with_parity(rng: &mut Rng) -> Features {
    pick(
        rng,
        &[Layout::PARITY, Layout::PARITY, ALIGNED_PARITY, raid()],
    )
}

/// A new volume with `features`, and a workload for it.
pub fn start(rng: &mut Rng, features: Features, is_card: bool) -> (Rig, Workload) {
    let scenario = pick(rng, &Scenario::ALL);
    let shape = scenario.device(rng, features, is_card);
    let rig = Rig::with_features(shape, features, workload::options(rng));
    let workload = scenario.workload(rng);
    match Feature::Encryption.is_in(features) {
        true => (rig, workload.with_features()),
        false => (rig, workload),
    }
}

/// Like [`used`], with `features`.
pub fn used_with(rng: &mut Rng, features: Features, allows: fn(&Op) -> bool) -> Rig {
    let started = start(rng, features, false);
    exercise(rng, started, allows)
}

fn exercise(
    rng: &mut Rng,
    (mut rig, mut workload): (Rig, Workload),
    allows: fn(&Op) -> bool,
) -> Rig {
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

/// What a [`Listing`] has for a block that gives an error.
pub fn unreadable() -> Data {
    Data::padded(b"a block that cannot be read")
}

/// An inode of which some blocks or values cannot be read. Such values are left out.
fn remains(volume: &Volume, view: View, ino: Ino) -> Result<Node> {
    let inode = Inode {
        blocks: 0,
        spare: Default::default(),
        ..volume.inode(view, ino)?
    };
    let (entries, xattrs, blocks) = Default::default();
    let mut node = Node {
        inode,
        entries,
        xattrs,
        blocks,
    };
    for name in volume.list_xattrs(view, ino)?.split(|byte| *byte == 0) {
        if let Ok(value) = volume.xattr(view, ino, name) {
            node.xattrs.insert(name.into(), value[..].into());
        }
    }
    if inode.is_directory() {
        node.entries = observe::entries(volume, view, ino)?;
    } else if matches!(inode.kind, FileType::Regular | FileType::Symlink) {
        for index in observe::mapped(volume, view, ino)?.into_iter().flatten() {
            let mut block = [0; BLOCK_SIZE];
            match volume.read_at(view, ino, index * BLOCK_SIZE as u64, &mut block) {
                Ok(_) if is_zeros(&block) => None,
                Ok(_) => node.blocks.insert(index, Data::padded(&block)),
                Err(_) => node.blocks.insert(index, unreadable()),
            };
        }
    }
    Ok(node)
}

pub fn listing(volume: &Volume, view: View) -> Listing {
    let mut listing = Listing::new();
    let mut pending = vec![(String::new(), Ino::ROOT)];
    while let Some((path, ino)) = pending.pop() {
        let whole = observe::node(volume, view, ino, None);
        if let Ok(node) = whole.or_else(|_| remains(volume, view, ino)) {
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

/// Flips a bit in each page at which `chosen` finds a record: in its piece, or in its log's header.
pub fn spoil(volume: &Volume, image: &mut Image, in_header: bool, chosen: Class) {
    let (inspector, geometry) = (Inspector(volume), volume.admin().geometry());
    let used = inspector
        .pebs()
        .filter(|(_, it)| it.record.state == PebState::Used);
    for (peb, _) in used {
        let start = geometry.offset(peb);
        for log in inspector.logs(peb).map(Result::unwrap) {
            let mut pieces = log
                .entries()
                .map(Result::unwrap)
                .filter_map(|entry| match entry {
                    (Record::Piece(piece), address) if piece.form.class == chosen => Some(address),
                    _ => None,
                });
            if !in_header {
                pieces.for_each(|address| image.flip(start + u64::from(address.offset), 1));
            } else if pieces.next().is_some() {
                image.flip(start + u64::from(log.page) * PAGE_SIZE as u64, 1);
            }
        }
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

/// Like [`expect_same`], for the live volume and each snapshot.
pub fn expect_all_same(seen: &[Listing], expected: &[Listing]) {
    assert_eq!(seen.len(), expected.len(), "the number of views");
    for (seen, expected) in seen.iter().zip(expected) {
        expect_same(seen, expected);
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
