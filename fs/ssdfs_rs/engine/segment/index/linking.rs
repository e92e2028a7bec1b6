// SPDX-License-Identifier: GPL-2.0

//! Making and dropping the links from deltas to their sources.
//!
//! Links come with their delta. Only a sweep takes them away, so that a commit can bound how much of
//! the offset table it changes. A link may lead nowhere: that fails the reads of one block, where
//! refusing its log would fail the mount.

use super::state::{prune, recharging, IndexState};
use super::table::{Fragment, Lookup};
use super::ties::{loose_links, tie_charge};
use super::versions::slot_rows;
use crate::engine::error::ensure;
use crate::engine::flash::Flash;
use crate::engine::format::checkpoint::Ledger;
use crate::engine::format::delta::{Source, MAX_SOURCES};
use crate::engine::format::fragment::FragmentKey;
use crate::engine::format::tie::{Bond, Tie};
use crate::engine::format::{BlockNo, Segment};
use crate::engine::segment::charges::ROW_CHARGE;
use crate::engine::Result;
use crate::platform::Vec;
use core::ops::Range;

fn key_of(block: BlockNo) -> FragmentKey {
    FragmentKey::leaf(block.segment())
}

/// Where the ties of `slot` are.
fn tie_range(fragment: &Fragment, slot: u8) -> Range<usize> {
    let start = fragment.ties.partition_point(|tie| tie.slot < slot);
    let own = fragment.ties[start..]
        .iter()
        .take_while(|tie| tie.slot == slot);
    start..start + own.count()
}

/// Adds `tie` to its slot, which has its ties at `own`.
fn insert(ledger: &mut Ledger, fragment: &mut Fragment, own: Range<usize>, tie: Tie) -> Result<()> {
    fragment.ties.insert(own.end, tie)?;
    ledger.bytes += match own.is_empty() {
        true => tie_charge(&[tie], slot_rows(&fragment.rows, tie.slot)),
        false => ROW_CHARGE,
    };
    Ok(())
}

/// The number of links to `version`, if it has its pin among `ties`.
fn pin_count(ties: &mut [Tie], version: u64) -> Option<&mut u32> {
    ties.iter_mut().find_map(|tie| match &mut tie.bond {
        Bond::Pin(links) if tie.version == version => Some(links),
        _ => None,
    })
}

/// Links `block`, which the current transaction is about to write, to `source`.
#[inline(never)]
pub(super) fn link(state: &mut IndexState, block: BlockNo, source: Source) -> Lookup<()> {
    let (slot, version, bond) = (block.slot(), state.clock, Bond::Link(source));
    let (table, ledger) = (&mut state.table, &mut state.ledger);
    // They may be one fragment.
    table.edit(key_of(source.block))?.ties.reserve(2)?;
    let near = table.edit(key_of(block))?;
    let own = tie_range(near, slot);
    let is_sibling = |tie: &&Tie| tie.version == version && tie.source().is_some();
    let links = near.ties[own.clone()].iter().filter(is_sibling).count();
    ensure(links < MAX_SOURCES, "a delta has too many sources")?;
    insert(
        ledger,
        near,
        own,
        Tie {
            slot,
            version,
            bond,
        },
    )?;
    table.touch_ties(key_of(block), slot, 1);

    let (far, slot, version) = (
        table.edit(key_of(source.block))?,
        source.block.slot(),
        source.version,
    );
    let own = tie_range(far, slot);
    let count = pin_count(&mut far.ties[own.clone()], version);
    let is_new = count
        .map(|links| *links = links.saturating_add(1))
        .is_none();
    if is_new {
        let bond = Bond::Pin(1);
        insert(
            ledger,
            far,
            own,
            Tie {
                slot,
                version,
                bond,
            },
        )?;
    }
    table.touch_ties(key_of(source.block), slot, is_new.into());
    Ok(())
}

/// Takes `tie` away, or one from the count of a pin. With its last tie, a row that no view needs goes.
fn untie(state: &mut IndexState, flash: &Flash, segment: Segment, tie: Tie) -> Lookup<()> {
    let (key, views) = (FragmentKey::leaf(segment), &state.views);
    let fragment = state.table.edit(key)?;
    let own = tie_range(fragment, tie.slot);
    let ties = &mut fragment.ties[own.clone()];
    let count = pin_count(ties, tie.version).filter(|links| tie.source().is_none() && **links > 1);
    if let Some(links) = count {
        *links -= 1;
    } else if let Some(nth) = ties.iter().position(|it| *it == tie) {
        if ties.iter().filter(|it| it.version == tie.version).count() > 1 {
            fragment.ties.remove(own.start + nth);
            state.ledger.bytes = state.ledger.bytes.saturating_sub(ROW_CHARGE);
        } else {
            recharging(&mut state.ledger, fragment, tie.slot, &mut |ledger, it| {
                it.ties.remove(own.start + nth);
                prune(views, flash, ledger, it, tie.slot)
            })?;
        }
    }
    state.table.touch_ties(key, tie.slot, 0);
    Ok(())
}

/// What a sweep has learnt of the segments that its links lead to.
#[derive(Default)]
pub(super) struct FarSegments {
    /// The one that its last try lacked.
    pub(super) missing: Option<Segment>,
    /// Those that cannot be read.
    pub(super) damaged: Vec<Segment>,
}

/// Drops the links of the deltas in `segment` that no view needs. It goes link by link, so it can be
/// started again after a miss.
#[inline(never)]
pub(super) fn drop_loose_links(
    state: &mut IndexState,
    flash: &Flash,
    segment: Segment,
    far: &mut FarSegments,
) -> Lookup<()> {
    far.missing = None;
    let (rows, ties) = state.table.leaf(segment)?;
    for link in loose_links(&state.views, rows, ties)?.iter().rev() {
        let Some(Source { block, version }) = link.source() else {
            continue;
        };
        let (slot, bond) = (block.slot(), Bond::Pin(1));
        if far.damaged.contains(&block.segment()) {
            untie(state, flash, segment, *link)?;
            continue;
        }
        (state.table.edit(key_of(block))).inspect_err(|_| far.missing = Some(block.segment()))?;
        untie(state, flash, segment, *link)?;
        untie(
            state,
            flash,
            block.segment(),
            Tie {
                slot,
                version,
                bond,
            },
        )?;
    }
    Ok(())
}
