// SPDX-License-Identifier: GPL-2.0

//! Taking a checkpoint apart, and putting a volume together from what a repair has found.

use crate::engine::counters::Counters;
use crate::engine::flash::checkpoints::check_device;
use crate::engine::flash::fallback::find_start;
use crate::engine::flash::front::Front;
use crate::engine::flash::mapping::MappingTable;
use crate::engine::flash::open::Saved;
use crate::engine::format::anchor::Anchor;
use crate::engine::format::checkpoint::{LogPosition, PebRecord, Roots};
use crate::engine::format::fragment::{FragmentKey, Row};
use crate::engine::format::notes::Tag;
use crate::engine::format::tie::Tie;
use crate::engine::format::Segment;
use crate::engine::segment::Store;
use crate::engine::{Device, Health, Layout, Options, Result, Volume};
use crate::platform::{self, Arc};

/// All that a checkpoint holds, with the anchor that leads to it.
pub struct Checkpoint {
    /// The anchor.
    pub anchor: Anchor,
    /// Which of the two it is.
    pub good_anchor: u32,
    /// Where the logs after it are.
    pub position: LogPosition,
    /// The totals.
    pub counters: Counters,
    /// The segment layer's part.
    pub roots: Roots,
    /// The PEB mapping table.
    pub records: Vec<PebRecord>,
    /// For each erase block, the pages from its start that have their parity.
    pub protected: Vec<u32>,
    /// What has gone wrong.
    pub health: Health,
}

/// The last checkpoint on `device`. Nothing is rolled forward.
pub fn last_checkpoint(device: &dyn Device) -> Result<Checkpoint> {
    take_apart(Saved::read(device, u32::MAX)?)
}

/// The checkpoint that a mount starts from. It is not the last if the device has lost its logs.
pub fn sound_checkpoint(device: &Arc<dyn Device>) -> Result<Checkpoint> {
    let (mut saved, mut start) = (Saved::read(&**device, u32::MAX)?, None);
    let chosen = match find_start(device, &mut start) {
        Err(error) if error.is_damage() => None,
        found => found.map(|()| start.map(|it| it.constructor.position().sequence))?,
    };
    while saved.number > 1 && chosen.is_some_and(|it| it < saved.front.position.sequence) {
        saved = Saved::read(&**device, saved.number - 1)?;
    }
    take_apart(saved)
}

fn take_apart(saved: Saved) -> Result<Checkpoint> {
    let mut health = Health::default();
    health.decode(saved.front.notes.get(Tag::Health));
    Ok(Checkpoint {
        roots: Roots::decode(&saved.front.roots)?,
        health,
        protected: saved
            .mapping
            .iter()
            .map(|(_, info)| info.protected)
            .collect(),
        records: saved.mapping.iter().map(|(_, info)| info.record).collect(),
        anchor: saved.anchor,
        good_anchor: saved.good_anchor,
        position: saved.front.position,
        counters: saved.front.counters,
    })
}

/// Writes `checkpoint`, with an offset table of `segments`, and returns the volume, writable.
///
/// Its position has no write head open, and no log on the device is numbered above its sequence.
pub fn rebuild<'r>(
    device: Arc<dyn Device>,
    checkpoint: Checkpoint,
    segments: impl Iterator<Item = (Segment, &'r [Row], &'r [Tie])>,
    options: Options,
) -> Result<Volume> {
    let geometry = checkpoint.anchor.geometry;
    check_device(&*device, &geometry)?;
    Layout::check(checkpoint.anchor.features, &geometry)?;
    let layout = Layout::new(checkpoint.anchor.features, &geometry);
    let saved = Saved {
        mapping: MappingTable::from_records(
            geometry,
            layout,
            &checkpoint.records,
            &checkpoint.protected,
        )?,
        anchor: checkpoint.anchor,
        good_anchor: checkpoint.good_anchor,
        front: Front {
            position: checkpoint.position,
            counters: checkpoint.counters,
            ..Front::default()
        },
        number: 0,
    };
    let store = Store::new(saved.resume(device)?, checkpoint.roots, options)?;
    store
        .parts
        .flash
        .health(|health| *health = checkpoint.health);
    for (segment, rows, ties) in segments {
        store.parts.index.change(|state| {
            let fragment = state.table.edit(FragmentKey::leaf(segment))?;
            fragment.rows = platform::Vec::copy_of(rows)?;
            fragment.ties = platform::Vec::copy_of(ties)?;
            Ok(())
        })?;
    }
    store.make_writable()?;
    Ok(Volume::new(store))
}
