// SPDX-License-Identifier: GPL-2.0

//! Formatting, opening with recovery, and starting a read-write mount.

use super::status::Mode;
use super::writer::steps::Mount;
use super::Store;
use crate::engine::flash::open::Saved;
use crate::engine::flash::SegmentConstructor;
use crate::engine::format::anchor::{Features, Identity};
use crate::engine::format::checkpoint::Roots;
use crate::engine::format::Geometry;
use crate::engine::media::Device;
use crate::engine::{Error, Options, Result};
use crate::platform::{random_u64, Arc, Vec};

/// The segment constructor and the encoded roots as of the last checkpoint on `device`.
#[inline(never)]
fn last_checkpoint(device: Arc<dyn Device>) -> Result<(SegmentConstructor, Vec<u8>)> {
    resume(Saved::read(&*device), device)
}

/// Each stage of opening takes the last one's result as it is. These are large, and a `?` in the
/// caller would keep a copy of each on the stack.
#[inline(never)]
fn resume(
    saved: Result<(Saved, Vec<u8>)>,
    device: Arc<dyn Device>,
) -> Result<(SegmentConstructor, Vec<u8>)> {
    let (saved, roots) = saved?;
    Ok((saved.resume(device)?, roots))
}

impl Store {
    /// Makes an empty, writable store.
    pub(crate) fn format(
        device: Arc<dyn Device>,
        geometry: Geometry,
        identity: Identity,
        features: Features,
        options: Options,
    ) -> Result<Self> {
        let store = Self::blank(device, geometry, identity, features, options)?;
        // The first checkpoint says closed, so logs that an earlier run left are never replayed.
        store.begin_epoch(store.parts.flash.first_epoch(), Mount::Closed)?;
        Ok(store)
    }

    #[inline(never)]
    fn blank(
        device: Arc<dyn Device>,
        geometry: Geometry,
        identity: Identity,
        features: Features,
        options: Options,
    ) -> Result<Self> {
        let constructor = Saved::blank(&*device, geometry, identity, features)?.resume(device)?;
        Self::new(constructor, Roots::default(), options)
    }

    /// Opens a store read-only, and rolls it forward in memory.
    ///
    /// If damage hides logs that were durable, it opens as of the last whole transaction before
    /// that, and is stopped.
    pub(crate) fn open(device: Arc<dyn Device>, options: Options) -> Result<Self> {
        let store = Self::at_last_checkpoint(device, options)?;
        store.recover()?;
        Ok(store)
    }

    #[inline(never)]
    fn at_last_checkpoint(device: Arc<dyn Device>, options: Options) -> Result<Self> {
        Self::with_roots(last_checkpoint(device), options)
    }

    #[inline(never)]
    fn with_roots(
        resumed: Result<(SegmentConstructor, Vec<u8>)>,
        options: Options,
    ) -> Result<Self> {
        let (constructor, roots) = resumed?;
        Self::new(constructor, Roots::decode(&roots)?, options)
    }

    #[inline(never)]
    fn recover(&self) -> Result<()> {
        let parts = &*self.parts;
        let blocks = parts.flash.counters().blocks;
        parts.index.lock().blocks = blocks;
        let damage = self.lock_writer().steps.constructor.recover(&mut |log| {
            parts.index.apply(log)?;
            let mut batches = parts.staging.lock();
            batches.next_block = batches.next_block.max(log.header.next_block.get());
            Ok(())
        })?;
        if let Some(peb) = damage {
            let media = &parts.flash.media;
            media.report(format_args!(
                "damage hides changes that were synced: run fsck.ssdfs_rs"
            ));
            self.stop(Error::Damaged(peb.0));
        }
        parts.recount(0);
        Ok(())
    }

    /// Starts a read-write mount.
    pub(crate) fn make_writable(&self) -> Result<()> {
        self.begin_epoch(random_u64(), Mount::Open)
    }

    /// Records a new epoch, and with it what recovery found.
    fn begin_epoch(&self, epoch: u64, mount: Mount) -> Result<()> {
        let mut scheduler = self.lock_writer();
        match self.parts.status.mode() {
            Mode::ReadOnly => {}
            Mode::Writable => return Ok(()),
            Mode::Stopped(_) => return Err(Error::ReadOnly),
        }
        // A failed flush may have dropped logs that recovery read, and a second would not say so.
        let begun = scheduler.steps.constructor.begin_epoch(epoch);
        if begun == Err(Error::Io) {
            self.stop(Error::Io);
        }
        begun?;
        scheduler
            .open(mount)
            .inspect_err(|error| self.stop(*error))?;
        self.parts.recount(0);
        self.parts.status.set_mode(Mode::Writable);
        Ok(())
    }
}
