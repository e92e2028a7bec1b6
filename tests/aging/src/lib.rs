// SPDX-License-Identifier: GPL-2.0

//! Ages a volume with updates to incompressible files, and counts every page programmed.

#![forbid(unsafe_code)]

mod files;
mod pattern;
mod ssd;

pub use files::Hints;
pub use pattern::{Pattern, Picker};
pub use ssd::{Pages, Ssd, Streams};

use fastrand::Rng;
use ssdfs_common::mkfs::PARITY_ERASE_SIZE;
use ssdfs_core::format::anchor::{Features, Identity};
use ssdfs_core::format::inode::{FileType, Ino, Timestamp};
use ssdfs_core::format::{Geometry, BLOCK_SIZE};
use ssdfs_core::platform::Arc;
use ssdfs_core::{Blueprint, Device, FileHandle, Layout, NewInode, Options, Result, Volume};

/// The updates between two syncs.
pub const SYNC_INTERVAL: u64 = 256;
const BLOCK: u64 = BLOCK_SIZE as u64;

/// What a run of updates cost.
#[derive(Clone, Copy, Debug)]
pub struct Cost {
    /// Pages sent to the device for each update.
    pub sent: f64,
    /// Pages programmed in flash for each update.
    pub programmed: f64,
    /// The most pages sent from one sync to the end of the next.
    pub worst_sync: u64,
}

fn create(volume: &Volume, name: &str) -> Result<FileHandle> {
    let new = NewInode::new(FileType::Regular, 0o644, 0, 0);
    let created = volume.create(Ino::ROOT, name.as_bytes(), &new, Timestamp::default())?;
    FileHandle::new(created.inode.ino)
}

/// A volume on an [`Ssd`], with one file.
pub struct Aging {
    /// The volume.
    pub volume: Volume,
    /// The random numbers.
    pub rng: Rng,
    ssd: std::sync::Arc<Ssd>,
    file: FileHandle,
    noise: Vec<u8>,
}

impl Aging {
    /// Formats a device of `size` bytes, as mkfs does by default.
    pub fn new(size: u64, streams: Streams, options: Options) -> Result<Self> {
        let has_parity = Geometry::plan(size, None, None, 0)?.peb_size >= PARITY_ERASE_SIZE;
        let features = has_parity.then_some(Layout::PARITY);
        Self::with_features(size, streams, features.unwrap_or_default(), options)
    }

    /// Formats a device of `size` bytes, with `features`.
    pub fn with_features(
        size: u64,
        streams: Streams,
        features: Features,
        options: Options,
    ) -> Result<Self> {
        let (ssd, now) = (
            std::sync::Arc::new(Ssd::new(size, streams)),
            Timestamp::default(),
        );
        let geometry = Geometry::plan(size, None, None, 0)?;
        let blueprint = Blueprint {
            geometry,
            identity: Identity::new([1; 16], b"")?,
            features,
            root_owner: (0, 0),
            now,
        };
        let volume = Volume::format(Arc::from_std(ssd.clone()), &blueprint, options)?;
        let file = create(&volume, "table")?;
        let (mut rng, mut noise) = (Rng::with_seed(1), vec![0; 16 << 20]);
        rng.fill(&mut noise);
        Ok(Self {
            volume,
            rng,
            ssd,
            file,
            noise,
        })
    }

    /// Writes noise to `count` blocks from `index` on.
    pub fn write(&mut self, index: u64, count: u64) -> Result<()> {
        for first in (index..index + count).step_by(SYNC_INTERVAL as usize) {
            let len = (SYNC_INTERVAL.min(index + count - first) * BLOCK) as usize;
            let noise = &self.noise[self.rng.usize(..self.noise.len() - len)..][..len];
            self.volume.write_at(&self.file, first * BLOCK, noise)?;
            self.discard()?;
        }
        Ok(())
    }

    /// Discards what has been freed, as a mount's thread does when the device keeps up.
    fn discard(&self) -> Result<()> {
        while self.volume.admin().discard_step()? {}
        Ok(())
    }

    /// The cost of `count` updates, where `round` makes those between two syncs.
    fn cost_of(
        &mut self,
        count: u64,
        mut round: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<Cost> {
        let (before, syncs) = (self.ssd.pages(), count.div_ceil(SYNC_INTERVAL));
        let mut worst_sync = 0;
        for _ in 0..syncs {
            let start = self.ssd.pages().sent;
            round(self)?;
            self.volume.sync()?;
            self.discard()?;
            worst_sync = worst_sync.max(self.ssd.pages().sent - start);
        }
        let (after, updates) = (self.ssd.pages(), (syncs * SYNC_INTERVAL) as f64);
        Ok(Cost {
            sent: (after.sent - before.sent) as f64 / updates,
            programmed: (after.programmed - before.programmed) as f64 / updates,
            worst_sync,
        })
    }

    /// Makes `count` updates. As in a page cache, those to one block between syncs are merged.
    pub fn update(&mut self, picker: &mut Picker, count: u64) -> Result<Cost> {
        self.cost_of(count, |aging| {
            let dirty = picker.pick_some(&mut aging.rng, SYNC_INTERVAL);
            dirty
                .into_iter()
                .try_for_each(|index| aging.write(index, 1))
        })
    }

    /// Fills `blocks` blocks, ages them by a device's worth of updates, and measures half as many.
    pub fn measure(&mut self, pattern: Pattern, blocks: u64) -> Result<Cost> {
        let device_blocks = self.ssd.size() / BLOCK;
        let mut picker = Picker::new(pattern, blocks, &mut self.rng);
        self.write(0, blocks)?;
        self.update(&mut picker, device_blocks)?;
        self.update(&mut picker, device_blocks / 2)
    }
}
