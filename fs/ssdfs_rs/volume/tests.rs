// SPDX-License-Identifier: GPL-2.0

//! The engine on the kernel's allocator, locks, codecs and stack, over a device in memory.

use crate::engine::device::{Completion, Device};
use crate::engine::format::anchor::Identity;
use crate::engine::format::inode::{FileType, Ino, Timestamp};
use crate::engine::format::{geometry::MIN_VOLUME_SIZE, Codec, Geometry, PAGE_SIZE};
use crate::engine::namespace::{Blueprint, File, NewInode};
use crate::engine::segment::View;
use crate::engine::{self, Error, Options, Volume};
use crate::linux::hash::xxh64;
use crate::platform::{new_mutex, Arc, Block, Buffer, Mutex, Vec};
use kernel::prelude::{kunit_tests, pr_info, Result};

const NOW: Timestamp = Timestamp {
    seconds: 1,
    nanoseconds: 2,
};

/// Flash that refuses a second write to a page before its erase.
struct MemoryDevice(Mutex<Vec<Option<Block>>>);

struct Done;

impl Completion for Done {
    fn wait(&self) -> engine::Result<()> {
        Ok(())
    }
}

impl Device for MemoryDevice {
    fn size(&self) -> u64 {
        MIN_VOLUME_SIZE
    }

    fn read(&self, offset: u64, count: usize) -> engine::Result<Buffer> {
        let mut buffer = Buffer::zeroed(count)?;
        let pages = self.0.lock();
        for (nth, chunk) in buffer.chunks_mut(PAGE_SIZE).enumerate() {
            match pages
                .get(offset as usize / PAGE_SIZE + nth)
                .ok_or(Error::Io)?
            {
                Some(page) => chunk.copy_from_slice(page),
                None => chunk.fill(0),
            }
        }
        Ok(buffer)
    }

    fn write(
        &self,
        offset: u64,
        data: Arc<Buffer>,
        _stream: u8,
    ) -> engine::Result<Arc<dyn Completion>> {
        let mut pages = self.0.lock();
        for (nth, chunk) in data.chunks(PAGE_SIZE).enumerate() {
            let page = pages.get_mut(offset as usize / PAGE_SIZE + nth);
            *page.filter(|page| page.is_none()).ok_or(Error::Io)? = Some(Block::copy_of(chunk)?);
        }
        Ok(Arc(Arc::new(Done)?.0))
    }

    fn flush(&self) -> engine::Result<()> {
        Ok(())
    }

    fn erase(&self, offset: u64, len: u64) -> engine::Result<()> {
        let range = offset as usize / PAGE_SIZE..(offset + len) as usize / PAGE_SIZE;
        self.0
            .lock()
            .get_mut(range)
            .ok_or(Error::Io)?
            .fill_with(|| None);
        Ok(())
    }

    fn report(&self, message: core::fmt::Arguments<'_>) {
        pr_info!("{}\n", message);
    }
}

/// A new device with an empty volume on it.
fn format() -> Result<Arc<dyn Device>> {
    let mut pages = Vec::new();
    (0..MIN_VOLUME_SIZE as usize / PAGE_SIZE).try_for_each(|_| pages.push(None))?;
    let device: Arc<dyn Device> = Arc(Arc::new(MemoryDevice(new_mutex!(pages)?))?.0);
    let blueprint = Blueprint {
        geometry: Geometry::plan(device.size(), None, None, 0)?,
        identity: Identity::new([7; 16], b"kunit")?,
        root_owner: (0, 0),
        now: NOW,
    };
    Volume::format(device.clone(), &blueprint, Options::default())?
        .store()
        .close()?;
    Ok(device)
}

#[inline(never)]
fn mount(device: &Arc<dyn Device>, codec: Codec) -> Result<Arc<Volume>> {
    let volume = Arc::new(Volume::open(
        device.clone(),
        Options {
            codec,
            ..Options::default()
        },
    )?)?;
    volume.make_writable(true)?;
    Ok(volume)
}

/// Bytes that depend on `seed`. The fewer bits `mask` has, the better they compress.
fn contents(seed: u64, len: usize, mask: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len)?;
    for word in 0..len as u64 / 8 {
        bytes.extend_from_slice(&(xxh64(seed, &word.to_le_bytes()) & mask).to_le_bytes())?;
    }
    Ok(bytes)
}

fn create(volume: &Volume, name: &[u8]) -> Result<File> {
    let new = NewInode::new(FileType::Regular, 0o644, 0, 0);
    Ok(File::new(
        volume.create(Ino::ROOT, name, &new, NOW)?.inode.ino,
    )?)
}

fn holds(volume: &Volume, view: View, name: &[u8], expected: &[u8]) -> Result<bool> {
    let inode = volume.lookup(view, Ino::ROOT, name)?;
    let mut found = Vec::new();
    found.resize(inode.size as usize, 0)?;
    volume.read_at(view, inode.ino, 0, &mut found)?;
    Ok(found[..] == *expected)
}

#[kunit_tests(ssdfs_rs_engine)]
mod suite {
    use super::*;

    #[test]
    fn synced_files_are_recovered_with_every_codec() -> Result {
        let (device, data) = (format()?, contents(1, 100_000, 0x0f)?);
        for &codec in Codec::ALL {
            let (volume, name) = (mount(&device, codec)?, [b'a' + codec as u8]);
            volume.write_at(&create(&volume, &name)?, 0, &data)?;
            volume.store().sync()?;
            // Dropped without being closed, as in a power cut.
            drop(volume);
            assert!(holds(
                &*mount(&device, Codec::None)?,
                View::LIVE,
                &name,
                &data
            )?);
        }
        Ok(())
    }

    #[test]
    fn a_directory_grows_into_a_tree_and_is_listed_whole() -> Result {
        const NAMES: u32 = 1000;
        let volume = mount(&format()?, Codec::Zstd)?;
        for number in 0..NAMES {
            create(
                &volume,
                &[1000, 100, 10, 1].map(|unit| b'0' + (number / unit % 10) as u8),
            )?;
        }
        volume.store().sync()?;
        volume.store().shrink(volume.store().cached());
        let (mut position, mut listed) = (0, 0);
        loop {
            let entries = volume.list(View::LIVE, Ino::ROOT, position)?;
            let Some(last) = entries.last() else { break };
            (position, listed) = (last.position + 1, listed + entries.len() as u32);
        }
        assert_eq!(listed, NAMES);
        Ok(())
    }

    #[test]
    fn a_snapshot_outlasts_the_reuse_of_every_erase_block() -> Result {
        const SIZE: usize = 1 << 20;
        let volume = mount(&format()?, Codec::None)?;
        let (old, mut new) = (contents(1, SIZE, u64::MAX)?, contents(2, SIZE, u64::MAX)?);
        let file = create(&volume, b"file")?;
        volume.write_at(&file, 0, &old)?;
        volume.store().create_snapshot(b"before", NOW)?;
        for _ in 0..MIN_VOLUME_SIZE as usize / SIZE + 8 {
            new.rotate_left(PAGE_SIZE);
            volume.write_at(&file, 0, &new)?;
            volume.store().sync()?;
        }
        assert!(holds(&volume, View::LIVE, b"file", &new)?);
        assert!(holds(
            &volume,
            volume.store().open_view(b"before")?,
            b"file",
            &old
        )?);
        Ok(())
    }
}
