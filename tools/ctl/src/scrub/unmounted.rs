// SPDX-License-Identifier: GPL-2.0

//! Scrubbing a device or an image. It is written only if there is something to repair.

use super::{Owners, Protection, Target, TABLE_IS_DAMAGED};
use crate::mount::{change, warn_if_short};
use anyhow::{bail, Result};
use ssdfs_common::check::Stored;
use ssdfs_common::disk::Location;
use ssdfs_common::survey::{find_paths, survey};
use ssdfs_common::text::escape;
use ssdfs_common::Access;
use ssdfs_core::format::{BlockNo, Peb, Segment};
use ssdfs_core::offline::Inspector;
use ssdfs_core::{Fault, Parity, Scrubbed, View, Volume};
use std::collections::{BTreeSet, HashSet};
use std::path::Path;

pub struct Unmounted {
    volume: Volume,
    may_write: bool,
}

impl Unmounted {
    pub fn open(path: &Path, location: Location) -> Result<Self> {
        let (mut disk, is_writable) = match location.open(path, Access::Write) {
            Ok(disk) => (disk, true),
            Err(_) => (
                warn_if_short(path, location.open(path, Access::Read)?),
                false,
            ),
        };
        disk.reports = false;
        let volume = disk.into_volume()?;
        let may_write = is_writable && volume.admin().features().check_writable().is_ok();
        Ok(Self { volume, may_write })
    }
}

impl Target for Unmounted {
    fn live_bytes(&self) -> Result<Vec<u32>> {
        let pebs = self.volume.admin().pebs(0..u32::MAX)?;
        Ok(pebs.iter().map(|peb| peb.live_bytes).collect())
    }

    fn scrub_step(&self, from: Segment) -> Result<Option<Scrubbed>> {
        match self.volume.admin().scrub_step(from) {
            Err(error) if error.is_damage() => bail!(TABLE_IS_DAMAGED),
            found => Ok(found?),
        }
    }

    fn scrub_view(&self, snapshot: Option<View>, found: &Scrubbed) -> Result<Option<u128>> {
        let (admin, view) = (self.volume.admin(), snapshot.unwrap_or(View::LIVE));
        Ok(Some(admin.scrub_view(
            view,
            found.segment,
            found.damaged,
        )?))
    }

    fn snapshots(&self) -> Result<Vec<(View, String)>> {
        let all = self.volume.admin().snapshots()?.into_iter();
        Ok(all.map(|it| (View(it.id), escape(it.name()))).collect())
    }

    fn owners(&self, damaged: &BTreeSet<BlockNo>) -> Result<Owners> {
        let (blocks, seed) = (
            Stored(&self.volume, View::LIVE),
            Inspector(&self.volume).seed(),
        );
        let (mut owners, mut inodes) = (Owners::default(), HashSet::new());
        survey(&blocks, seed, &mut |file| {
            let data = file.mappings.items.iter().map(|it| it.extent);
            let data = data.chain(file.attributes.items.iter().filter_map(|it| it.extent));
            let trails = [
                &file.entries.trail,
                &file.mappings.trail,
                &file.attributes.trail,
            ];
            let nodes = trails.into_iter().flat_map(|trail| &trail.nodes);
            let hits = data.flat_map(|extent| damaged.range(extent.start..extent.end()));
            for block in hits.chain(nodes.filter(|node| damaged.contains(node))) {
                owners.blocks.insert(*block);
                inodes.insert(file.inode.ino);
            }
        });
        let mut paths = find_paths(&blocks, seed, &inodes);
        let named = |ino| {
            paths
                .remove(&ino)
                .unwrap_or_else(|| format!("inode {}", ino.0))
        };
        owners.files = inodes.into_iter().map(named).collect();
        Ok(owners)
    }

    fn protection(&self) -> Result<Option<Protection>> {
        let admin = self.volume.admin();
        Ok(admin.layout().has_parity().then(|| Protection {
            rebuilt_pebs: admin.health().count(Fault::Rebuilt),
            exposed_pebs: admin.exposed_pebs(),
        }))
    }

    fn check_parity(&self, peb: Peb) -> Result<Parity> {
        Ok(self.volume.admin().check_parity(peb)?)
    }

    fn heal(&self, tell: &mut dyn FnMut(u32)) -> Result<()> {
        if !self.may_write || self.volume.failure().is_some() {
            return Ok(());
        }
        let admin = self.volume.admin();
        change(&self.volume, || {
            while admin.heal_step()? {
                tell(admin.exposed_pebs());
            }
            Ok(())
        })
    }
}
