// SPDX-License-Identifier: GPL-2.0

//! Changing what the anchors say, saving the record of faults, and discarding what is unused.

use super::writer::Scheduler;
use super::Store;
use crate::engine::counters::Counter;
use crate::engine::error::pause;
use crate::engine::flash::eraser;
use crate::engine::format::anchor::{Features, Identity};
use crate::engine::format::layout::Layout;
use crate::engine::format::Peb;
use crate::engine::{Error, Milliseconds, Policy, Result};
use crate::platform::check_not_killed;
use core::ops::Range;

/// The most pauses that a trim makes for syncs, before each discard.
const MAX_YIELDS: u32 = 100;

pub(crate) fn set_policy(store: &Store, policy: Policy) {
    store
        .lock_writer()
        .steps
        .constructor
        .limit_heads(policy.heads);
    store.parts.status.set_policy(policy);
    (store.parts.space).set_root_owners((policy.reserve_user, policy.reserve_group));
}

/// Adds `time` to the history of wear.
pub(crate) fn pass_time(store: &Store, time: Milliseconds) {
    let flash = &store.parts.flash;
    let sent = flash.total(Counter::DeviceBytes);
    flash.wear_history(|history| history.pass(time, sent));
}

/// Writes a checkpoint for the sake of that history, unless no log has followed the last.
pub(crate) fn save_wear(store: &Store) -> Result<()> {
    let has_logs = store.lock_writer().steps.constructor.backlog().logs > 0;
    match has_logs && !store.parts.space.is_overfull() {
        true => store.checkpoint(),
        false => Ok(()),
    }
}

/// Writes the record of faults, if the device lacks some of it and can be written.
pub(crate) fn save_health(store: &Store) -> Result<()> {
    let (status, flash) = (&store.parts.status, &store.parts.flash);
    if !flash.has_unsaved_fault.get() {
        return Ok(());
    }
    if status.check_writable().is_ok() {
        return store.checkpoint();
    }
    let mut scheduler = store.lock_writer();
    match status.interrupted() {
        Some(_) => scheduler.steps.constructor.save_health(),
        None => Ok(()),
    }
}

pub(crate) fn set_identity(store: &Store, identity: Identity) -> Result<()> {
    store.checkpoint_after(|scheduler| {
        let features = store.parts.flash.features();
        scheduler.steps.constructor.describe(identity, features);
        Ok(())
    })
}

pub(crate) fn enable_features(store: &Store, features: Features) -> Result<()> {
    store.checkpoint_after(|scheduler| {
        let flash = &store.parts.flash;
        let (all, geometry) = (flash.features().with(features), flash.geometry());
        Layout::check(all, &geometry)?;
        let (old, new) = (flash.layout(), Layout::new(all, &geometry));
        if old.members() != new.members() {
            return Err(Error::Invalid("only mkfs makes a RAID"));
        }
        store.parts.space.begin_layout(&geometry, new)?;
        if old.has_parity() != new.has_parity() {
            let sealed = scheduler.steps.constructor.seal_if(&|_| true);
            sealed.inspect_err(|error| store.stop(*error))?;
        }
        scheduler.steps.constructor.describe(flash.identity(), all);
        Ok(())
    })?;
    // An older version would go by the anchor that lacks them.
    if store.lock_writer().steps.constructor.has_stale_anchor() {
        return Err(Error::Io);
    }
    Ok(())
}

/// Discards the unused erase blocks within `bytes` that have not been, and returns their size.
pub(crate) fn trim(store: &Store, bytes: Range<u64>) -> Result<u64> {
    let geometry = store.parts.flash.geometry();
    let peb_at = |offset: u64| {
        (offset.saturating_add(geometry.shift) / geometry.stride.max(1)).min(geometry.pebs.into())
            as u32
    };
    let pebs = peb_at(bytes.start.saturating_add(geometry.stride - 1))..peb_at(bytes.end);
    let flash = &store.parts.flash;
    store.as_writer(Scheduler::checkpoint_to_free)?;
    let mut trimmed = 0;
    while let freed @ 1.. = store.as_writer(|scheduler| scheduler.steps.erase_dead())? {
        trimmed += freed * u32::from(!flash.media.device().can_overwrite());
    }
    for peb in pebs.clone().map(Peb) {
        check_not_killed()?;
        store.parts.status.check_writable()?;
        // A card serves nothing else during a discard, and a sync makes several requests.
        (0..MAX_YIELDS)
            .take_while(|_| store.is_syncing())
            .for_each(|_| pause());
        trimmed += eraser::discard(flash, peb, 1, &|| may_write(store))?;
    }
    // The dead ones may lie outside the range.
    Ok(u64::from(trimmed).min(pebs.len() as u64) * geometry.stride)
}

fn may_write(store: &Store) -> bool {
    store.parts.status.check_writable().is_ok()
}

/// Makes one of the discards that were put off, and returns whether there was any.
pub(crate) fn discard_step(store: &Store) -> Result<bool> {
    Ok(may_write(store) && eraser::discard_owed(&store.parts.flash, 1, &|| may_write(store))?)
}
