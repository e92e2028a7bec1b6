// SPDX-License-Identifier: GPL-2.0

//! The bytes of a reproducible image, which change only on purpose.

use ssdfs_common::mkfs::{format, Request};
use ssdfs_core::format::anchor::Identity;
use ssdfs_core::format::inode::{FileType, Ino, Timestamp};
use ssdfs_core::format::Codec;
use ssdfs_core::platform::xxh64;
use ssdfs_core::{FileHandle, NewInode, Options, Result, Volume};
use tempfile::TempDir;

/// A new value is right only if the last release can still mount, and check, the new image.
const IMAGE_XXH64: u64 = 0x6859_a466_464a_fcf0;

const NOW: Timestamp = Timestamp {
    seconds: 1_700_000_000,
    nanoseconds: 0,
};

/// Stores one of everything. A copied tree would bring the host's labels and modes along.
fn populate(volume: &Volume) -> Result<()> {
    let make = |dir, name: &str, new: NewInode<'_>| {
        FileHandle::new(volume.create(dir, name.as_bytes(), &new, NOW)?.inode.ino)
    };
    let plain = |kind| NewInode::new(kind, 0o755, 12, 34);
    let regular = plain(FileType::Regular);
    let text: String = (0..60_000).map(|nth| format!("{nth} ")).collect();
    let text = text.as_bytes();

    let dir = make(Ino::ROOT, "dir", plain(FileType::Directory))?.ino();
    for nth in 0..200 {
        let file = make(dir, &format!("{nth:n>nth$}"), regular)?;
        volume.write_at(&file, 0, &text[nth..][..nth * 30])?;
    }
    let link = NewInode {
        target: &text[..2000],
        ..plain(FileType::Symlink)
    };
    make(dir, "link", link)?;
    let xattrs: [(&[u8], &[u8]); 2] = [(b"user.short", b"value"), (b"user.long", &text[..3000])];
    let labelled = NewInode {
        xattrs: &xattrs,
        ..regular
    };
    let large = make(Ino::ROOT, "large", labelled)?;
    volume.write_at(&large, 1 << 20, text)?;
    volume.link(dir, b"twin", large.ino(), NOW)?;
    volume.write_at(&make(Ino::ROOT, "copy", regular)?, 0, &text[..40_000])?;
    volume.admin().create_snapshot(b"snapshot", NOW)?;
    for nth in 0..4 {
        volume.write_at(&large, (1 << 20) + 100_000 + nth * 100, b"a diff")?;
        volume.sync()?;
    }
    volume.close()
}

#[test]
fn an_image_keeps_its_bytes() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("image");
    let request = Request {
        size: Some(32 << 20),
        erase_size: Some(128 << 10),
        identity: Identity::new([1; 16], b"frozen").unwrap(),
        now: NOW,
        force: false,
        discard: true,
        options: Options {
            // A compressor's output may change with its version.
            codec: Codec::None,
            dedup: true,
            ..Options::default()
        },
    };
    populate(&format(&path, &request).unwrap()).unwrap();
    let hash = xxh64(0, &std::fs::read(&path).unwrap());
    assert_eq!(hash, IMAGE_XXH64, "{hash:#x}");
}
