// SPDX-License-Identifier: GPL-2.0

//! A volume as a whole: its settings, its figures, its snapshots and its upkeep.

use super::counters::{Counter, Counters};
use super::flash::census::Census;
use super::flash::mender::Mender;
use super::format::anchor::{Features, Identity};
use super::format::checkpoint::PebState;
use super::format::inode::Timestamp;
use super::format::snapshot::Snapshot;
use super::format::{Geometry, Peb, Segment};
use super::segment::parts::Parts;
use super::segment::snapshots::Snapshots;
use super::segment::{healing, resize, scrub, upkeep, Store, BLOCK_RESERVE};
use super::{
    retry_alloc, CostReport, Feature, Health, Layout, Options, Parity, Plans, Policy, Result,
    Scrubbed, Space, View, Volume, Wear, ZstdLevel,
};
use crate::platform::Vec;
use core::ops::Range;

/// One erase block, as an administrator sees it.
#[derive(Clone, Copy, Debug)]
pub struct PebStatus {
    /// Its use.
    pub state: PebState,
    /// How often it has been erased.
    pub erases: u32,
    /// The bytes of its pieces that are still needed.
    pub live_bytes: u32,
    /// If it is the source of a migration pair, the destination.
    pub migrates_to: Option<Peb>,
}

/// What looks after a volume. [`Volume::admin`] gives it.
#[derive(Clone, Copy)]
pub struct Admin<'a>(&'a Volume);

impl Volume {
    /// The volume as a whole.
    pub fn admin(&self) -> Admin<'_> {
        Admin(self)
    }
}

impl<'a> Admin<'a> {
    fn store(self) -> &'a Store {
        &self.0.store
    }

    fn parts(self) -> &'a Parts {
        &self.store().parts
    }

    /// The settings.
    pub fn options(self) -> Options {
        self.parts().status.options()
    }

    /// Changes the settings.
    pub fn set_options(self, options: Options) {
        self.parts().set_options(options);
    }

    /// The level at which zstd compresses.
    pub fn zstd_level(self) -> ZstdLevel {
        self.parts().codecs.zstd_level()
    }

    /// Changes that, for what is written from now on.
    pub fn set_zstd_level(self, level: ZstdLevel) {
        self.parts().codecs.set_zstd_level(level);
    }

    /// How the device is treated.
    pub fn policy(self) -> Policy {
        self.parts().status.policy()
    }

    /// Changes that. Heads that are no longer wanted are sealed by the next checkpoint.
    pub fn set_policy(self, policy: Policy) {
        upkeep::set_policy(self.store(), policy);
    }

    /// What has gone wrong since the volume was made.
    pub fn health(self) -> Health {
        self.parts().flash.health(|health| *health)
    }

    /// Says that the volume has been checked, with the next checkpoint.
    pub fn clear_check_mark(self) {
        self.parts()
            .flash
            .health(|health| health.needs_check = false);
    }

    /// The UUID and the label.
    pub fn identity(self) -> Identity {
        self.parts().flash.identity()
    }

    /// Changes the UUID and the label, durably.
    pub fn set_identity(self, identity: Identity) -> Result<()> {
        upkeep::set_identity(self.store(), identity)
    }

    /// The volume's random number. Unlike the UUID it never changes, and a new format has another.
    pub fn seed(self) -> u64 {
        self.parts().flash.seed()
    }

    /// The extensions of the format that the volume uses.
    pub fn features(self) -> Features {
        self.parts().flash.features()
    }

    /// Adds `features`, durably. It has to succeed before anything is written that needs them.
    ///
    /// It takes any bit, so the caller sees to it that this version supports them. `NoSpace`
    /// means that the contents leave no room for parity, or for the accounts of quotas.
    pub fn enable_features(self, features: Features) -> Result<()> {
        upkeep::enable_features(self.store(), features)?;
        if Feature::Quotas.is_in(features) {
            self.parts().holds.is_counting.raise();
            retry_alloc(|| self.0.count_quotas())?;
        }
        Ok(())
    }

    /// The erase blocks.
    pub fn geometry(self) -> Geometry {
        self.parts().flash.geometry()
    }

    /// How logs and parity fill them.
    pub fn layout(self) -> Layout {
        self.parts().flash.layout()
    }

    /// Reads an erase block and tests its parity. If that fails, it waits to be healed.
    pub fn check_parity(self, peb: Peb) -> Result<Parity> {
        Mender::new(&self.parts().flash).test(peb)
    }

    /// The erase blocks that wait to be healed, as parity might not rebuild their live pieces.
    pub fn exposed_pebs(self) -> u32 {
        self.parts()
            .flash
            .mapping(|mapping| mapping.exposure().count())
    }

    /// Does one bounded step of healing, and returns whether there was any to do.
    pub fn heal_step(self) -> Result<bool> {
        healing::heal_step(self.store()).map(|cost| cost > 0)
    }

    /// Discards one erase block that has been freed, and returns whether there was any.
    pub fn discard_step(self) -> Result<bool> {
        upkeep::discard_step(self.store())
    }

    /// The totals since the volume was made.
    pub fn counters(self) -> Counters {
        self.parts().flash.counters()
    }

    /// How much flash the volume has programmed, and how fast.
    pub fn wear(self) -> Wear {
        let flash = &self.parts().flash;
        let sent = flash.total(Counter::DeviceBytes);
        flash.wear_history(|history| history.wear(sent))
    }

    /// The files and the programs that have cost the most since the volume was opened.
    pub fn costs(self) -> Result<CostReport> {
        let parts = self.parts();
        parts.costs.report(parts.flash.bytes_by_cause())
    }

    /// The space in use and left.
    pub fn space(self) -> Space {
        self.parts().space.space()
    }

    /// The blocks that only root can fill, as [`Usage`](super::Usage) counts them.
    pub fn root_reserve(self) -> u64 {
        self.parts().space.root_reserve() / BLOCK_RESERVE
    }

    /// The erase blocks by state, and their wear.
    pub fn census(self) -> Census {
        self.parts().flash.mapping(|mapping| Census::of(mapping))
    }

    /// Whether some erase block is only waiting for its erase.
    pub fn has_erasable(self) -> bool {
        self.parts().flash.mapping(|mapping| mapping.has_erasable())
    }

    /// Waits until the device has done with every write, whatever became of them. It is for a
    /// volume that has stopped writing, before the device is opened again.
    pub fn wait_for_writes(self) {
        self.parts().flash.wait_for_writes();
    }

    /// Those of `pebs` that the volume has, as they are at one moment. All I/O waits meanwhile.
    pub fn pebs(self, pebs: Range<u32>) -> Result<Vec<PebStatus>> {
        let mut list = Vec::with_capacity(pebs.len().min(self.geometry().pebs as usize))?;
        self.parts().flash.mapping(|mapping| {
            let existing = pebs.start..pebs.end.min(mapping.geometry().pebs);
            existing.map(Peb).try_for_each(|peb| {
                let record = &mapping.get(peb).record;
                list.push(PebStatus {
                    state: record.state,
                    erases: record.erases,
                    live_bytes: record.live.bytes,
                    migrates_to: mapping.destination_of(peb),
                })
            })
        })?;
        Ok(list)
    }

    /// The number of cached blocks and table fragments that [`Admin::shrink`] could free.
    pub fn cached(self) -> usize {
        self.parts().cached()
    }

    /// Frees up to `count` of them, without waiting for a lock, and returns how many.
    pub fn shrink(self, count: usize) -> usize {
        self.parts().shrink(count)
    }

    /// Commits all changes and writes a checkpoint.
    pub fn checkpoint(self) -> Result<()> {
        self.store().checkpoint()
    }

    /// The snapshots, oldest first.
    pub fn snapshots(self) -> Result<Vec<Snapshot>> {
        Snapshots(self.store()).list()
    }

    /// The view of the snapshot `name`. Once that is deleted, only what is cached still reads.
    pub fn open_view(self, name: &[u8]) -> Result<View> {
        Snapshots(self.store()).open_view(name)
    }

    /// Syncs, and keeps the volume as it is under `name`.
    ///
    /// The caller keeps files from being written meanwhile, and writes their dirty blocks first.
    pub fn create_snapshot(self, name: &[u8], time: Timestamp) -> Result<()> {
        Snapshots(self.store()).create(name, time)
    }

    /// Deletes a snapshot. Its space follows in the background. It works on a full volume.
    pub fn delete_snapshot(self, name: &[u8]) -> Result<()> {
        Plans(self.0).check_unneeded(name)?;
        Snapshots(self.store()).delete(name)
    }

    /// Makes the live volume what it was in a snapshot. No file may be open.
    ///
    /// `NoSpace` means that later snapshots leave no room to delete the files of this one.
    pub fn roll_back(self, name: &[u8]) -> Result<()> {
        Snapshots(self.store()).roll_back(name)?;
        self.0.reload()?;
        // The snapshot may have been taken under one.
        retry_alloc(|| Plans(self.0).store(None))
    }

    /// The bytes that deleting each snapshot alone would free. It reads the whole offset table.
    pub fn space_held(self) -> Result<Vec<(View, u64)>> {
        Snapshots(self.store()).space_held()
    }

    /// Makes the volume `size` bytes, in whole erase blocks, while it is in use.
    ///
    /// `NoSpace` means that its contents would not fit. A shrink that is `Killed` keeps the old size.
    pub fn resize(self, size: u64) -> Result<()> {
        self.0.with_space(|| resize::resize(self.store(), size))
    }

    /// The least size that the contents fit in now. It can be under that of any volume.
    pub fn needed_size(self) -> u64 {
        let geometry = self.geometry();
        let pebs = self.parts().space.fewest_pebs(&geometry);
        Geometry { pebs, ..geometry }.size()
    }

    /// Discards the unused erase blocks within `bytes` that have not been, and returns their size.
    pub fn trim(self, bytes: Range<u64>) -> Result<u64> {
        upkeep::trim(self.store(), bytes)
    }

    /// Checks, on the device, every version of every block in the first segment from `from` on
    /// that has any. Damage to the offset table itself is an error.
    pub fn scrub_step(self, from: Segment) -> Result<Option<Scrubbed>> {
        scrub::scrub_step(self.store(), from)
    }

    /// Those of `blocks` in `segment`, a bit each, that `view` has and cannot read from the device.
    pub fn scrub_view(self, view: View, segment: Segment, blocks: u128) -> Result<u128> {
        scrub::scrub_view(self.store(), view, segment, blocks)
    }

    /// The bytes in an even sample of the files' blocks, and the bytes that store those.
    pub fn sample_compression(self) -> Result<(u64, u64)> {
        scrub::sample_compression(self.parts())
    }
}
