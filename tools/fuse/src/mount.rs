// SPDX-License-Identifier: GPL-2.0

//! One mount, and when its changes reach the disk.
//!
//! The daemon caches no file contents: each write goes to the engine before it is answered. So
//! `ENOSPC` comes from `write`, and changes are durable in the order in which they returned.
//!
//! The kernel passes `sync` on only to a `fuseblk` mount, and in Linux 6.12 to none. Until one has
//! arrived, every change is therefore written before it is answered, which leaves `sync` nothing
//! to ask of the daemon.
//!
//! Lock order: [`OpenVolume::begin_change`], a [`Node`](crate::nodes::Node), then the engine's own.

use crate::convert::{require, Result};
use crate::nodes::Nodes;
use crate::options::Options;
use crate::uapi;
use crate::volume::OpenVolume;
use fuser::Errno;
use parking_lot::Mutex;
use rustix::mount::MountFlags;
use ssdfs_core::format::inode::{flags, Ino, Inode};
use ssdfs_core::{Error, View, Volume};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

/// The pause in which other writers spend the space that they have reserved.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(2);

/// Mounts a snapshot beside this mount, given its options and its directory.
pub type MountBeside = Box<dyn Fn(String, PathBuf) -> anyhow::Result<()> + Send + Sync>;

pub struct Mount {
    pub volume: Arc<OpenVolume>,
    pub view: View,
    pub options: Options,
    pub nodes: Nodes,
    pub mount_beside: MountBeside,
    /// The costs, as `ssdfsctl top` last began to read them.
    pub listed_costs: Mutex<Vec<uapi::Cost>>,
    /// Whether the kernel has shown that it passes `sync` on.
    hears_sync: AtomicBool,
}

impl Mount {
    pub fn new(volume: Arc<OpenVolume>, view: View, options: Options, beside: MountBeside) -> Self {
        Self {
            volume,
            view,
            options,
            nodes: Nodes::default(),
            mount_beside: beside,
            listed_costs: Mutex::default(),
            hears_sync: AtomicBool::new(false),
        }
    }

    /// The engine, for an operation that only reads.
    pub fn reader(&self) -> &Volume {
        self.volume.service.note_use();
        &self.volume.engine
    }

    /// The engine, for an operation that changes something. A fault may have made it read-only.
    pub fn writer(&self) -> Result<&Volume> {
        let engine = self.reader();
        let is_writable = !self.options.is_read_only() && engine.is_writable();
        require(is_writable, Errno::EROFS).map(|()| engine)
    }

    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        Ok(self.reader().inode(self.view, ino)?)
    }

    /// Runs one operation that changes files. It ends with [`Mount::publish`].
    pub fn change<T>(&self, work: impl FnOnce(&Volume) -> Result<T>) -> Result<T> {
        let _unfrozen = self.volume.begin_change();
        work(self.writer()?)
    }

    /// Runs a step that needs space, and waits for any that is about to come free.
    pub fn with_space<T>(&self, mut step: impl FnMut() -> ssdfs_core::Result<T>) -> Result<T> {
        let pause = || {
            thread::sleep(SHORTAGE_PAUSE);
            Ok(())
        };
        match step() {
            Err(Error::NoSpace) => self.nodes.await_releases(),
            done => return Ok(done?),
        }
        Ok(self.volume.engine.with_writeback(&pause, step)?)
    }

    fn writes_through(&self) -> bool {
        self.options.may_write_through && !self.hears_sync.load(Relaxed)
    }

    /// Whether an option or a flag asks for its changes to be durable at once.
    pub fn is_synchronous(&self, inode: &Inode) -> bool {
        let has = |option, flag| self.options.flags.contains(option) || inode.flags & flag != 0;
        has(MountFlags::SYNCHRONOUS, flags::SYNC)
            || inode.is_directory() && has(MountFlags::DIRSYNC, flags::DIR_SYNC)
    }

    /// Takes a change to these inodes as far towards the disk as it has to go before its reply.
    pub fn publish(&self, changed: &[&Inode]) -> Result<()> {
        let engine = &self.volume.engine;
        if changed.iter().any(|inode| self.is_synchronous(inode)) {
            return Ok(engine.sync()?);
        }
        // `sync` makes an image durable along with its file system, but flushes no bare device.
        Ok(
            match (self.writes_through(), self.volume.device.disk.is_image()) {
                (false, _) => Ok(()),
                (true, true) => engine.write_out(),
                (true, false) => engine.sync(),
            }?,
        )
    }

    /// Makes every change so far durable, or reports that the volume has failed.
    pub fn sync(&self) -> Result<()> {
        match self.options.is_read_only() {
            true => Ok(()),
            false => Ok(self.volume.sync()?),
        }
    }

    /// Programs expect `rm; sync; df` to show the space.
    fn finish_freeing(&self) {
        if self.writer().is_ok() {
            self.nodes.await_releases();
            self.volume.service.finish_freeing(&self.volume.engine);
        }
    }

    /// Carries out `syncfs`, which is a part of `sync`.
    pub fn sync_all(&self) -> Result<()> {
        // The first is the daemon's own, and has to be quick.
        if self.hears_sync.swap(true, Relaxed) {
            self.finish_freeing();
        }
        self.sync()
    }

    /// Comes before `statfs`, and does what a `sync` that was never passed on would have done.
    pub fn settle_space(&self) {
        if !self.hears_sync.load(Relaxed) {
            self.finish_freeing();
            // Space counts as free once that is committed. The engine reports its own failures.
            let _ = self.change(|engine| Ok(engine.commit()?));
        }
    }

    /// Deletes an inode that has lost its last name and its last user.
    pub fn release(&self, ino: Ino) {
        // If this fails the inode stays an orphan, which the next mount frees.
        let _ = self.change(|engine| Ok(engine.release(ino)?));
    }

    /// Ends the writing, once the kernel has let go of the mount.
    pub fn finish(&self) -> ssdfs_core::Result<()> {
        if self.options.is_read_only() {
            return Ok(());
        }
        // `umount` has not waited, so the image may be being copied or attached by now. It has
        // every change already, and must get no checkpoint.
        let is_last = self.volume.views.lock().len() == 1;
        if is_last && self.writes_through() && self.volume.device.disk.is_image() {
            return self.volume.leave();
        }
        let orphans = self.nodes.take_orphans();
        orphans.into_iter().for_each(|ino| self.release(ino));
        self.volume.service.finish_freeing(&self.volume.engine);
        self.volume.close()
    }
}
