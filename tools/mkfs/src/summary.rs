// SPDX-License-Identifier: GPL-2.0

//! What mkfs says about the volume that it made, and about what it chose by itself.

use anyhow::Result;
use ssdfs_common::mkfs::{smallest_volume, suited_erase_size, Choices, PARITY_ERASE_SIZE};
use ssdfs_common::text::{escape, Size};
use ssdfs_core::format::anchor::Features;
use ssdfs_core::format::{Geometry, BLOCK_SIZE};
use ssdfs_core::offline::{allows_deltas, capacity};
use ssdfs_core::{Layout, View, Volume};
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

/// One line for each property.
pub fn summary(volume: &Volume, choices: &Choices) -> Result<String> {
    let admin = volume.admin();
    let (identity, geometry, layout) = (admin.identity(), admin.geometry(), admin.layout());
    let free = volume.usage(View::LIVE)?.free_blocks * BLOCK_SIZE as u64;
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
        if allows_deltas(admin.features()) {
            "on"
        } else {
            "off"
        },
    );
    let features = ssdfs_common::features::names(admin.features());
    if !features.is_empty() {
        text += &format!("Features:      {}\n", features.join(", "));
    }
    if let Some(grown) = choices.grow_to {
        text += &format!("Grows to:      {}\n", growth(grown, &geometry)?);
    }
    Ok(text)
}
