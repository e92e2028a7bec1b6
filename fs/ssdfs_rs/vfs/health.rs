// SPDX-License-Identifier: GPL-2.0

//! The ioctls for a volume's faults, its parity and its healing.

use super::ioctl::{copy_in, copy_out, zeroed};
use super::File;
use crate::engine::format::Peb;
use crate::engine::format::{anchor::Features, delta::DELTAS};
use crate::engine::Feature;
use crate::engine::{Fault, Layout, Volume};
use crate::uapi;
use kernel::prelude::*;

fn describe(engine: &Volume) -> uapi::Health {
    let admin = engine.admin();
    let (health, layout) = (admin.health(), admin.layout());
    let flag = |is_set: bool, bit: u64| if is_set { bit } else { 0 };
    let mut reply = uapi::Health {
        flags: flag(engine.failure().is_some(), uapi::HEALTH_STOPPED)
            | flag(health.needs_check, uapi::HEALTH_NEEDS_CHECK)
            | flag(engine.fallback().is_some(), uapi::HEALTH_FELL_BACK)
            | flag(layout.aligns_logs(), uapi::HEALTH_ALIGNED),
        parity_bytes: health.parity_bytes,
        parity_width: layout.parity_bytes() as u32,
        raid_members: layout.members().unwrap_or(0),
        exposed_pebs: admin.exposed_pebs(),
        ..zeroed()
    };
    for (count, fault) in reply.faults.iter_mut().zip(Fault::ALL) {
        *count = health.count(*fault);
    }
    for (slot, incident) in reply.incidents.iter_mut().zip(health.recent()) {
        (slot.seconds, slot.detail) = (incident.time, incident.detail);
        slot.fault = incident.fault as u32;
        reply.incident_count += 1;
    }
    reply
}

#[inline(never)]
pub(super) fn get(file: &File, argument: UserPtr) -> Result {
    copy_out(argument, &describe(file.inode().mount().reader()?))
}

pub(super) fn check_parity(file: &File, argument: UserPtr) -> Result {
    let request: uapi::ParityCheck = copy_in(argument)?;
    if request.flags != 0 || request.reserved != 0 {
        return Err(EINVAL);
    }
    let admin = file.inode().mount().reader()?.admin();
    if request.peb >= admin.geometry().pebs {
        return Err(ENOENT);
    }
    let parity = admin.check_parity(Peb(request.peb))?;
    let reply = uapi::ParityCheck {
        bytes: parity.bytes,
        is_sound: parity.is_sound.into(),
        ..request
    };
    copy_out(argument, &reply)
}

pub(super) fn heal(file: &File, argument: UserPtr) -> Result {
    let request: uapi::Heal = copy_in(argument)?;
    if request.flags != 0 {
        return Err(EINVAL);
    }
    let mount = file.inode().mount();
    let has_more = {
        let _writable = file.want_write()?;
        mount.writer()?.admin().heal_step()?
    };
    let reply = uapi::Heal {
        has_more: has_more.into(),
        exposed_pebs: mount.volume.admin().exposed_pebs(),
        ..request
    };
    copy_out(argument, &reply)
}

pub(super) fn enable_parity(file: &File, argument: UserPtr) -> Result {
    let request: uapi::EnableParity = copy_in(argument)?;
    enable(file, request.flags, Layout::PARITY)
}

pub(super) fn enable_deltas(file: &File, argument: UserPtr) -> Result {
    let request: uapi::EnableDeltas = copy_in(argument)?;
    enable(file, request.flags, DELTAS)
}

pub(super) fn enable_features(file: &File, argument: UserPtr) -> Result {
    let request: uapi::EnableFeatures = copy_in(argument)?;
    let features = Feature::from_ioctl(request.features)?;
    let enabled = enable(file, request.flags, features);
    // Even if counting has not ended.
    if file.inode().mount().has(Feature::Quotas) {
        let super_block = file.inode().super_block();
        super_block.announce_quotas();
        // Blocks that were dirtied before hold no quota.
        super_block.try_write_back()?;
    }
    enabled
}

fn enable(file: &File, flags: u64, features: Features) -> Result {
    if flags != 0 {
        return Err(EINVAL);
    }
    let _writable = file.want_write()?;
    let admin = file.inode().mount().writer()?.admin();
    admin.enable_features(features)?;
    // The anchors have changed, and programs read those from the device.
    file.inode().super_block().invalidate_device_cache();
    Ok(())
}
