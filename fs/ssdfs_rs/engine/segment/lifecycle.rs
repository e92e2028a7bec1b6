// SPDX-License-Identifier: GPL-2.0

//! Formatting, opening with recovery, and starting and ending a read-write mount.

use super::collector::Collector;
use super::space::Limits;
use super::{Mode, NodeVerifier, Space, Store, Tables, Turn, Working};
use crate::engine::device::Device;
use crate::engine::error::insist;
use crate::engine::flash::{Flash, Writer};
use crate::engine::format::anchor::Identity;
use crate::engine::format::checkpoint::Roots;
use crate::engine::format::Geometry;
use crate::engine::{Error, Options, Result};
use crate::platform::{new_mutex, random_u64, Arc, Codecs, Condvar};

impl Store {
    /// A read-only store of these parts. Outside this layer only repair has a use for it.
    pub fn assemble(
        flash: Flash,
        writer: Writer,
        roots: Roots,
        options: Options,
        verify_node: NodeVerifier,
    ) -> Result<Self> {
        let working = Working {
            mode: Mode::ReadOnly,
            options,
            running: Default::default(),
            committing: Default::default(),
            cache: Default::default(),
            space: Space::default(),
            excess: Default::default(),
            // Block 0 stands for none.
            next_block: roots.next_block.max(1),
            changes: 0,
            durable: 0,
            is_syncing: false,
            leaving_pebs: None,
        };
        Ok(Self {
            limits: new_mutex!(Limits::new(&flash.geometry()))?,
            flash,
            codecs: Codecs::new()?,
            verify_node,
            turn: new_mutex!(Turn {
                writer,
                collector: Collector::default()
            })?,
            working: new_mutex!(working)?,
            synced: Condvar::new()?,
            tables: new_mutex!(Tables::new(roots, options.cache_fragments)?)?,
        })
    }

    /// Makes an empty, writable store.
    pub fn format(
        device: Arc<dyn Device>,
        geometry: Geometry,
        identity: Identity,
        options: Options,
        verify_node: NodeVerifier,
    ) -> Result<Self> {
        let (flash, writer) = Flash::create(device, geometry, identity)?;
        let store = Self::assemble(flash, writer, Roots::default(), options, verify_node)?;
        // The first checkpoint says closed, so logs that an earlier run left are never replayed.
        store.begin_epoch(store.flash.first_epoch(), true)?;
        Ok(store)
    }

    /// Opens a store read-only, and rolls it forward in memory.
    ///
    /// If damage hides logs that were durable, it opens as of the last whole transaction before
    /// that, and is [stopped](Store::failure).
    pub fn open(
        device: Arc<dyn Device>,
        options: Options,
        verify_node: NodeVerifier,
    ) -> Result<Self> {
        let (flash, writer, roots) = Flash::open(device)?;
        let store = Self::assemble(flash, writer, Roots::decode(&roots)?, options, verify_node)?;
        store.tables.lock().blocks = store.flash.counters().blocks;
        store.roll_forward()?;
        store.recount(&mut store.working.lock());
        Ok(store)
    }

    fn roll_forward(&self) -> Result<()> {
        let writer = &mut self.turn.lock().writer;
        let recovered = writer.roll_forward(&self.flash)?;
        for (peb, log) in recovered.logs.iter() {
            writer.replay(&self.flash, *peb, log)?;
            self.apply(log)?;
            let mut working = self.working.lock();
            working.next_block = working.next_block.max(log.header.next_block.get());
        }
        writer.end_replay(&self.flash)?;
        if let Some(peb) = recovered.damage {
            self.device().report(format_args!(
                "damage hides changes that were synced: run fsck.ssdfs_rs"
            ));
            self.stop(Error::Damaged(peb.0));
        }
        Ok(())
    }

    /// Records a new epoch, and with it what recovery found.
    fn begin_epoch(&self, epoch: u64, stays_closed: bool) -> Result<()> {
        let turn = &mut *self.turn.lock();
        let mode = self.working.lock().mode;
        match mode {
            Mode::ReadOnly => {}
            Mode::Writable => return Ok(()),
            Mode::Stopped(_) => return Err(Error::ReadOnly),
        }
        // A failed flush may have dropped logs that recovery read, and a second would not say so.
        turn.writer
            .begin_epoch(&self.flash, epoch)
            .inspect_err(|error| {
                if *error == Error::Io {
                    self.stop(*error);
                }
            })?;
        let begin = |turn: &mut Turn| {
            if !stays_closed {
                // Damage is for those to report who need what it hides.
                let _ = insist(|| self.block_counts(turn));
            }
            let target = self.limits().target(&self.flash.geometry());
            while turn.writer.clean_pebs(&self.flash) < target
                && turn.writer.erase_dead(&self.flash)? > 0
            {}
            self.checkpoint_in(turn, stays_closed)
        };
        begin(turn).inspect_err(|error| self.stop(*error))?;
        let mut working = self.working.lock();
        working.mode = Mode::Writable;
        self.recount(&mut working);
        Ok(())
    }

    /// Starts a read-write mount.
    pub fn make_writable(&self) -> Result<()> {
        self.begin_epoch(random_u64(), false)
    }

    /// Makes everything durable and ends the read-write mount, if this is one.
    ///
    /// The next open then has nothing to recover. No change may be under way.
    pub fn close(&self) -> Result<()> {
        let mode = self.working.lock().mode;
        if mode == Mode::ReadOnly {
            return Ok(());
        }
        self.in_turn(|turn| {
            self.commit_in(turn)?;
            while self.erase_dead(turn)? > 0 {}
            Ok(())
        })?;
        self.checkpoint_after(true, |_| Ok(()))
    }

    /// Changes the UUID and the label, durably.
    pub fn set_identity(&self, identity: Identity) -> Result<()> {
        self.checkpoint_after(false, |turn| {
            turn.writer.set_identity(&self.flash, identity);
            Ok(())
        })
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.flash.wait_for_writes();
    }
}
