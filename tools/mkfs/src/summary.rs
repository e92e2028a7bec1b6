// SPDX-License-Identifier: GPL-2.0

//! What mkfs says about the volume that it made, and about what it chose by itself.

use anyhow::{ensure, Context, Result};
use serde_json::{json, Value};
use ssdfs_common::features::names;
use ssdfs_common::mkfs::{
    preview, smallest_volume, suited_erase_size, Choices, Request, PARITY_ERASE_SIZE,
};
use ssdfs_common::text::{escape, Size};
use ssdfs_core::format::anchor::{Features, Identity};
use ssdfs_core::format::{Geometry, BLOCK_SIZE};
use ssdfs_core::offline::{allows_deltas, capacity, BLOCK_RESERVE};
use ssdfs_core::{Layout, View, Volume};
use std::path::Path;
use uuid::Uuid;

/// The percentage of the space that `parity` costs.
fn percent(parity: Features, geometry: &Geometry) -> f64 {
    let [with, without] = [parity, Features::default()].map(|it| capacity(geometry, it) as f64);
    100.0 * (1.0 - with / without)
}

fn parity(layout: Layout, geometry: &Geometry, choices: &Choices) -> String {
    let features = layout.members().and_then(Layout::raid);
    let percent = percent(features.unwrap_or(Layout::PARITY), geometry);
    let width = Size(layout.parity_bytes());
    match layout.members() {
        Some(members) => format!(
            "RAID; rebuilds any one physical erase block of {width} in {members}, for {percent:.0}% \
             of the space and up to {} a write head at each checkpoint",
            Size(2 * layout.parity_bytes()),
        ),
        None if layout.has_parity() => {
            format!("on; rebuilds any one {width} of a stripe, for {percent:.1}% of the space")
        }
        None if choices.parity.is_some() => "off".into(),
        None => format!(
            "off, as it would take {percent:.1}% of the space with erase blocks this small: use \
             --parity, or erase blocks of {}",
            Size(PARITY_ERASE_SIZE)
        ),
    }
}

fn pages(layout: Layout, choices: &Choices) -> &'static str {
    match (layout.aligns_logs(), choices.aligns_logs) {
        (true, None) => "16 KiB, as the device is SD or eMMC",
        (true, Some(_)) => "16 KiB",
        (false, _) => "4 KiB",
    }
}

fn growth(grown: u64, geometry: &Geometry) -> Result<String> {
    let suited = suited_erase_size(grown)?;
    let mut text = format!("{}, with ssdfsctl resize", Size(grown));
    if geometry.stride < suited && geometry.size() < smallest_volume(suited) {
        text += &format!(
            "; erase blocks of {} would suit that better, but need a volume of {} to start with",
            Size(suited),
            Size(smallest_volume(suited))
        );
    }
    Ok(text)
}

/// A volume that was made, or would be.
pub struct Summary {
    identity: Identity,
    geometry: Geometry,
    features: Features,
    free: u64,
    is_dry_run: bool,
}

impl Summary {
    /// Closes a new volume, and describes it.
    pub fn closing(volume: &Volume) -> Result<Self> {
        volume.close().context("cannot write the volume")?;
        let admin = volume.admin();
        Ok(Self {
            identity: admin.identity(),
            geometry: admin.geometry(),
            features: admin.features(),
            free: volume.usage(View::LIVE)?.free_blocks * BLOCK_SIZE as u64,
            is_dry_run: false,
        })
    }

    /// Describes the volume that would be made, with contents that take `stored` bytes.
    pub fn planned(
        device: &Path,
        request: &Request,
        choices: &Choices,
        stored: u64,
    ) -> Result<Self> {
        let (geometry, features) = preview(device, request, choices)?;
        let capacity = capacity(&geometry, features);
        ensure!(
            stored <= capacity,
            "the files take {}, and the volume would hold {}: make it larger",
            Size(stored),
            Size(capacity)
        );
        Ok(Self {
            identity: request.identity,
            geometry,
            features,
            free: (capacity - stored) / BLOCK_RESERVE * BLOCK_SIZE as u64,
            is_dry_run: true,
        })
    }

    pub fn json(&self) -> Value {
        let layout = Layout::new(self.features, &self.geometry);
        json!({
            "dry_run": self.is_dry_run,
            "label": escape(self.identity.label()),
            "uuid": Uuid::from_bytes(self.identity.uuid).to_string(),
            "size_bytes": self.geometry.size(),
            "available_bytes": self.free,
            "block_bytes": BLOCK_SIZE,
            "pebs": self.geometry.pebs,
            "peb_bytes": self.geometry.peb_size,
            "aligned": layout.aligns_logs(),
            "parity_width_bytes": layout.parity_bytes(),
            "raid_members": layout.members(),
            "deltas": allows_deltas(self.features),
            "features": names(self.features),
        })
    }

    /// One line for each property.
    pub fn text(&self, choices: &Choices) -> Result<String> {
        let Self {
            identity,
            geometry,
            features,
            free,
            ..
        } = *self;
        let layout = Layout::new(features, &geometry);
        let mut text = format!(
            "Label:         {}\nUUID:          {}\nSize:          {}\nErase blocks:  {} of {}\n\
         Available:     {} before compression\nPage size:     {}\nParity:        {}\n\
         Deltas:        {}\n",
            escape(identity.label()),
            Uuid::from_bytes(identity.uuid),
            Size(geometry.size()),
            geometry.pebs,
            Size(geometry.peb_size),
            Size(free),
            pages(layout, choices),
            parity(layout, &geometry, choices),
            if allows_deltas(features) { "on" } else { "off" },
        );
        let names = names(features).join(", ");
        if !names.is_empty() {
            text += &format!("Features:      {names}\n");
        }
        if let Some(grown) = choices.grow_to {
            text += &format!("Grows to:      {}\n", growth(grown, &geometry)?);
        }
        if self.is_dry_run {
            text += "Nothing was written, because of -n.\n";
        }
        Ok(text)
    }
}
