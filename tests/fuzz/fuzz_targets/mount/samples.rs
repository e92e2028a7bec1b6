// SPDX-License-Identifier: GPL-2.0

//! Small volumes that have one of everything.

use crate::device::{Memory, Pages, SIZE};
use ssdfs_core::format::anchor::{Features, Identity};
use ssdfs_core::format::inode::{FileType, Ino, Timestamp};
use ssdfs_core::format::{Codec, Geometry, BLOCK_SIZE, PAGE_SIZE};
use ssdfs_core::offline::allows_deltas;
use ssdfs_core::{platform, private, Cipher, Feature, Plan, Plans, QuotaKind};
use ssdfs_core::{
    Attributes, Blueprint, FileBlock, FileHandle, Layout, NewInode, Options, Result, Volume,
};
use std::sync::Arc;

pub const NOW: Timestamp = Timestamp {
    seconds: 1,
    nanoseconds: 0,
};
pub const BLOCK: u64 = BLOCK_SIZE as u64;

/// An image, and the offsets that are worth changing.
pub struct Sample {
    pages: Pages,
    targets: Vec<u64>,
}

impl Sample {
    /// One that was unmounted, or else one whose last changes have to be rolled forward.
    pub fn new(codec: Codec, features: Features, is_unmounted: bool) -> Result<Self> {
        fastrand::seed(0);
        let peb_size = (Some(features) == Layout::raid(4)).then_some(512 << 10);
        let blueprint = Blueprint {
            geometry: Geometry::plan(SIZE, peb_size, None, 0)?,
            identity: Identity::new([1; 16], b"fuzz")?,
            features,
            root_owner: (0, 0),
            now: NOW,
        };
        let (memory, options) = (
            Memory::new(Pages::new()),
            Options {
                codec,
                dedup: true,
                ..Options::default()
            },
        );
        Volume::format(memory.device(), &blueprint, options)?.close()?;
        let volume = Volume::open(memory.device(), options)?;
        volume.make_writable(true)?;
        populate(&volume)?;
        if is_unmounted {
            volume.close()?;
        }

        let pages = memory.0.lock().unwrap().clone();
        // The middle of a run of equal bytes is padding, or a file's contents.
        let is_dull =
            |page: &[u8], at: usize| at >= 8 && page[at - 8..at].iter().all(|it| *it == page[at]);
        let targets = pages.iter().flat_map(|(start, page)| {
            (0..PAGE_SIZE)
                .filter(|at| !is_dull(page, *at))
                .map(move |at| start + at as u64)
        });
        let targets = targets.collect();
        Ok(Self { pages, targets })
    }

    /// A copy with changes. Each is four bytes: three choose a target, and the last replaces it.
    pub fn mutated(&self, changes: &[u8]) -> Pages {
        let mut pages = self.pages.clone();
        for change in changes.chunks_exact(4) {
            let nth = u32::from_le_bytes([change[0], change[1], change[2], 0]) as usize;
            let offset = self.targets[nth % self.targets.len()];
            let within = offset % PAGE_SIZE as u64;
            let page = pages.get_mut(&(offset - within)).expect("a written page");
            Arc::make_mut(page)[within as usize] = change[3];
        }
        pages
    }
}

/// `count` blocks that differ from each other. The first holds `first` throughout.
pub fn blocks(first: u8, count: u8) -> Vec<u8> {
    (first..first + count)
        .flat_map(|byte| [byte; BLOCK_SIZE])
        .collect()
}

/// Leaves plaintext as it is, so that a mutation reaches what decodes it.
struct NoCipher;

impl Cipher for NoCipher {
    fn encrypt(&self, _: u64, _: &mut [u8]) -> Result<()> {
        Ok(())
    }

    fn decrypt(&self, _: u64, _: &mut [u8]) -> Result<()> {
        Ok(())
    }
}

/// A handle that has the key, should `ino` be encrypted.
pub fn keyed(ino: Ino) -> Result<FileHandle> {
    let cipher: platform::Arc<dyn Cipher> = platform::Arc::from_std(Arc::new(NoCipher));
    Ok(FileHandle::new(ino)?.with_cipher(Some(cipher)))
}

fn use_features(volume: &Volume) -> Result<()> {
    let make = |dir, name: &str, kind, xattrs| {
        let new = NewInode {
            xattrs,
            ..NewInode::new(kind, 0o755, 5, 6)
        };
        keyed(volume.create(dir, name.as_bytes(), &new, NOW)?.inode.ino)
    };
    let secret = make(Ino::ROOT, "secret", FileType::Directory, &[])?.ino();
    volume.encrypt_folder(secret, &[1; 40])?;
    let context: &[(&[u8], &[u8])] = &[(private::CONTEXT, b"context")];
    let file = make(secret, "sixteen or more bytes", FileType::Regular, context)?;
    volume.write_at(&file, 0, &blocks(1, 10))?;
    volume.link(Ino::ROOT, b"sealed", file.ino(), NOW)?;
    volume.write_merkle_block(&file, 0, &[2; 1024])?;
    volume.finish_verity(&file, b"descriptor")?;

    let folded = make(Ino::ROOT, "folded", FileType::Directory, &[])?.ino();
    let flags = Attributes {
        flags: Some(Feature::FOLDER_FLAGS),
        ..Attributes::default()
    };
    volume.set_project(folded, 7, &flags)?;
    make(folded, "Éa", FileType::Regular, &[])?;
    volume.set_quota(QuotaKind::Project, 7, &|it| it.inodes.soft = 1)
}

fn populate(volume: &Volume) -> Result<()> {
    let make = |dir, name: &str, new: NewInode<'_>| {
        FileHandle::new(volume.create(dir, name.as_bytes(), &new, NOW)?.inode.ino)
    };
    let plain = |kind| NewInode::new(kind, 0o755, 0, 0);
    let (regular, unchanged) = (plain(FileType::Regular), Attributes::default());
    let dir = make(Ino::ROOT, "dir", plain(FileType::Directory))?.ino();
    for nth in 0..40 {
        let name = format!("{nth:n>width$}", width = if nth % 8 == 0 { 100 } else { 1 });
        volume.write_at(&make(dir, &name, regular)?, 0, b"inline")?;
    }
    let long = [b'x'; 2000];
    make(
        dir,
        "link",
        NewInode {
            target: &long,
            ..plain(FileType::Symlink)
        },
    )?;
    let xattrs: [(&[u8], &[u8]); 2] = [(b"user.short", b"value"), (b"user.long", &long)];
    let first = make(
        Ino::ROOT,
        "first",
        NewInode {
            xattrs: &xattrs,
            ..regular
        },
    )?;
    volume.write_at(&first, 0, &blocks(1, 10))?;
    volume.preallocate(&first, FileBlock(12)..FileBlock(16), &unchanged)?;
    volume.write_at(&make(Ino::ROOT, "copy", regular)?, 0, &blocks(1, 4))?;
    volume.create_unnamed(dir, &regular, NOW)?;
    let mut shifted: Vec<u8> = (0..2 * BLOCK_SIZE).map(|_| fastrand::u8(..)).collect();
    // Each has literals that the next one copies, and the first is then only a source.
    let mut save = |name: &str| {
        shifted.splice(300..310, (0..100).map(|_| fastrand::u8(..)));
        volume.write_at(&make(Ino::ROOT, name, regular)?, 0, &shifted)
    };
    let has_deltas = allows_deltas(volume.admin().features());
    if has_deltas {
        save("source").and_then(|()| save("delta"))?;
        volume.commit()?;
        volume.release(volume.unlink(Ino::ROOT, b"source", NOW)?.inode.ino)?;
        volume.reclaim_space()?;
    }
    if volume.has_quotas() {
        use_features(volume)?;
    }
    volume.admin().create_snapshot(b"snapshot", NOW)?;
    // This also keeps the next mask from looking like padding, which is never mutated.
    volume.admin().enable_features(Features {
        compatible: 1 << 63,
        ..Features::default()
    })?;

    if volume.has_quotas() {
        let [snapshot, paths] = [&b"snapshot"[..], b"/dir\0/secret\0"].map(platform::Vec::copy_of);
        let (snapshot, paths) = (snapshot?, paths?);
        Plans(volume).set(Some(&Plan {
            snapshot,
            paths,
            ..Plan::default()
        }))?;
    }
    if has_deltas {
        save("later")?;
    }
    for nth in 0..5 {
        volume.write_at(&first, 7 * BLOCK + nth * 100, b"a diff")?;
        volume.sync()?;
    }
    let sparse = make(Ino::ROOT, "sparse", regular)?;
    (0..48).try_for_each(|nth| volume.write_at(&sparse, nth * 2 * BLOCK, &[nth as u8 + 1]))?;
    // This leaves a tree in the invalidation queue.
    volume.truncate(&sparse, 80 * BLOCK, &unchanged)?;
    volume.sync()
}
