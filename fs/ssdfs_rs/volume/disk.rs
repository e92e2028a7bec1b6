// SPDX-License-Identifier: GPL-2.0

//! A Linux block device, as the engine wants to see it.

use super::faults::Faults;
use super::payers::Payers;
use crate::engine::{
    BlockCheck, Device, Error, Event, FileBlock, FlashPage, Incident, IoError, IoResult,
    Milliseconds, PendingReads, PendingWrite, ReadRequest, Result, Stack, Transfer, Zones,
};
use crate::linux::block::{self, BlockDevice, DeviceName, IoBuffer};
use crate::linux::fs::{self, DeviceRange, LockedFolio};
use crate::linux::io_group::IoGroup;
use crate::linux::ratelimit::RateLimit;
use crate::linux::task::NoFsScope;
use crate::linux::time::Timestamp;
use crate::linux::trace;
use crate::linux::workqueue::OwnedQueue;
use crate::platform::{allocate, Arc, Buffer, Vec};
use core::fmt;
use kernel::error::code::{EILSEQ, ENODATA, ENODEV, ENOMEM};
use kernel::prelude::{pr_err, InPlaceInit, KBox, KVec, Pin};
use kernel::sync::atomic::{Atomic, AtomicFlag, Relaxed};
use kernel::sync::UniqueArc;
use kernel::time::{delay::fsleep, Delta, Instant, Monotonic, Msecs};

/// A damaged volume can fail every read, which must not flood the kernel log.
const REPORTS_PER_PERIOD: u16 = 20;
const REPORT_PERIOD: Msecs = 5000;

/// How long all reads may fail before the engine stops waiting for them, and its pause meanwhile.
const OUTAGE_PATIENCE: Delta = Delta::from_secs(10);
const OUTAGE_PAUSE: Delta = Delta::from_millis(100);
/// Stands for the start of an outage while there is none.
const NO_OUTAGE: i64 = -1;

/// The device under a volume.
pub(crate) struct Disk {
    /// What follows the faults that the engine tells of.
    pub faults: Faults,
    /// Who is charged for writes.
    pub payers: Payers,
    device: BlockDevice,
    name: DeviceName,
    zones: Option<Zones>,
    discards: AtomicFlag,
    /// The calls to `with_discards` that are under way.
    trims: Atomic<u32>,
    opened: Instant<Monotonic>,
    /// When reads began to fail, in nanoseconds after `opened`. One that succeeds ends the outage.
    outage_start: Atomic<i64>,
    reports: Pin<KBox<RateLimit>>,
    /// For each [`Stack`]. They are its own, so that no volume waits for another.
    stacks: [OwnedQueue; 5],
}

impl Disk {
    /// Learns the shape of `device`.
    #[inline(never)]
    pub(crate) fn new(device: BlockDevice, faults: Faults) -> Result<Self> {
        if u64::from(device.logical_block_size()) > FlashPage::SIZE {
            return Err(Error::Unsupported(
                "the device's sectors are larger than 4 KiB",
            ));
        }
        let queue = |name| OwnedQueue::new(name).or(Err(Error::NoMemory));
        Ok(Self {
            faults,
            payers: Payers::new()?,
            name: device.name(),
            zones: device.is_zoned().then(|| zone_shape(&device)).transpose()?,
            device,
            discards: AtomicFlag::new(true),
            trims: Atomic::new(0),
            opened: Instant::now(),
            outage_start: Atomic::new(NO_OUTAGE),
            reports: allocate(|flags| {
                KBox::pin_init(RateLimit::new(REPORT_PERIOD, REPORTS_PER_PERIOD), flags)
            })?,
            stacks: [
                queue(c"ssdfs_rs-plan")?,
                queue(c"ssdfs_rs-commit")?,
                queue(c"ssdfs_rs-blocks")?,
                queue(c"ssdfs_rs-table")?,
                queue(c"ssdfs_rs-rescue")?,
            ],
        })
    }

    /// The kernel's name for the device.
    pub(crate) fn name(&self) -> DeviceName {
        self.name
    }

    /// Whether telling the device of unused blocks has any effect.
    pub(crate) fn can_trim(&self) -> bool {
        self.zones.is_some() || self.device.can_discard()
    }

    /// Whether erased blocks are discarded, where the device can do that.
    pub(crate) fn discards(&self) -> bool {
        self.discards.load(Relaxed)
    }

    /// Runs `work` with discards on, which is what `fstrim` is for under `nodiscard`.
    pub(crate) fn with_discards<T>(&self, work: impl FnOnce() -> T) -> T {
        self.trims.fetch_add(1, Relaxed);
        let result = work();
        self.trims.fetch_sub(1, Relaxed);
        result
    }

    /// Holds a writer back until `group` is within its limits.
    pub(crate) fn await_limits(&self, group: &IoGroup) {
        let _scope = NoFsScope::enter();
        self.device.await_limits(group);
    }

    /// Turns discards on or off. Zones are reset either way.
    pub(crate) fn set_discards(&self, discards: bool) {
        self.discards.store(discards, Relaxed);
    }

    fn reset_zones(&self, mut offset: u64, end: u64) -> IoResult<()> {
        let zone_at = |offset| request(&self.device, |it| it.zone_at(offset));
        while offset < end {
            let zone = zone_at(offset)?;
            let next = zone.range.end;
            if zone.is_sequential {
                // The status does not say that a zone is worn out, and the reset may have done it.
                let is_worn_out = || zone_at(offset).is_ok_and(|it| it.is_worn_out);
                request(&self.device, |it| it.reset_zones(zone.range)).map_err(|error| {
                    if is_worn_out() {
                        IoError::WornOut
                    } else {
                        error
                    }
                })?;
            }
            offset = next;
        }
        Ok(())
    }

    fn finish_zones(&self, mut offset: u64, end: u64) -> IoResult<()> {
        while offset < end {
            let zone = request(&self.device, |it| it.zone_at(offset))?;
            offset = zone.range.end;
            if zone.is_active {
                request(&self.device, |it| it.finish_zones(zone.range))?;
            }
        }
        Ok(())
    }

    /// Carries out [`Destination::transfer`](crate::engine::Destination::transfer) for `folios`.
    pub(crate) fn read_in_place(
        &self,
        folios: &mut [LockedFolio<'_>],
        transfers: &[Transfer],
        check: &mut BlockCheck<'_>,
    ) {
        let ranges = transfers.iter().map(|it| DeviceRange {
            offset: it.offset,
            blocks: it.pages as usize,
            position: it.target.map(FileBlock::offset),
        });
        let check = |position, bytes: &[u8]| check(FileBlock::containing(position), bytes);
        // After a failure the engine reads again, and that can begin an outage.
        if fs::read_in_place(&self.device, folios, ranges, check).is_ok() {
            self.end_outage();
        }
    }

    fn end_outage(&self) {
        if self.outage_start.load(Relaxed) != NO_OUTAGE {
            self.outage_start.store(NO_OUTAGE, Relaxed);
        }
    }

    /// Notes whether a read has begun or ended an outage, and gives its result to the engine.
    fn end_read(&self, read: kernel::error::Result<IoBuffer>) -> IoResult<Buffer> {
        if read.is_ok() {
            self.end_outage();
        } else if self.outage_start.load(Relaxed) == NO_OUTAGE {
            let now = self.opened.elapsed().as_nanos();
            self.outage_start.store(now, Relaxed);
        }
        read.map(Buffer)
            .map_err(|error| kind_of(&self.device, error))
    }
}

/// All sequential zones have one capacity, so the first of them speaks for the device.
fn zone_shape(device: &BlockDevice) -> Result<Zones> {
    let mut zone = request(device, |it| it.zone_at(0))?;
    let size = zone.range.end;
    while !zone.is_sequential && zone.range.end.saturating_add(size) <= device.size() {
        zone = request(device, |it| it.zone_at(zone.range.end))?;
    }
    Ok(Zones {
        size,
        capacity: zone.capacity,
        max_active: device.max_active_zones().unwrap_or(u32::MAX),
    })
}

/// What the status of a request says. A device that is short of memory may have done part of it, so
/// that is never [`IoError::NoMemory`].
fn kind_of(device: &BlockDevice, error: kernel::error::Error) -> IoError {
    // Requests to a disk that has been removed fail with a plain `EIO`.
    if error == ENODEV || device.is_gone() {
        IoError::Gone
    } else if error == ENODATA || error == EILSEQ {
        IoError::Medium
    } else {
        IoError::Other
    }
}

/// Calls the block layer, which allocates, on behalf of an engine that may be holding locks.
fn request<T>(
    device: &BlockDevice,
    call: impl FnOnce(&BlockDevice) -> kernel::error::Result<T>,
) -> IoResult<T> {
    let _scope = NoFsScope::enter();
    call(device).map_err(|error| kind_of(device, error))
}

impl Device for Disk {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn read(&self, offset: u64, pages: usize) -> IoResult<Buffer> {
        let space = Buffer::space(pages)?;
        let _scope = NoFsScope::enter();
        self.end_read(self.device.read(offset, space))
    }

    fn start_reads<'a>(&'a self, requests: &'a [ReadRequest]) -> IoResult<PendingReads<'a>> {
        if requests.len() <= 1 {
            // Nothing could overlap it, so it is spared the plug and the bookkeeping.
            let reads = requests.iter().map(|it| self.read(it.offset, it.pages));
            return Ok(allocate(|flags| KBox::new(reads, flags))?);
        }
        let mut reads = Vec::with_capacity(requests.len())?;
        let _scope = NoFsScope::enter();
        block::plugged(|| {
            requests.iter().try_for_each(|it| {
                match self.device.start_read(it.offset, Buffer::space(it.pages)?) {
                    Err(error) if error == ENOMEM => Err(Error::NoMemory),
                    started => reads.push(started),
                }
            })
        })?;
        let reads = reads
            .into_iter()
            .map(|started| self.end_read(started.and_then(block::PendingRead::wait)));
        Ok(allocate(|flags| KBox::new(reads, flags))?)
    }

    fn start_write(
        &self,
        offset: u64,
        parts: &[Arc<Buffer>],
        stream: u8,
    ) -> IoResult<Arc<dyn PendingWrite>> {
        let stream = match u8::try_from(self.device.write_streams()).unwrap_or(u8::MAX) {
            0 => 0,
            streams => stream % streams + 1,
        };
        // Allocated first, because an error must mean that nothing was started.
        let slot = allocate(UniqueArc::new_uninit)?;
        let mut buffers = allocate(|flags| KVec::with_capacity(parts.len(), flags))?;
        for part in parts {
            allocate(|flags| buffers.push(part.0.clone(), flags))?;
        }
        let _scope = NoFsScope::enter();
        let payer = self.payers.take(parts.iter().map(|part| part.len()).sum());
        let write = match self
            .device
            .start_write(offset, buffers, stream, payer.as_ref())
        {
            Err(error) if error == ENOMEM => return Err(IoError::NoMemory),
            started => started.map_err(|error| kind_of(&self.device, error))?,
        };
        let device = self.device.clone();
        let write: kernel::sync::Arc<DiskWrite> = slot.write(DiskWrite { write, device }).into();
        Ok(Arc(write))
    }

    fn flush(&self) -> IoResult<()> {
        request(&self.device, BlockDevice::flush)
    }

    fn erase(&self, offset: u64, len: u64) -> IoResult<()> {
        let end = offset.saturating_add(len);
        if self.zones.is_some() {
            return self.reset_zones(offset, end);
        }
        if Device::discards(self) && self.device.can_discard() {
            // A discard is advice, and the next write does not depend on it.
            let _ = request(&self.device, |it| it.discard(offset..end));
        }
        Ok(())
    }

    fn discards(&self) -> bool {
        self.zones.is_some() || self.discards.load(Relaxed) || self.trims.load(Relaxed) > 0
    }

    fn await_reads(&self) -> bool {
        let start = self.outage_start.load(Relaxed);
        let is_hopeful = start == NO_OUTAGE
            || self.opened.elapsed() - Delta::from_nanos(start) < OUTAGE_PATIENCE;
        if is_hopeful {
            fsleep(OUTAGE_PAUSE);
        }
        is_hopeful
    }

    fn can_overwrite(&self) -> bool {
        self.zones.is_none()
    }

    fn pause(&self, time: Milliseconds) -> bool {
        let is_hopeful = || self.faults.is_patient() && !self.device.is_gone();
        if is_hopeful() {
            fsleep(Delta::from_millis(time as i64));
        }
        is_hopeful()
    }

    fn now(&self) -> i64 {
        Timestamp::now().seconds
    }

    fn trace(&self, event: Event) {
        let device = &self.device;
        match event {
            Event::Commit {
                version,
                pieces,
                bytes,
            } => {
                self.payers.age();
                trace::commit(device, version, pieces, bytes);
            }
            Event::Migration {
                victim,
                is_levelling,
                bytes,
            } => trace::migration(device, victim.0, is_levelling, bytes),
            Event::Checkpoint {
                number,
                is_closing,
                bytes,
            } => trace::checkpoint(device, number, is_closing, bytes),
        }
    }

    fn notify(&self, incident: Incident) {
        self.faults.note(incident.fault);
    }

    fn finish(&self, offset: u64, len: u64) -> IoResult<()> {
        if self.zones.is_none() {
            return Ok(());
        }
        self.finish_zones(offset, offset.saturating_add(len))
    }

    fn keeps_heads_apart(&self) -> bool {
        self.zones.is_some() || self.device.write_streams() > 1
    }

    fn zones(&self) -> Option<Zones> {
        self.zones
    }

    fn finish_all_zones(&self) -> IoResult<()> {
        self.finish(0, self.size())
    }

    fn on_stack(&self, stack: Stack, work: &mut (dyn FnMut() + Send)) {
        self.stacks[stack as usize].run(stack as usize, work);
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        if self.reports.allows(c"ssdfs_rs") {
            pr_err!("{}\n", format_args!("{}: {message}", self.name));
        }
    }
}

/// A write, with the device to ask if it fails.
struct DiskWrite {
    write: block::PendingWrite<Buffer>,
    device: BlockDevice,
}

impl PendingWrite for DiskWrite {
    fn wait(&self) -> IoResult<()> {
        self.write
            .wait()
            .map_err(|error| kind_of(&self.device, error))
    }
}
