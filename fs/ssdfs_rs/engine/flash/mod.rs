// SPDX-License-Identifier: GPL-2.0

//! Erase blocks: the PEB mapping table, logs, checkpoints and recovery.
//!
//! [`Flash`] is what all share, and a [`LogReader`] reads through it. The [`SegmentConstructor`]
//! is the one door through which anything is written.

mod anchor_writer;
pub(crate) mod anchors;
mod builder;
pub(crate) mod census;
pub(crate) mod checkpoints;
mod chunks;
mod constructor;
mod dead;
mod discards;
pub(crate) mod eraser;
mod exposure;
pub(crate) mod fallback;
mod fetched;
mod flusher;
pub(crate) mod foreign;
mod frame;
pub(crate) mod front;
mod heads;
mod in_place;
pub(crate) mod mapping;
pub(crate) mod mender;
pub(crate) mod open;
mod outgoing;
pub(crate) mod pages;
pub(crate) mod parity;
pub(crate) mod peb_info;
mod plan;
mod pool;
mod reader;
pub(crate) mod recovery;
mod request;
mod retire;
mod settling;
mod stripes;
mod superblock;
pub(crate) mod walk;
pub(crate) mod wear;
mod window;

pub(crate) use builder::{LogBuilder, LARGE_PAGES};
pub(crate) use constructor::{Fill, Occasion, SegmentConstructor};
pub(crate) use fetched::Fetched;
pub(crate) use frame::Ending;
pub(crate) use heads::{Backlog, LogContext};
pub(crate) use plan::{LogReader, ReadPlan};
pub(crate) use request::Piece;

use super::counters::{BlockCounts, Counter, Counters};
use super::format::anchor::{Anchor, Features, Identity};
use super::format::health::{Fault, Health, Incident};
use super::format::layout::Layout;
use super::format::{Geometry, Peb};
use super::media::{Device, IoResult, Media, PendingWrite};
use super::{FlashPage, Result};
use crate::platform::{new_mutex, Arc, AtomicFlag, Buffer, Mutex, Vec};
use chunks::Chunks;
use mapping::MappingTable;
use stripes::OpenStripes;
use wear::WearHistory;

/// A log that has been handed to the device. Until it is known to be there, it is read from here.
#[derive(Clone)]
struct InFlight {
    peb: Peb,
    page: FlashPage,
    data: Arc<Buffer>,
    /// An error if it was never started.
    write: IoResult<Arc<dyn PendingWrite>>,
}

impl InFlight {
    fn wait(&self) -> IoResult<()> {
        self.write.as_ref().map_err(|error| *error)?.wait()
    }
}

/// Where pieces are. A reader has to see both halves at one moment.
struct Placement {
    mapping: MappingTable,
    /// Oldest first.
    in_flight: Vec<InFlight>,
}

/// The erase blocks of one device.
///
/// Its locks are the innermost, and none is held across I/O. Only `stripes` is held while another is
/// taken.
pub(crate) struct Flash {
    pub(crate) media: Media,
    pub(crate) chunks: Chunks,
    seed: u64,
    placement: Mutex<Placement>,
    stripes: Mutex<OpenStripes>,
    counters: Mutex<Counters>,
    health: Mutex<Health>,
    wear: Mutex<WearHistory>,
    /// The last checkpoint does not know of some fault.
    pub(crate) has_unsaved_fault: AtomicFlag,
    /// What the next anchor says.
    description: Mutex<(Identity, Features)>,
}

impl Flash {
    #[inline(never)]
    fn new(
        device: Arc<dyn Device>,
        anchor: &Anchor,
        mapping: MappingTable,
        counters: &Counters,
    ) -> Result<Arc<Self>> {
        let in_flight = Vec::new();
        Arc::new(Self {
            media: Media::new(device, anchor.geometry)?,
            chunks: Chunks::new()?,
            seed: anchor.seed,
            placement: new_mutex!(Placement { mapping, in_flight })?,
            stripes: new_mutex!(OpenStripes::default())?,
            counters: new_mutex!(*counters)?,
            health: new_mutex!(Health::default())?,
            wear: new_mutex!(WearHistory::default())?,
            has_unsaved_fault: AtomicFlag::new(false),
            description: new_mutex!((anchor.identity, anchor.features))?,
        })
    }

    pub(crate) fn geometry(&self) -> Geometry {
        self.placement.lock().mapping.geometry()
    }

    pub(crate) fn layout(&self) -> Layout {
        self.placement.lock().mapping.layout()
    }

    /// Waits until the device has done with every write, whatever became of them.
    pub(crate) fn wait_for_writes(&self) {
        let in_flight = (0..).map_while(|nth| self.placement.lock().in_flight.get(nth).cloned());
        in_flight.for_each(|log| _ = log.wait());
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

    /// One of them.
    pub(crate) fn total(&self, counter: Counter) -> u64 {
        self.counters.lock()[counter]
    }

    /// What has been written for commits, for migration and for checkpoints.
    pub(crate) fn bytes_by_cause(&self) -> [u64; 3] {
        let counters = self.counters.lock();
        [
            Counter::CommitBytes,
            Counter::MigrationBytes,
            Counter::CheckpointBytes,
        ]
        .map(|cause| counters[cause])
    }

    /// Runs `work` on the history of wear.
    pub(crate) fn wear_history<T>(&self, work: impl FnOnce(&mut WearHistory) -> T) -> T {
        work(&mut self.wear.lock())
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

    /// Runs `work` on the record of faults.
    pub(crate) fn health<T>(&self, work: impl FnOnce(&mut Health) -> T) -> T {
        work(&mut self.health.lock())
    }

    /// Counts a fault, and tells those who watch for them.
    #[inline(never)]
    pub(crate) fn record(&self, fault: Fault, detail: u64) -> Incident {
        let time = self.media.device().now();
        let incident = Incident {
            time,
            fault,
            detail,
        };
        self.health.lock().record(incident);
        self.has_unsaved_fault.raise();
        self.media.device().notify(incident);
        incident
    }

    /// Like [`Flash::record`], and tells the administrator too.
    fn announce(&self, fault: Fault, detail: u64) {
        let incident = self.record(fault, detail);
        self.media.report(format_args!("{incident}"));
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

    /// Flushes, and returns whether the first try did it. If not, the device may have dropped writes.
    fn flush(&self) -> Result<bool> {
        self.count(Counter::Flushes, 1);
        let mut tries = 0;
        let flushed = self.media.insist(&mut || {
            tries += 1;
            self.media.flush()
        });
        if tries > 1 || flushed.is_err() {
            self.record(Fault::Flush, 0);
        }
        Ok(flushed.map(|()| tries == 1)?)
    }
}

impl Drop for Flash {
    fn drop(&mut self) {
        self.wait_for_writes();
    }
}
