// SPDX-License-Identifier: GPL-2.0

//! Erase blocks: the PEB mapping table, logs, checkpoints and recovery.
//!
//! [`Flash`] is what readers share. [`Writer`] is everything that writes, and there is one.

mod builder;
pub mod foreign;
pub mod mapping;
mod outage;
mod pool;
mod read;
mod recovery;
mod resize;
mod retire;
pub mod superblock;
pub mod walk;
mod writer;

pub use builder::LogBuilder;
pub use read::{Fetched, ReadPlan};
pub use recovery::Recovered;
pub use writer::{Stamp, Writer};

use super::counters::{BlockCounts, Counter, Counters};
use super::device::{Completion, Device};
use super::format::anchor::Identity;
use super::format::{Geometry, Peb, PAGE_SIZE};
use super::Result;
use crate::platform::{new_mutex, Arc, Buffer, Mutex, Vec};
use mapping::MappingTable;

/// A log that has been handed to the device. Until it is known to be there, it is read from here.
#[derive(Clone)]
struct InFlight {
    peb: Peb,
    page: u32,
    data: Arc<Buffer>,
    completion: Arc<dyn Completion>,
}

struct Shared {
    mapping: MappingTable,
    /// Oldest first.
    in_flight: Vec<InFlight>,
    counters: Counters,
    identity: Identity,
}

/// The erase blocks of one device.
pub struct Flash {
    device: Arc<dyn Device>,
    seed: u64,
    /// The innermost lock.
    shared: Mutex<Shared>,
}

impl Flash {
    fn new(
        device: Arc<dyn Device>,
        seed: u64,
        identity: Identity,
        mapping: MappingTable,
        counters: Counters,
    ) -> Result<Self> {
        let shared = new_mutex!(Shared {
            mapping,
            in_flight: Vec::new(),
            counters,
            identity
        })?;
        Ok(Self {
            device,
            seed,
            shared,
        })
    }

    /// The device.
    pub fn device(&self) -> &dyn Device {
        &*self.device
    }

    /// The erase blocks.
    pub fn geometry(&self) -> Geometry {
        self.shared.lock().mapping.geometry()
    }

    /// The volume's unchanging random number.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The UUID and the label.
    pub fn identity(&self) -> Identity {
        self.shared.lock().identity
    }

    /// The totals since the volume was made.
    pub fn counters(&self) -> Counters {
        self.shared.lock().counters
    }

    /// Adds to a total.
    pub fn count(&self, counter: Counter, amount: u64) {
        self.shared.lock().counters.add(counter, amount);
    }

    /// Sets what the next checkpoint says of the live volume's blocks.
    pub(crate) fn set_block_counts(&self, blocks: Option<BlockCounts>) {
        self.shared.lock().counters.blocks = blocks;
    }

    /// Runs `work`, which does no I/O, on the PEB mapping table.
    pub fn mapping<T>(&self, work: impl FnOnce(&mut MappingTable) -> T) -> T {
        work(&mut self.shared.lock().mapping)
    }

    /// Waits until the device has done with every write, whatever became of them.
    pub fn wait_for_writes(&self) {
        let in_flight = core::mem::take(&mut self.shared.lock().in_flight);
        for write in in_flight {
            let _ = write.completion.wait();
        }
    }

    fn page_offset(&self, peb: Peb, page: u32) -> u64 {
        self.geometry().offset(peb) + u64::from(page) * PAGE_SIZE as u64
    }

    fn erase(&self, peb: Peb) -> Result<()> {
        let (offset, len) = self.geometry().span(peb);
        self.device.erase(offset, len)
    }

    fn finish(&self, peb: Peb) -> Result<()> {
        let (offset, len) = self.geometry().span(peb);
        self.device.finish(offset, len)
    }

    fn flush(&self) -> Result<()> {
        self.count(Counter::Flushes, 1);
        super::error::insist(|| self.device.flush())
    }
}
