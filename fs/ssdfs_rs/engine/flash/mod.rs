// SPDX-License-Identifier: GPL-2.0

//! Erase blocks: the PEB mapping table, logs, checkpoints and recovery.
//!
//! [`Flash`] is what all share, and a [`LogReader`] reads through it. The [`SegmentConstructor`]
//! is the one door through which anything is written.

pub(crate) mod anchors;
mod builder;
pub(crate) mod census;
pub(crate) mod checkpoints;
mod constructor;
mod eraser;
pub(crate) mod foreign;
mod heads;
pub(crate) mod mapping;
pub(crate) mod open;
mod pool;
mod reader;
mod recovery;
mod retire;
mod superblock;
pub(crate) mod walk;
mod window;

pub(crate) use builder::LogBuilder;
pub(crate) use constructor::{Fill, SegmentConstructor};
pub(crate) use heads::{Backlog, LogContext};
pub(crate) use reader::{Fetched, LogReader, ReadPlan};

use super::counters::{BlockCounts, Counter, Counters};
use super::format::anchor::{Anchor, Features, Identity};
use super::format::{Geometry, Peb};
use super::media::{Device, Media, PendingWrite};
use super::{FlashPage, Result};
use crate::platform::{new_mutex, Arc, Buffer, Mutex, Vec};
use mapping::MappingTable;

/// A log that has been handed to the device. Until it is known to be there, it is read from here.
#[derive(Clone)]
struct InFlight {
    peb: Peb,
    page: FlashPage,
    data: Arc<Buffer>,
    write: Arc<dyn PendingWrite>,
}

/// Where pieces are. A reader has to see both halves at one moment.
struct Placement {
    mapping: MappingTable,
    /// Oldest first.
    in_flight: Vec<InFlight>,
}

/// The erase blocks of one device.
///
/// Its locks are the innermost, and none is held across I/O or while another is taken.
pub(crate) struct Flash {
    pub(crate) media: Media,
    seed: u64,
    placement: Mutex<Placement>,
    counters: Mutex<Counters>,
    /// What the next anchor says.
    description: Mutex<(Identity, Features)>,
}

impl Flash {
    fn new(
        device: Arc<dyn Device>,
        anchor: &Anchor,
        mapping: MappingTable,
        counters: Counters,
    ) -> Result<Self> {
        let in_flight = Vec::new();
        Ok(Self {
            media: Media::new(device, anchor.geometry),
            seed: anchor.seed,
            placement: new_mutex!(Placement { mapping, in_flight })?,
            counters: new_mutex!(counters)?,
            description: new_mutex!((anchor.identity, anchor.features))?,
        })
    }

    pub(crate) fn geometry(&self) -> Geometry {
        self.placement.lock().mapping.geometry()
    }

    /// Waits until the device has done with every write, whatever became of them.
    pub(crate) fn wait_for_writes(&self) {
        let in_flight = core::mem::take(&mut self.placement.lock().in_flight);
        for log in in_flight {
            let _ = log.write.wait();
        }
    }

    /// The volume's unchanging random number.
    pub(crate) fn seed(&self) -> u64 {
        self.seed
    }

    /// The epoch of mkfs. It follows from the UUID, so that images are reproducible.
    pub(crate) fn first_epoch(&self) -> u64 {
        !self.seed
    }

    pub(crate) fn identity(&self) -> Identity {
        self.description.lock().0
    }

    pub(crate) fn features(&self) -> Features {
        self.description.lock().1
    }

    /// The totals since the volume was made.
    pub(crate) fn counters(&self) -> Counters {
        *self.counters.lock()
    }

    /// Adds to a total.
    pub(crate) fn count(&self, counter: Counter, amount: u64) {
        self.counters.lock().add(counter, amount);
    }

    /// Counts `bytes` that were sent to the device, for `cause`, in `area`.
    fn count_written(&self, cause: Counter, area: Counter, bytes: usize) {
        let mut counters = self.counters.lock();
        for counter in [Counter::DeviceBytes, cause, area] {
            counters.add(counter, bytes as u64);
        }
    }

    /// Sets what the next checkpoint says of the live volume's blocks.
    pub(crate) fn set_block_counts(&self, blocks: Option<BlockCounts>) {
        self.counters.lock().blocks = blocks;
    }

    /// Runs `work`, which does no I/O, on the PEB mapping table.
    pub(crate) fn mapping<T>(&self, work: impl FnOnce(&mut MappingTable) -> T) -> T {
        work(&mut self.placement.lock().mapping)
    }

    /// Notes that migration has to leave pieces in `peb`, which no longer counts as room.
    pub(crate) fn strand(&self, peb: Peb) {
        if self.mapping(|mapping| mapping.strand(peb)) {
            self.media.report(format_args!(
                "PEB {} stays in use for what cannot be read",
                peb.0
            ));
        }
    }

    fn flush(&self) -> Result<()> {
        self.count(Counter::Flushes, 1);
        Ok(self.media.flush()?)
    }
}

impl Drop for Flash {
    fn drop(&mut self) {
        self.wait_for_writes();
    }
}
