// SPDX-License-Identifier: GPL-2.0

//! Formatting, opening with recovery, and starting a read-write mount.

use super::status::Mode;
use super::writer::steps::Mount;
use super::{detour, Store};
use crate::engine::flash::fallback::{find_start, Start};
use crate::engine::flash::open::Saved;
use crate::engine::flash::recovery::Recovered;
use crate::engine::flash::SegmentConstructor;
use crate::engine::format::anchor::{Features, Identity};
use crate::engine::format::checkpoint::Roots;
use crate::engine::format::health::Fault;
use crate::engine::format::Geometry;
use crate::engine::media::Device;
use crate::engine::{Error, Options, Result, Stack};
use crate::platform::{random_u64, Arc, Vec};

/// One empty slot on the heap. A start is large, and finding it goes deep.
#[inline(never)]
fn room_for_start() -> Result<Vec<Option<Start>>> {
    let mut room = Vec::new();
    room.push(None).map(|()| room)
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
        let constructor = Self::blank_constructor(device, geometry, identity, features)?;
        Self::new(constructor, Roots::default(), options)
    }

    #[inline(never)]
    fn blank_constructor(
        device: Arc<dyn Device>,
        geometry: Geometry,
        identity: Identity,
        features: Features,
    ) -> Result<SegmentConstructor> {
        Saved::blank(&*device, geometry, identity, features)?.resume(device)
    }

    /// Opens a store read-only, and rolls it forward in memory.
    ///
    /// If the device has lost logs that were durable, it opens as of the last whole transaction
    /// before them.
    pub(crate) fn open(device: Arc<dyn Device>, options: Options) -> Result<Self> {
        let mut recovered = Recovered::default();
        let store = Self::at_checkpoint(&device, options, &mut recovered)?;
        store.recover(&recovered)?;
        Ok(store)
    }

    #[inline(never)]
    fn at_checkpoint(
        device: &Arc<dyn Device>,
        options: Options,
        recovered: &mut Recovered,
    ) -> Result<Self> {
        let mut room = room_for_start()?;
        find_start(device, &mut room[0])?;
        Self::from_start(&mut room[0], options, recovered)
    }

    /// It is a frame of its own, as its values are large.
    #[inline(never)]
    fn from_start(
        start: &mut Option<Start>,
        options: Options,
        recovered: &mut Recovered,
    ) -> Result<Self> {
        let start = start.take().ok_or(Error::NotSsdfs)?;
        *recovered = start.recovered;
        Self::new(start.constructor, Roots::decode(&start.roots)?, options)
    }

    #[inline(never)]
    fn recover(&self, recovered: &Recovered) -> Result<()> {
        let parts = &*self.parts;
        let blocks = parts.flash.counters().blocks;
        parts.index.lock().blocks = blocks;
        self.lock_writer()
            .steps
            .constructor
            .recover(recovered, &mut |log| {
                parts.index.apply(log)?;
                let mut batches = parts.staging.lock();
                batches.next_block = batches.next_block.max(log.header.next_block.get());
                Ok(())
            })?;
        detour::recover(self)?;
        parts.status.set_fallback(recovered.fallback);
        if let Some(fallback) = recovered.fallback {
            let logs = fallback.dropped_logs;
            let advice = match fallback.is_beyond_window {
                true => ": run fsck.ssdfs_rs",
                false => "",
            };
            parts.flash.media.report(format_args!(
                "the device has lost writes that it had flushed, and recovery drops at least {logs} logs{advice}"
            ));
        }
        // That crate promises a volume that is stopped.
        #[cfg(facade)]
        if let Some(peb) = recovered.damage() {
            self.stop(Error::Damaged(peb.0));
        }
        parts.recount(0);
        Ok(())
    }

    /// Starts a read-write mount, or goes on with one that a failing device has stopped.
    pub(crate) fn make_writable(&self) -> Result<()> {
        if self.parts.status.failure().is_none() {
            return self.begin_epoch(random_u64(), Mount::Open);
        }
        (self.parts.flash.media).aside(Stack::Writer, &mut || self.resume())
    }

    /// Records a new epoch, and with it what recovery found.
    fn begin_epoch(&self, epoch: u64, mount: Mount) -> Result<()> {
        let mut scheduler = self.lock_writer();
        match self.parts.status.mode() {
            Mode::ReadOnly => {}
            Mode::Writable => return Ok(()),
            Mode::Stopped(_) => return Err(Error::ReadOnly),
        }
        self.accept_fallback()?;
        // The device may have dropped logs that recovery read.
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

    /// Records what recovery has dropped, if the policy lets the volume go on without it.
    #[inline(never)]
    fn accept_fallback(&self) -> Result<()> {
        let (status, flash) = (&self.parts.status, &self.parts.flash);
        let Some(fallback) = status.fallback() else {
            return Ok(());
        };
        if !status.policy().falls_back {
            return Err(Error::ReadOnly);
        }
        flash.record(Fault::LostWrites, fallback.dropped_logs);
        flash.health(|health| health.needs_check |= fallback.is_beyond_window);
        status.set_fallback(None);
        Ok(())
    }

    #[inline(never)]
    fn resume(&self) -> Result<()> {
        let (status, flash) = (&self.parts.status, &self.parts.flash);
        let mut scheduler = self.lock_writer();
        match status.mode() {
            Mode::Stopped(Error::Io) => {}
            Mode::Writable => return Ok(()),
            _ => return Err(Error::ReadOnly),
        }
        let had_mark = status.interrupted().filter(|_| !scheduler.steps.is_torn);
        let had_mark = had_mark.ok_or(Error::ReadOnly)?;
        flash.health(|health| health.needs_check = had_mark);
        if scheduler.resume().is_err() {
            flash.health(|health| health.needs_check = true);
            return Err(Error::Io);
        }
        self.parts.recount(0);
        status.resume();
        flash.media.report(format_args!(
            "the device is back; the volume is writable again"
        ));
        Ok(())
    }
}
