// SPDX-License-Identifier: GPL-2.0

//! Erase blocks: the PEB mapping table, logs, checkpoints and recovery.
//!
//! [`Flash`] is what readers share. [`Writer`] is everything that writes, and there is one.

use super::convert::{engine_device, ToEngine};
use super::device::Device;
use crate::counters::{Counter, Counters};
use crate::engine::flash::checkpoints::check_device;
use crate::engine::flash::front::Front;
use crate::engine::flash::open::Saved;
use crate::engine::flash::pages::PageReader;
use crate::engine::flash::{self as inner, LogReader};
use crate::engine::{FlashPage, Layout};
use crate::format::anchor::{Anchor, Features, Identity};
use crate::format::checkpoint::LogPosition;
use crate::format::geometry::ANCHOR_PEBS;
use crate::format::log::Log;
use crate::format::piece::Address;
use crate::format::{Geometry, Peb};
use crate::platform::{new_mutex, Arc, Buffer, Mutex, Vec};
use crate::{Error, Result};
use core::mem::swap;
use core::ops::Range;
use mapping::MappingTable;
use walk::Walker;

pub use super::writer::{LogBuilder, Recovered, Stamp, Writer};

/// The PEB mapping table: the state of each physical erase block, and the LEB that it holds.
pub mod mapping {
    pub use crate::engine::flash::mapping::facade::MappingTable;
    pub use crate::engine::flash::peb_info::PebInfo;
    pub use crate::engine::Census;
}

/// The superblock segment, which holds the checkpoints twice, and the anchors that point to it.
pub mod superblock {
    use super::{Anchor, Device, Result, ToEngine, Vec};
    use crate::engine::offline;

    pub use offline::pebs_per_copy;

    /// The anchor at `offset`, if it is intact and belongs there.
    pub fn read_anchor(device: &dyn Device, offset: u64) -> Result<Anchor> {
        offline::read_anchor(&ToEngine(device), offset)
    }

    /// The anchor that is in force, and which of the two it is.
    pub fn find_anchor(device: &dyn Device) -> Result<(Anchor, u32)> {
        offline::find_anchor(&ToEngine(device))
    }

    /// The body and the length of the record at `page` of one copy, if it is intact.
    pub fn read_record(
        device: &dyn Device,
        anchor: &Anchor,
        copy: usize,
        page: u32,
    ) -> Result<Option<(Vec<u8>, u32)>> {
        offline::read_record(&ToEngine(device), anchor, copy, page)
    }
}

/// Reading logs back, for recovery, migration and salvage.
pub mod walk {
    pub use crate::engine::facade::walk::{ReadPages, Walker};
}

/// The erase blocks of one device.
pub struct Flash {
    pub(super) inner: Arc<inner::Flash>,
    device: Arc<dyn Device>,
    /// A blank table, which changes places with the real one while a caller works on that.
    stand_in: Mutex<MappingTable>,
}

/// Two tables that have changed places, until this is dropped.
struct Lent<'a>(&'a mut MappingTable, &'a mut inner::mapping::MappingTable);

impl Drop for Lent<'_> {
    fn drop(&mut self) {
        swap(&mut self.0 .0, self.1);
    }
}

impl Flash {
    pub(super) fn wrap(inner: Arc<inner::Flash>, device: Arc<dyn Device>) -> Result<Self> {
        let smallest = Geometry {
            pebs: ANCHOR_PEBS,
            ..inner.geometry()
        };
        let stand_in = new_mutex!(MappingTable::new(smallest)?)?;
        Ok(Self {
            inner,
            device,
            stand_in,
        })
    }

    fn resume(mut saved: Saved, device: Arc<dyn Device>) -> Result<(Self, Writer)> {
        // Nothing keeps these counts up for a program that writes its own logs.
        saved.front.counters.blocks = None;
        let constructor = saved.resume(engine_device(device.clone()))?;
        let flash = Self::wrap(constructor.flash().clone(), device)?;
        Ok((flash, Writer::wrap(constructor)))
    }

    /// The erase blocks of a new volume, whose first checkpoint is still to be written.
    pub fn create(
        device: Arc<dyn Device>,
        geometry: Geometry,
        identity: Identity,
    ) -> Result<(Self, Writer)> {
        let saved = Saved::blank(&ToEngine(&*device), geometry, identity, Features::default())?;
        Self::resume(saved, device)
    }

    /// The erase blocks as of the last checkpoint, and the segment layer's part of it.
    pub fn open(device: Arc<dyn Device>) -> Result<(Self, Writer, Vec<u8>)> {
        let mut saved = Saved::read(&ToEngine(&*device), u32::MAX)?;
        let roots = core::mem::take(&mut saved.front.roots);
        Self::resume(saved, device).map(|(flash, writer)| (flash, writer, roots))
    }

    /// The erase blocks as a repair has found them, with no write head open.
    ///
    /// The anchor comes with which of the two it is. No log is numbered above `sequence`.
    pub fn rebuilt(
        device: Arc<dyn Device>,
        (anchor, good_anchor): (Anchor, u32),
        mut mapping: MappingTable,
        sequence: u64,
        counters: Counters,
    ) -> Result<(Self, Writer)> {
        check_device(&ToEngine(&*device), &anchor.geometry)?;
        mapping
            .0
            .set_layout(Layout::new(anchor.features, &anchor.geometry));
        mapping.reindex()?;
        let position = LogPosition {
            sequence,
            ..LogPosition::default()
        };
        Self::resume(
            Saved {
                anchor,
                good_anchor,
                mapping: mapping.0,
                front: Front {
                    position,
                    counters,
                    ..Front::default()
                },
                number: 0,
            },
            device,
        )
    }

    /// The epoch of mkfs. It follows from the UUID, so that images are reproducible.
    pub fn first_epoch(&self) -> u64 {
        self.inner.first_epoch()
    }

    /// The device.
    pub fn device(&self) -> &dyn Device {
        &*self.device
    }

    /// The erase blocks.
    pub fn geometry(&self) -> Geometry {
        self.inner.geometry()
    }

    /// The volume's unchanging random number.
    pub fn seed(&self) -> u64 {
        self.inner.seed()
    }

    /// The UUID and the label.
    pub fn identity(&self) -> Identity {
        self.inner.identity()
    }

    /// The totals since the volume was made.
    pub fn counters(&self) -> Counters {
        self.inner.counters()
    }

    /// Adds to a total.
    pub fn count(&self, counter: Counter, amount: u64) {
        self.inner.count(counter, amount);
    }

    /// Runs `work`, which does no I/O, on the PEB mapping table.
    pub fn mapping<T>(&self, work: impl FnOnce(&mut MappingTable) -> T) -> T {
        self.inner.mapping(|table| {
            let mut stand_in = self.stand_in.lock();
            swap(&mut stand_in.0, table);
            let lent = Lent(&mut stand_in, table);
            work(lent.0)
        })
    }

    /// Waits until the device has done with every write, whatever became of them.
    pub fn wait_for_writes(&self) {
        self.inner.wait_for_writes();
    }

    /// The geometry of this volume at `size` bytes, if the device allows it.
    pub fn geometry_at(&self, size: u64) -> Result<Geometry> {
        let geometry = self.geometry().resized(size)?;
        check_device(self.inner.media.device(), &geometry).map(|()| geometry)
    }

    /// Plans to read the pieces at `addresses`, which the caller keeps live during this call.
    pub fn plan(&self, addresses: &mut [Address]) -> Result<ReadPlan<'_>> {
        addresses.sort_unstable();
        LogReader(&self.inner)
            .plan(addresses.iter().map(|address| (*address, 0)))
            .map(ReadPlan)
    }

    /// Reads pages of an erase block that the caller keeps from being erased.
    pub fn read_pages(&self, peb: Peb, pages: Range<u32>) -> Result<Buffer> {
        PageReader(&self.inner).read(peb, FlashPage(pages.start)..FlashPage(pages.end))
    }

    /// A walk over all logs of a used erase block.
    pub fn walk(&self, peb: Peb) -> Walker {
        Walker::new(
            peb,
            0..self.inner.mapping(|table| table.get(peb).record.pages),
            None,
        )
    }

    /// The next intact log of `walker`.
    pub fn next_log(&self, walker: &mut Walker) -> Result<Option<Log>> {
        walker.seek(&|peb, pages| self.read_pages(peb, pages))
    }
}

/// Reads that are still to be made. Their erase blocks are not erased while this exists.
pub struct ReadPlan<'a>(inner::ReadPlan<'a>);

impl ReadPlan<'_> {
    /// Makes the reads.
    pub fn fetch(mut self) -> Result<Fetched> {
        let fetched = self.0.read()?;
        fetched
            .is_whole()
            .then_some(Fetched(fetched))
            .ok_or(Error::Io)
    }
}

/// The pages that a plan read.
pub struct Fetched(inner::Fetched);

impl Fetched {
    /// The piece at `address`, whatever state it is in.
    pub fn unchecked(&self, address: Address) -> Result<&[u8]> {
        self.0.unchecked(address)
    }

    /// The piece at `address`, which must have `checksum`.
    pub fn piece(&self, address: Address, checksum: u32) -> Result<&[u8]> {
        self.0.piece(address, checksum)
    }
}
