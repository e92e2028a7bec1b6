// SPDX-License-Identifier: GPL-2.0

//! The engine on the kernel's allocator, locks, codecs and stack, over a device in memory.

use crate::engine::format::anchor::Identity;
use crate::engine::format::inode::{FileType, Ino, Timestamp};
use crate::engine::format::{geometry::MIN_VOLUME_SIZE, Codec, Geometry};
use crate::engine::{
    Blueprint, Device, FileBlock, FileHandle, FlashPage, IoError, IoResult, NewInode, Options,
    PendingReads, PendingWrite, ReadRequest, View, Volume,
};
use crate::platform::{allocate, new_mutex, xxh64, Arc, Box, Buffer, Mutex, Vec};
use kernel::prelude::{kunit_tests, pr_info, Result};

const FLASH_PAGE_SIZE: usize = FlashPage::SIZE as usize;

const NOW: Timestamp = Timestamp {
    seconds: 1,
    nanoseconds: 2,
};

/// Flash that refuses a second write to a page before its erase.
struct MemoryDevice(Mutex<Vec<Option<Buffer>>>);

struct Done;

impl PendingWrite for Done {
    fn wait(&self) -> IoResult<()> {
        Ok(())
    }
}

impl Device for MemoryDevice {
    fn size(&self) -> u64 {
        MIN_VOLUME_SIZE
    }

    fn read(&self, offset: u64, count: usize) -> IoResult<Buffer> {
        let mut buffer = Buffer::zeroed(count)?;
        let pages = self.0.lock();
        for (nth, chunk) in buffer.chunks_mut(FLASH_PAGE_SIZE).enumerate() {
            match pages
                .get(offset as usize / FLASH_PAGE_SIZE + nth)
                .ok_or(IoError::Other)?
            {
                Some(page) => chunk.copy_from_slice(page),
                None => chunk.fill(0),
            }
        }
        Ok(buffer)
    }

    fn start_reads<'a>(&'a self, requests: &'a [ReadRequest]) -> IoResult<PendingReads<'a>> {
        let reads = requests.iter().map(|it| self.read(it.offset, it.pages));
        Ok(allocate(|flags| Box::new(reads, flags))?)
    }

    fn start_write(
        &self,
        offset: u64,
        parts: &[Arc<Buffer>],
        _stream: u8,
    ) -> IoResult<Arc<dyn PendingWrite>> {
        let mut pages = self.0.lock();
        let chunks = parts.iter().flat_map(|part| part.chunks(FLASH_PAGE_SIZE));
        for (nth, chunk) in chunks.enumerate() {
            let copy = Buffer::joined(1, core::iter::once(chunk))?;
            let page = pages.get_mut(offset as usize / FLASH_PAGE_SIZE + nth);
            *page.filter(|page| page.is_none()).ok_or(IoError::Other)? = Some(copy);
        }
        Ok(Arc(Arc::new(Done)?.0))
    }

    fn flush(&self) -> IoResult<()> {
        Ok(())
    }

    fn erase(&self, offset: u64, len: u64) -> IoResult<()> {
        let range = offset as usize / FLASH_PAGE_SIZE..(offset + len) as usize / FLASH_PAGE_SIZE;
        self.0
            .lock()
            .get_mut(range)
            .ok_or(IoError::Other)?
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
    (0..MIN_VOLUME_SIZE as usize / FLASH_PAGE_SIZE).try_for_each(|_| pages.push(None))?;
    let device: Arc<dyn Device> = Arc(Arc::new(MemoryDevice(new_mutex!(pages)?))?.0);
    let blueprint = Blueprint {
        geometry: Geometry::plan(device.size(), None, None, 0)?,
        identity: Identity::new([7; 16], b"kunit")?,
        features: Default::default(),
        root_owner: (0, 0),
        now: NOW,
    };
    Volume::format(device.clone(), &blueprint, Options::default())?.close()?;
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

fn create(volume: &Volume, name: &[u8]) -> Result<FileHandle> {
    let new = NewInode::new(FileType::Regular, 0o644, 0, 0);
    Ok(FileHandle::new(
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
            volume.sync()?;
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
        volume.sync()?;
        volume.admin().shrink(volume.admin().cached());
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
        volume.admin().create_snapshot(b"before", NOW)?;
        for _ in 0..MIN_VOLUME_SIZE as usize / SIZE + 8 {
            new.rotate_left(FileBlock::SIZE as usize);
            volume.write_at(&file, 0, &new)?;
            volume.sync()?;
        }
        assert!(holds(&volume, View::LIVE, b"file", &new)?);
        assert!(holds(
            &volume,
            volume.admin().open_view(b"before")?,
            b"file",
            &old
        )?);
        Ok(())
    }
}
