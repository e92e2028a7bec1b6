// SPDX-License-Identifier: GPL-2.0

//! Mounting, and the operations on a whole mount.

use super::{changes, inode, options, quota, Inode, InodeRef, Ssdfs, SuperBlock};
use crate::engine::format::inode::{Ino, MAX_FILE_SIZE, MAX_LINKS};
use crate::engine::format::{dentry::MAX_NAME, MAGIC};
use crate::engine::mount_options::{MountOptions, OptionList, Settings};
use crate::engine::{self, Device, Error as EngineError, Feature, Loan, QuotaKind, Stack, View};
use crate::linux::block::BlockDevice;
use crate::linux::fs::{
    MountContext, MountOperations, MountOption, Statistics, SuperOperations, SuperParameters,
    XattrSupport,
};
use crate::linux::io_group::IoGroup;
use crate::platform::{new_mutex, Mutex, Vec};
use crate::volume::{Registry, VolumeRef};
use core::fmt;
use kernel::sync::atomic::{AtomicFlag, Relaxed};
use kernel::{prelude::*, seq_file::SeqFile};

/// The live volume or one snapshot, mounted.
pub(crate) struct Mount {
    /// The volume.
    pub(super) volume: VolumeRef,
    snapshot: Option<KVec<u8>>,
    never_writes: bool,
    /// Until it has been, no inode without a name can be open.
    has_been_writable: AtomicFlag,
    is_shut_down: AtomicFlag,
    /// Whether `syncfs` has been told that the volume stopped with changes unwritten.
    is_loss_recorded: AtomicFlag,
    /// What the swap files have. It is taken before the engine's locks.
    pub(super) loans: Mutex<Vec<(Ino, Loan)>>,
}

impl Mount {
    /// What the mount shows.
    pub(super) fn view(&self) -> View {
        self.volume.view()
    }

    /// Whether it shows the live volume.
    pub(super) fn is_live(&self) -> bool {
        self.snapshot.is_none()
    }

    /// Whether the volume has `feature`.
    pub(super) fn has(&self, feature: Feature) -> bool {
        feature.is_in(self.volume.admin().features())
    }

    /// The engine, for an operation that only reads.
    pub(super) fn reader(&self) -> Result<&engine::Volume> {
        if self.is_shut_down.load(Relaxed) || self.volume.is_cut_off() {
            return Err(EIO);
        }
        self.volume.background.note_use();
        Ok(&self.volume.engine)
    }

    /// The engine, for an operation that changes something. A fault may have made it read-only.
    pub(super) fn writer(&self) -> Result<&engine::Volume> {
        let engine = self.reader()?;
        (self.is_live() && engine.is_writable())
            .then_some(engine)
            .ok_or(EROFS)
    }

    /// Makes every change so far durable, or reports that the volume has failed.
    pub(super) fn sync(&self) -> Result {
        let engine = self.reader()?;
        if !self.is_live() {
            return Ok(());
        }
        if engine.is_writable() {
            return self.as_root(&|engine| engine.sync());
        }
        // A volume that stopped with nothing left to write has lost nothing.
        (!engine.is_dirty()).then_some(()).ok_or(EIO)
    }

    /// The same, for a caller who is deep in its stack already.
    pub(super) fn sync_aside(&self) -> Result {
        self.aside(&|| self.sync())
    }

    fn aside(&self, work: &(dyn Fn() -> Result + Sync)) -> Result {
        let mut done = Err(EIO);
        (self.volume.disk).on_stack(Stack::Writer, &mut || done = work());
        done
    }

    /// Runs `work`, which writes logs, where no limit of the caller's control group holds it back.
    /// All other writers would wait for it.
    #[inline(always)]
    pub(super) fn as_root(
        &self,
        work: &(dyn Fn(&engine::Volume) -> engine::Result<()> + Sync),
    ) -> Result {
        let work = || Ok(work(&self.volume.engine)?);
        match IoGroup::current().is_some() {
            true => self.aside(&work),
            false => work(),
        }
    }

    #[inline(never)]
    fn check_quota_options(&self, context: &MountContext<'_, Ssdfs>) -> Result {
        let limits = context
            .options
            .over(options::defaults())
            .policy
            .quota_limits;
        match QuotaKind::ALL.iter().find(|it| limits[**it as usize]) {
            Some(kind) if !self.has(Feature::Quotas) => {
                let name = kind.option();
                Err(context.fail(
                    EINVAL,
                    format_args!("option '{name}' needs 'ssdfsctl tune -O quota'"),
                ))
            }
            _ => Ok(()),
        }
    }

    /// Fails every further operation, and leaves the device as a power cut would.
    pub(super) fn shut_down(&self) {
        if !self.is_shut_down.xchg(true, Relaxed) && self.is_live() {
            self.volume.shut_down();
        }
    }

    #[inline(never)]
    fn start_writing(&self, context: &MountContext<'_, Ssdfs>) -> Result {
        if self.never_writes {
            let reason = format_args!("a mount with 'norecovery' can only be read-only");
            return Err(context.fail(EINVAL, reason));
        }
        let free_orphans = !self.has_been_writable.load(Relaxed);
        self.volume.start_writing(free_orphans).map_err(|error| {
            // What failed may have come after the volume became writable.
            let _ = self.volume.stop_writing();
            self.refuse_writes(context, error.into(), error)
        })?;
        self.has_been_writable.store(true, Relaxed);
        self.is_loss_recorded.store(false, Relaxed);
        Ok(())
    }

    /// Tells the user why the volume cannot be made writable, and hands `errno` back.
    fn refuse_writes(
        &self,
        context: &MountContext<'_, Ssdfs>,
        errno: Error,
        error: EngineError,
    ) -> Error {
        let engine = &self.volume.engine;
        let reason: &dyn fmt::Display = match (engine.failure(), error) {
            _ if self.is_shut_down.load(Relaxed) => &"it has been shut down: unmount it first",
            (Some(_), EngineError::ReadOnly) => {
                &"a fault has stopped the volume: unmount it, and run fsck.ssdfs_rs"
            }
            (Some(_), EngineError::Io) => &"a fault has stopped the volume: the device still fails",
            (None, EngineError::ReadOnly) if engine.fallback().is_some() => {
                &"the device has lost flushed writes: run fsck.ssdfs_rs, or leave out 'nofallback'"
            }
            _ => &error,
        };
        context.fail(errno, format_args!("cannot mount read-write: {reason}"))
    }

    /// Refuses the options that no remount can take.
    fn check_remount(&self, context: &MountContext<'_, Ssdfs>) -> Result {
        let given = context.options;
        if given.snapshot().is_some() && given.snapshot() != self.snapshot.as_deref() {
            return Err(context.fail(EINVAL, format_args!("a remount cannot change the snapshot")));
        }
        if options::never_writes(given) && !self.never_writes {
            return Err(context.fail(EINVAL, format_args!("a remount cannot add 'norecovery'")));
        }
        self.check_quota_options(context)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if self.is_live() {
            // Nobody is left to tell, and the engine has logged the cause.
            let _ = self.volume.stop_writing();
        }
    }
}

fn refuse_writable_snapshot(context: &MountContext<'_, Ssdfs>) -> Result {
    let reason = format_args!("a snapshot can only be mounted read-only: add the option 'ro'");
    context
        .read_only
        .then_some(())
        .ok_or_else(|| context.fail(EINVAL, reason))
}

impl MountOperations for Ssdfs {
    type Options = MountOptions;

    fn parse_option(options: &mut MountOptions, option: &MountOption<'_>) -> Result {
        options::parse(options, option)
    }

    fn is_view(options: &MountOptions) -> bool {
        options.snapshot().is_some()
    }

    fn xattr_support(options: &MountOptions, current: XattrSupport) -> XattrSupport {
        options::xattr_support(options, current)
    }

    fn mount(
        device: BlockDevice,
        context: &MountContext<'_, Self>,
    ) -> Result<(Mount, SuperParameters)> {
        let mut snapshot = None;
        if let Some(name) = context.options.snapshot() {
            refuse_writable_snapshot(context)?;
            snapshot
                .insert(KVec::new())
                .extend_from_slice(name, GFP_KERNEL)?;
        }
        let name = device.name();
        let volume = Registry::open(context.shared, device, snapshot.as_deref()).map_err(
            |error| match error {
                EngineError::NotFound => {
                    context.fail(EINVAL, format_args!("{name}: no such snapshot"))
                }
                _ => context.fail(error.into(), format_args!("{name}: {error}")),
            },
        )?;
        let mount = Mount {
            volume,
            snapshot,
            never_writes: options::never_writes(context.options),
            has_been_writable: AtomicFlag::new(false),
            is_shut_down: AtomicFlag::new(false),
            is_loss_recorded: AtomicFlag::new(false),
            loans: new_mutex!(Vec::new())?,
        };
        mount.check_quota_options(context)?;
        if mount.is_live() {
            options::apply(&context.options.over(options::defaults()), &mount.volume);
        }
        if !context.read_only {
            mount.start_writing(context)?;
            changes::follow_plan(&mount)
                .map_err(|error| mount.refuse_writes(context, EIO, error))?;
        }
        if mount.has(Feature::CaseFolding) {
            // In the words that programs look for.
            pr_info!("{}\n", format_args!("({name}): Using encoding utf8-12.1.0"));
        }
        let [a, b, c, d, ..] = MAGIC;
        let parameters = SuperParameters {
            magic: u32::from_le_bytes([a, b, c, d]),
            uuid: mount.volume.admin().identity().uuid,
            max_file_size: MAX_FILE_SIZE,
            max_links: MAX_LINKS,
            time_range: (i64::MIN, i64::MAX),
            folds_case: mount.has(Feature::CaseFolding),
            has_strict_names: Feature::has_strict_names(mount.volume.admin().features()),
            error_events: mount.volume.disk.faults.events().0.clone(),
        };
        Ok((mount, parameters))
    }

    fn root(super_block: &SuperBlock) -> Result<InodeRef<'_>> {
        if super_block.data().has(Feature::Quotas) {
            super_block.announce_quotas();
        }
        let root = inode::load(super_block, Ino::ROOT)?;
        root.is(crate::linux::fs::FileType::Directory)
            .then_some(root)
            .ok_or(EUCLEAN)
    }

    fn resume(super_block: &SuperBlock, context: &MountContext<'_, Self>) -> Result {
        let mount = super_block.data();
        mount.check_remount(context)?;
        if mount.writer().is_ok() {
            return Ok(());
        }
        let resumed = mount.volume.start_writing(false);
        resumed.map_err(|error| mount.refuse_writes(context, EIO, error))?;
        mount.is_loss_recorded.store(false, Relaxed);
        Ok(())
    }

    fn remount(super_block: &SuperBlock, context: &MountContext<'_, Self>) -> Result {
        let mount = super_block.data();
        mount.check_remount(context)?;
        if !mount.is_live() {
            return refuse_writable_snapshot(context);
        }
        let admin = mount.volume.admin();
        let settings = context.options.over(options::in_force(&mount.volume));
        match (super_block.is_read_only(), context.read_only) {
            (true, false) => {
                // It decides whether a volume that fell back may be written.
                let old = admin.policy();
                admin.set_policy(settings.policy);
                let started = mount.start_writing(context);
                started.inspect_err(|_| admin.set_policy(old))?;
            }
            (false, true) => mount.volume.stop_writing()?,
            _ => {}
        }
        options::apply(&settings, &mount.volume);
        Ok(())
    }
}

impl SuperOperations for Ssdfs {
    fn statistics(inode: &Inode) -> Result<Statistics> {
        let mount = inode.mount();
        let usage = mount.volume.engine.usage(mount.view())?;
        let reserved = mount.volume.admin().root_reserve();
        // It is an estimate, and a total beyond 32 bits would fail `statfs` in 32-bit programs.
        let free_inodes = usage
            .free_inodes
            .min(u64::from(u32::MAX).saturating_sub(usage.inodes));
        let mut statistics = Statistics {
            blocks: usage.total_blocks,
            free_blocks: usage.free_blocks,
            available_blocks: usage.free_blocks.saturating_sub(reserved),
            inodes: usage.inodes + free_inodes,
            free_inodes,
            max_name_length: MAX_NAME,
            view: mount.view().0,
        };
        quota::narrow(inode, &mut statistics).map(|()| statistics)
    }

    fn sync(super_block: &SuperBlock) -> Result {
        let mount = super_block.data();
        // Programs expect `rm; sync; df` to show the space.
        if mount.writer().is_ok() {
            mount.volume.background.finish_freeing(&mount.volume.engine);
        }
        let synced = mount.sync();
        let has_stopped = mount.writer().err() == Some(EROFS);
        let (Err(error), true) = (synced, has_stopped) else {
            return synced;
        };
        // Linux reports a lost write once to each caller of `syncfs`. `fsync` goes on failing.
        if !mount.is_loss_recorded.xchg(true, Relaxed) {
            super_block.record_write_error(error);
        }
        Ok(())
    }

    fn freeze(super_block: &SuperBlock) -> Result {
        let mount = super_block.data();
        mount.volume.background.pause();
        // The thread may have changed something since the VFS synced.
        mount
            .sync()
            .inspect_err(|_| mount.volume.background.resume())
    }

    fn thaw(super_block: &SuperBlock) -> Result {
        super_block.data().volume.background.resume();
        Ok(())
    }

    fn device_removed(super_block: &SuperBlock) {
        let mount = super_block.data();
        if mount.is_live() && !mount.is_shut_down.load(Relaxed) {
            mount.volume.note_removal();
        }
        mount.shut_down();
    }

    fn show_options(super_block: &SuperBlock, out: &SeqFile) {
        let mount = super_block.data();
        let support = super_block.xattr_support();
        let list = OptionList {
            settings: &Settings {
                acls: support.acls,
                user_xattrs: support.user,
                never_writes: mount.never_writes,
                ..options::in_force(&mount.volume)
            },
            snapshot: mount.snapshot.as_deref(),
        };
        out.call_printf(format_args!("{list}"));
        if mount.is_shut_down.load(Relaxed) {
            out.call_printf(format_args!(",{}", options::SHUT_DOWN));
        } else if mount.is_live() && mount.volume.engine.failure().is_some() {
            out.call_printf(format_args!(",{}", options::STOPPED));
        }
    }

    fn write_inode(inode: &Inode, durable: bool) -> Result {
        inode.store_attributes()?;
        if durable {
            inode.mount().sync()?;
        }
        Ok(())
    }

    fn evict_inode(inode: &Inode) {
        if inode.links() > 0 {
            return;
        }
        let _unfrozen = inode.super_block().start_internal_write();
        if let Ok(engine) = inode.mount().writer() {
            // If this fails the inode stays an orphan, which the next mount frees.
            let _ = engine::retry_alloc(|| engine.release(inode.ino()));
        }
    }
}
