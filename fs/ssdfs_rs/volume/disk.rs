// SPDX-License-Identifier: GPL-2.0

//! A Linux block device, as the engine wants to see it.

use crate::engine::device::{Completion, Device, Zones};
use crate::engine::{Error, Result};
use crate::linux::block::{BlockDevice, DeviceName, PendingWrite};
use crate::linux::task::NoFsScope;
use crate::linux::time::monotonic_nanoseconds;
use crate::platform::{Arc, Buffer};
use core::fmt;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use kernel::alloc::flags::GFP_KERNEL;
use kernel::sync::UniqueArc;
use kernel::time::{delay::fsleep, Delta};
use kernel::{pr_err, pr_warn};

/// A damaged volume can fail every read, which must not flood the kernel log.
const REPORTS_PER_PERIOD: u32 = 20;
const REPORT_PERIOD_NANOSECONDS: u64 = 5_000_000_000;

/// How long all reads may fail before the engine stops waiting for them, and its pause meanwhile.
const OUTAGE_PATIENCE_NANOSECONDS: u64 = 10_000_000_000;
const OUTAGE_PAUSE: Delta = Delta::from_millis(100);

/// The device under a volume.
pub struct Disk {
    device: BlockDevice,
    name: DeviceName,
    zones: Option<Zones>,
    discards: AtomicBool,
    /// The calls to `with_discards` that are under way.
    trims: AtomicU32,
    /// When reads began to fail, or 0 if the last one succeeded.
    failing_since: AtomicU64,
    report_period: AtomicU32,
    reports_in_period: AtomicU32,
}

impl Disk {
    /// Learns the shape of `device`.
    pub fn new(device: BlockDevice) -> Result<Self> {
        if device.logical_block_size() as usize > crate::engine::format::PAGE_SIZE {
            return Err(Error::Unsupported(
                "the device's sectors are larger than 4 KiB",
            ));
        }
        Ok(Self {
            name: device.name(),
            zones: device.is_zoned().then(|| zone_shape(&device)).transpose()?,
            device,
            discards: AtomicBool::new(true),
            trims: AtomicU32::new(0),
            failing_since: AtomicU64::new(0),
            report_period: AtomicU32::new(0),
            reports_in_period: AtomicU32::new(0),
        })
    }

    /// The kernel's name for the device.
    pub fn name(&self) -> DeviceName {
        self.name
    }

    /// The device number.
    pub fn number(&self) -> u32 {
        self.device.number()
    }

    /// Whether telling the device of unused blocks has any effect.
    pub fn can_trim(&self) -> bool {
        self.zones.is_some() || self.device.can_discard()
    }

    /// Whether erased blocks are discarded, where the device can do that.
    pub fn discards(&self) -> bool {
        self.discards.load(Relaxed)
    }

    /// Runs `work` with discards on, which is what `fstrim` is for under `nodiscard`.
    pub fn with_discards<T>(&self, work: impl FnOnce() -> T) -> T {
        self.trims.fetch_add(1, Relaxed);
        let result = work();
        self.trims.fetch_sub(1, Relaxed);
        result
    }

    /// Turns discards on or off. Zones are reset either way.
    pub fn set_discards(&self, discards: bool) {
        self.discards.store(discards, Relaxed);
    }

    fn reset_zones(&self, mut offset: u64, end: u64) -> kernel::error::Result {
        while offset < end {
            let zone = self.device.zone_at(offset)?;
            offset = zone.range.end;
            if zone.is_sequential {
                self.device.reset_zones(zone.range)?;
            }
        }
        Ok(())
    }

    fn finish_zones(&self, mut offset: u64, end: u64) -> kernel::error::Result {
        while offset < end {
            let zone = self.device.zone_at(offset)?;
            offset = zone.range.end;
            if zone.is_active {
                self.device.finish_zones(zone.range)?;
            }
        }
        Ok(())
    }
}

/// All sequential zones have one capacity, so the first of them speaks for the device.
fn zone_shape(device: &BlockDevice) -> Result<Zones> {
    let mut zone = request(|| device.zone_at(0))?;
    let size = zone.range.end;
    while !zone.is_sequential && zone.range.end.saturating_add(size) <= device.size() {
        zone = request(|| device.zone_at(zone.range.end))?;
    }
    Ok(Zones {
        size,
        capacity: zone.capacity,
        max_active: device.max_active_zones().unwrap_or(u32::MAX),
    })
}

/// Calls the block layer, which allocates, on behalf of an engine that may be holding locks.
fn request<T>(call: impl FnOnce() -> kernel::error::Result<T>) -> Result<T> {
    let _scope = NoFsScope::enter();
    call().or(Err(Error::Io))
}

impl Device for Disk {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn read(&self, offset: u64, pages: usize) -> Result<Buffer> {
        let space = Buffer::space(pages)?;
        let read = request(|| self.device.read(offset, space));
        match (&read, self.failing_since.load(Relaxed)) {
            (Ok(_), 1..) => self.failing_since.store(0, Relaxed),
            (Err(_), 0) => self.failing_since.store(monotonic_nanoseconds(), Relaxed),
            _ => {}
        }
        read.map(Buffer)
    }

    fn write(&self, offset: u64, data: Arc<Buffer>, stream: u8) -> Result<Arc<dyn Completion>> {
        let stream = match u8::try_from(self.device.write_streams()).unwrap_or(u8::MAX) {
            0 => 0,
            streams => stream % streams + 1,
        };
        let _scope = NoFsScope::enter();
        // Allocated first, because an error must mean that nothing was started.
        let slot = UniqueArc::new_uninit(GFP_KERNEL).or(Err(Error::NoMemory))?;
        let write = self
            .device
            .start_write(offset, data.0, stream)
            .map_err(|error| {
                if error == kernel::error::code::ENOMEM {
                    Error::NoMemory
                } else {
                    Error::Io
                }
            })?;
        let write: kernel::sync::Arc<PendingWrite<Buffer>> = slot.write(write).into();
        Ok(Arc(write))
    }

    fn flush(&self) -> Result<()> {
        request(|| self.device.flush())
    }

    fn erase(&self, offset: u64, len: u64) -> Result<()> {
        let end = offset.saturating_add(len);
        if self.zones.is_some() {
            return request(|| self.reset_zones(offset, end));
        }
        if Device::discards(self) && self.device.can_discard() {
            // A discard is advice, and the next write does not depend on it.
            let _ = request(|| self.device.discard(offset..end));
        }
        Ok(())
    }

    fn discards(&self) -> bool {
        self.zones.is_some() || self.discards.load(Relaxed) || self.trims.load(Relaxed) > 0
    }

    fn is_worn_out(&self, offset: u64) -> bool {
        self.zones.is_some()
            && request(|| self.device.zone_at(offset)).is_ok_and(|it| it.is_worn_out)
    }

    fn await_reads(&self) -> bool {
        let since = self.failing_since.load(Relaxed);
        let is_hopeful = since == 0
            || monotonic_nanoseconds().saturating_sub(since) < OUTAGE_PATIENCE_NANOSECONDS;
        if is_hopeful {
            fsleep(OUTAGE_PAUSE);
        }
        is_hopeful
    }

    fn finish(&self, offset: u64, len: u64) -> Result<()> {
        if self.zones.is_none() {
            return Ok(());
        }
        request(|| self.finish_zones(offset, offset.saturating_add(len)))
    }

    fn zones(&self) -> Option<Zones> {
        self.zones
    }

    fn finish_all_zones(&self) -> Result<()> {
        self.finish(0, self.size())
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        let period = (monotonic_nanoseconds() / REPORT_PERIOD_NANOSECONDS) as u32;
        if self.report_period.swap(period, Relaxed) != period {
            self.reports_in_period.store(0, Relaxed);
        }
        let name = self.name.as_c_str();
        match self.reports_in_period.fetch_add(1, Relaxed) {
            0..REPORTS_PER_PERIOD => pr_err!("{}: {}\n", name, message),
            REPORTS_PER_PERIOD => pr_warn!("{}: leaving out further reports for a while\n", name),
            _ => {}
        }
    }
}

impl Completion for PendingWrite<Buffer> {
    fn wait(&self) -> Result<()> {
        PendingWrite::wait(self).or(Err(Error::Io))
    }
}
