// SPDX-License-Identifier: GPL-2.0

//! The ioctls for a volume's faults, its parity and its healing.

use super::ioctl::decode;
use crate::convert::{require, Result};
use crate::mount::Mount;
use crate::uapi;
use fuser::Errno;
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::Peb;
use ssdfs_core::offline::DELTAS;
use ssdfs_core::{Fault, Feature, Layout, Volume};
use zerocopy::{FromZeros, IntoBytes};

/// What [`uapi::GET_HEALTH`] says of a volume.
pub fn describe(engine: &Volume) -> uapi::Health {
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
        ..uapi::Health::new_zeroed()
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

impl Mount {
    pub(super) fn check_parity(&self, input: &[u8]) -> Result<Vec<u8>> {
        let request: uapi::ParityCheck = decode(input)?;
        require(request.flags == 0 && request.reserved == 0, Errno::EINVAL)?;
        let admin = self.reader().admin();
        require(request.peb < admin.geometry().pebs, Errno::ENOENT)?;
        let parity = admin.check_parity(Peb(request.peb))?;
        let reply = uapi::ParityCheck {
            bytes: parity.bytes,
            is_sound: parity.is_sound.into(),
            ..request
        };
        Ok(reply.as_bytes().into())
    }

    pub(super) fn heal(&self, input: &[u8]) -> Result<Vec<u8>> {
        let request: uapi::Heal = decode(input)?;
        require(request.flags == 0, Errno::EINVAL)?;
        self.change(|engine| {
            let reply = uapi::Heal {
                has_more: engine.admin().heal_step()?.into(),
                exposed_pebs: engine.admin().exposed_pebs(),
                ..request
            };
            Ok(reply.as_bytes().into())
        })
    }

    pub(super) fn enable_parity(&self, input: &[u8]) -> Result<Vec<u8>> {
        let request: uapi::EnableParity = decode(input)?;
        self.enable(request.flags, Layout::PARITY)
    }

    pub(super) fn enable_deltas(&self, input: &[u8]) -> Result<Vec<u8>> {
        let request: uapi::EnableDeltas = decode(input)?;
        self.enable(request.flags, DELTAS)
    }

    pub(super) fn enable_features(&self, input: &[u8]) -> Result<Vec<u8>> {
        let request: uapi::EnableFeatures = decode(input)?;
        self.enable(request.flags, Feature::from_ioctl(request.features)?)
    }

    fn enable(&self, flags: u64, features: Features) -> Result<Vec<u8>> {
        require(flags == 0, Errno::EINVAL)?;
        self.change(|engine| Ok(engine.admin().enable_features(features)?))?;
        Ok(Vec::new())
    }
}
