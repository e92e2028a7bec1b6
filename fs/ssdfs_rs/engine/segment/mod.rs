// SPDX-License-Identifier: GPL-2.0

//! Logical blocks: numbered, versioned 4 KiB blocks that change in atomic, ordered transactions.
//!
//! A [`Transaction`] adds its changes to the *running batch* in memory. A commit takes the whole
//! batch, has the segment constructor turn it into logs, and points the offset table at them.
//!
//! Lock order: `turn`, `working`, `tables`, then the flash layer's. Only `turn` is held across
//! I/O, and only those who write to the device take it. Work under the other two that meets an
//! uncached block gives up with [`Error::Uncached`], and starts again once that has been read.
//!
//! A transaction can lead to a commit, that to migration, and that to a checkpoint. Their parts
//! are `#[inline(never)]`, so that only the one that is running takes room on a kernel stack.

mod apply;
mod batch;
mod cache;
mod census;
mod checkpoint;
mod collector;
mod commit;
mod encode;
mod lifecycle;
mod placement;
mod read;
mod resize;
mod room;
mod snapshots;
mod space;
mod strays;
mod survey;
pub mod table;
mod transaction;
pub mod versions;

pub use apply::{Tables, Views};
pub use batch::Staged;
pub use encode::Habit;
pub use read::{Decoded, Decoder};
pub use snapshots::{SnapshotInfo, View};
pub(super) use space::Purpose;
pub use space::{piece_charge, Budget, Space, BLOCK_RESERVE, ROW_CHARGE};
pub use survey::Scrubbed;
pub use transaction::Transaction;

use super::counters::{Counter, Counters};
use super::device::Device;
use super::flash::{Flash, Writer};
use super::format::anchor::Identity;
use super::format::BlockNo;
use super::{Error, Options, Result};
use crate::platform::{Codecs, Condvar, Mutex};

/// Checks a b-tree node that was read from the device.
pub type NodeVerifier = fn(&[u8]) -> Result<()>;

/// The logical blocks of one volume.
pub struct Store {
    flash: Flash,
    codecs: Codecs,
    /// They change with the size. No other lock is taken under this one.
    limits: Mutex<space::Limits>,
    verify_node: NodeVerifier,
    /// The right to write to the device.
    turn: Mutex<Turn>,
    working: Mutex<Working>,
    /// Signals the end of a sync, under `working`.
    synced: Condvar,
    tables: Mutex<Tables>,
}

/// What only the writer of the moment uses.
struct Turn {
    writer: Writer,
    collector: collector::Collector,
}

/// Whether the volume takes changes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    ReadOnly,
    Writable,
    /// Nothing more is written. What is in memory can still be read.
    Stopped(Error),
}

/// What has changed and is not yet in the offset table, and what is cached.
struct Working {
    mode: Mode,
    options: Options,
    running: batch::Batch,
    committing: batch::Batch,
    cache: cache::Cache,
    space: Space,
    excess: space::Excess,
    /// The lowest logical block that has never been allocated.
    next_block: u64,
    /// The number of transactions that changed something.
    changes: u64,
    /// How many of those are durable.
    durable: u64,
    is_syncing: bool,
    /// During a resize, the erase blocks that the volume is to lose.
    leaving_pebs: Option<u32>,
}

impl Working {
    fn check_writable(&self) -> Result<()> {
        match self.mode {
            Mode::Writable => Ok(()),
            Mode::ReadOnly => Err(Error::ReadOnly),
            Mode::Stopped(_) => Err(Error::Io),
        }
    }
}

impl Store {
    /// The device.
    pub fn device(&self) -> &dyn Device {
        self.flash.device()
    }

    /// The layer below, for its geometry and the state of its erase blocks.
    pub fn flash(&self) -> &Flash {
        &self.flash
    }

    /// The UUID and the label.
    pub fn identity(&self) -> Identity {
        self.flash.identity()
    }

    /// The lowest logical block that has never been allocated.
    pub fn next_block(&self) -> BlockNo {
        BlockNo(self.working.lock().next_block)
    }

    /// The settings.
    pub fn options(&self) -> Options {
        self.working.lock().options
    }

    /// Changes the settings.
    pub fn set_options(&self, options: Options) {
        let mut working = self.working.lock();
        working.options = options;
        self.tables
            .lock()
            .table
            .set_cache_limit(options.cache_fragments);
    }

    /// The totals since the volume was made.
    pub fn counters(&self) -> Counters {
        self.flash.counters()
    }

    /// Adds to a total. The VFS counts [`Counter::UserBytes`].
    pub fn count(&self, counter: Counter, amount: u64) {
        self.flash.count(counter, amount);
    }

    /// Whether changes are taken.
    pub fn is_writable(&self) -> bool {
        self.working.lock().mode == Mode::Writable
    }

    /// Whether some change is not yet durable.
    pub fn is_dirty(&self) -> bool {
        let working = self.working.lock();
        working.durable < working.changes
    }

    /// What stopped the volume, if anything has.
    pub fn failure(&self) -> Option<Error> {
        match self.working.lock().mode {
            Mode::Stopped(error) => Some(error),
            _ => None,
        }
    }

    /// Stops all writing, as a power cut would. It returns once no write can start.
    pub fn shut_down(&self) {
        let _turn = self.turn.lock();
        let mut working = self.working.lock();
        if !matches!(working.mode, Mode::Stopped(_)) {
            working.mode = Mode::Stopped(Error::Io);
        }
    }

    /// Stops all writing because of `error`.
    fn stop(&self, error: Error) {
        let before = {
            let mut working = self.working.lock();
            if matches!(working.mode, Mode::Stopped(_)) {
                return;
            }
            core::mem::replace(&mut working.mode, Mode::Stopped(error))
        };
        let outcome = if before == Mode::Writable {
            "is now"
        } else {
            "stays"
        };
        self.device()
            .report(format_args!("{error}; the volume {outcome} read-only"));
    }

    /// Runs `work` as the one writer. It cannot be taken back, so a failure stops the volume. It
    /// gives way to a fatal signal only where it has nothing under way.
    fn in_turn<T>(&self, work: impl FnOnce(&mut Turn) -> Result<T>) -> Result<T> {
        let mut turn = self.turn.lock();
        self.working.lock().check_writable()?;
        work(&mut turn).map_err(|error| {
            if error == Error::Killed {
                return error;
            }
            self.stop(error);
            Error::Io
        })
    }

    /// The number of cached blocks and table fragments that [`Store::shrink`] could free.
    pub fn cached(&self) -> usize {
        let blocks = self
            .working
            .try_lock()
            .map_or(0, |working| working.cache.len());
        blocks
            + self
                .tables
                .try_lock()
                .map_or(0, |tables| tables.table.evictable())
    }

    /// Frees up to `count` of them, without waiting for a lock, and returns how many.
    pub fn shrink(&self, count: usize) -> usize {
        let half = count.div_ceil(2);
        let mut freed = 0;
        for wanted in [half, count] {
            if let Some(mut working) = self.working.try_lock() {
                freed += working.cache.shrink(wanted.min(count - freed));
            }
            if let Some(mut tables) = self.tables.try_lock() {
                freed += tables.table.shrink(count - freed);
            }
        }
        freed
    }
}
