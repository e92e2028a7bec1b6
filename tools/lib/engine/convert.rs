// SPDX-License-Identifier: GPL-2.0

//! Between the released devices and volumes, and the engine's.

use super::device::{Completion, Device, Zones};
use super::namespace::Volume;
use super::store::Store;
use crate::engine::offline::reads_in_turn;
use crate::engine::{self, IoResult, PendingReads, PendingWrite, ReadRequest};
use crate::platform::{Arc, Buffer};
use crate::Result;
use core::fmt;
use core::ops::Deref;
use core::slice;
use std::sync::Arc as StdArc;

/// A pointer to a released device or write, as the engine's.
pub struct ToEngine<P>(pub P);

/// A device or a write of the engine, as a released one.
pub struct FromEngine<T>(pub T);

/// What has a device of the engine.
pub trait HasDevice: Send + Sync {
    /// The device.
    fn device(&self) -> &dyn engine::Device;
}

impl<D: engine::Device> HasDevice for &D {
    fn device(&self) -> &dyn engine::Device {
        *self
    }
}

impl HasDevice for Arc<engine::flash::Flash> {
    fn device(&self) -> &dyn engine::Device {
        self.media.device()
    }
}

/// `device`, for the engine.
pub fn engine_device(device: Arc<dyn Device>) -> Arc<dyn engine::Device> {
    Arc::from_std(StdArc::new(ToEngine(device)))
}

/// The volume that `volume` wraps.
pub fn engine_volume(volume: &Volume) -> &engine::Volume {
    store_volume(volume.store())
}

/// The volume that `store` wraps.
pub fn store_volume(store: &Store) -> &engine::Volume {
    &store.volume
}

/// Wraps `volume`.
pub fn released_volume(volume: engine::Volume) -> Result<Volume> {
    let device = StdArc::new(FromEngine(volume.store.parts.flash.clone()));
    Store::wrap(volume, Arc::from_std(device)).map(Volume)
}

impl<P: Deref<Target: Device> + Send + Sync> engine::Device for ToEngine<P> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn start_reads<'a>(&'a self, requests: &'a [ReadRequest]) -> IoResult<PendingReads<'a>> {
        Ok(reads_in_turn(requests, |offset, pages| {
            Ok(self.0.read(offset, pages)?)
        }))
    }

    fn start_write(
        &self,
        offset: u64,
        parts: &[Arc<Buffer>],
        stream: u8,
    ) -> IoResult<Arc<dyn PendingWrite>> {
        let data = match parts {
            [whole] => whole.clone(),
            _ => {
                let len = parts.iter().map(|part| part.len()).sum();
                let bytes = parts.iter().map(|part| &part[..]);
                Arc::new(Buffer::joined(crate::format::pages_for(len), bytes)?)?
            }
        };
        let write = self.0.write(offset, data, stream)?;
        Ok(Arc::from_std(StdArc::new(ToEngine(write))))
    }

    fn flush(&self) -> IoResult<()> {
        Ok(self.0.flush()?)
    }

    fn erase(&self, offset: u64, len: u64) -> IoResult<()> {
        Ok(self.0.erase(offset, len)?)
    }

    fn finish(&self, offset: u64, len: u64) -> IoResult<()> {
        Ok(self.0.finish(offset, len)?)
    }

    fn zones(&self) -> Option<Zones> {
        self.0.zones()
    }

    fn finish_all_zones(&self) -> IoResult<()> {
        Ok(self.0.finish_all_zones()?)
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        self.0.report(message);
    }
}

impl PendingWrite for ToEngine<Arc<dyn Completion>> {
    fn wait(&self) -> IoResult<()> {
        Ok(self.0.wait()?)
    }
}

impl<T: HasDevice> Device for FromEngine<T> {
    fn size(&self) -> u64 {
        self.0.device().size()
    }

    fn read(&self, offset: u64, pages: usize) -> Result<Buffer> {
        Ok(self.0.device().read(offset, pages)?)
    }

    fn write(&self, offset: u64, data: Arc<Buffer>, stream: u8) -> Result<Arc<dyn Completion>> {
        let write = self
            .0
            .device()
            .start_write(offset, slice::from_ref(&data), stream)?;
        Ok(Arc::from_std(StdArc::new(FromEngine(write))))
    }

    fn flush(&self) -> Result<()> {
        Ok(self.0.device().flush()?)
    }

    fn erase(&self, offset: u64, len: u64) -> Result<()> {
        Ok(self.0.device().erase(offset, len)?)
    }

    fn finish(&self, offset: u64, len: u64) -> Result<()> {
        Ok(self.0.device().finish(offset, len)?)
    }

    fn zones(&self) -> Option<Zones> {
        self.0.device().zones()
    }

    fn finish_all_zones(&self) -> Result<()> {
        Ok(self.0.device().finish_all_zones()?)
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        self.0.device().report(message);
    }
}

impl Completion for FromEngine<Arc<dyn PendingWrite>> {
    fn wait(&self) -> Result<()> {
        Ok(self.0.wait()?)
    }
}
