// SPDX-License-Identifier: GPL-2.0

//! Making and dropping the links from deltas to their sources.
//!
//! Links come with their delta. Only a sweep takes them away, so that a commit can bound how much of
//! the offset table it changes. A link may lead nowhere: that fails the reads of one block, where
//! refusing its log would fail the mount.

use super::state::{prune, recharging, IndexState};
use super::table::{splice, Fragment, Lookup};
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

/// Adds a tie for each of `bonds` to `version` of `slot`, which has its ties at `own`.
fn insert(
    ledger: &mut Ledger,
    fragment: &mut Fragment,
    own: Range<usize>,
    (slot, version): (u8, u64),
    bonds: impl ExactSizeIterator<Item = Bond> + Clone,
) -> Result<()> {
    let new = own.end..own.end + bonds.len();
    let ties = bonds.map(|bond| Tie {
        slot,
        version,
        bond,
    });
    splice(&mut fragment.ties, own.end..own.end, ties)?;
    ledger.bytes += match own.is_empty() {
        true => tie_charge(&fragment.ties[new], slot_rows(&fragment.rows, slot)),
        false => new.len() as u64 * ROW_CHARGE,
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

/// Links `block`, which the current transaction is about to write, to `sources`.
#[inline(never)]
pub(super) fn link(state: &mut IndexState, block: BlockNo, sources: &[Source]) -> Lookup<()> {
    // All the links and all the pins may be in one fragment.
    let room = 2 * sources.len();
    for far in sources.chunk_by(in_one_segment) {
        state.table.edit(key_of(far[0].block))?.ties.reserve(room)?;
    }
    let (slot, version) = (block.slot(), state.clock);
    let near = state.table.edit(key_of(block))?;
    let own = tie_range(near, slot);
    let is_sibling = |tie: &&Tie| tie.version == version && tie.source().is_some();
    let links = near.ties[own.clone()].iter().filter(is_sibling).count();
    ensure(
        links + sources.len() <= MAX_SOURCES,
        "a delta has too many sources",
    )?;
    let bonds = sources.iter().copied().map(Bond::Link);
    insert(&mut state.ledger, near, own, (slot, version), bonds)?;
    (state.table).touch_ties(key_of(block), slot, sources.len() as u64);
    sources.iter().try_for_each(|source| pin(state, *source))
}

fn in_one_segment(left: &Source, right: &Source) -> bool {
    left.block.segment() == right.block.segment()
}

/// Counts one more link to a source, whose fragment is cached and has room for a pin.
#[inline(never)]
fn pin(state: &mut IndexState, Source { block, version }: Source) -> Lookup<()> {
    let (far, slot) = (state.table.edit(key_of(block))?, block.slot());
    let own = tie_range(far, slot);
    let count = pin_count(&mut far.ties[own.clone()], version);
    let is_new = count
        .map(|links| *links = links.saturating_add(1))
        .is_none();
    if is_new {
        let bond = core::iter::once(Bond::Pin(1));
        insert(&mut state.ledger, far, own, (slot, version), bond)?;
    }
    state.table.touch_ties(key_of(block), slot, is_new.into());
    Ok(())
}

/// Counts one link less to a source, and takes its pin away with the last.
#[inline(never)]
fn unpin(state: &mut IndexState, flash: &Flash, source: Source) -> Lookup<()> {
    let (key, slot) = (key_of(source.block), source.block.slot());
    let far = state.table.edit(key)?;
    let own = tie_range(far, slot);
    match pin_count(&mut far.ties[own], source.version) {
        Some(links @ 2..) => *links -= 1,
        Some(_) => return untie(state, flash, source, Untie::Pin),
        None => {}
    }
    state.table.touch_ties(key, slot, 0);
    Ok(())
}

/// Which of a row's ties go.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Untie {
    Links,
    Pin,
}

/// Takes ties away from `version` of `block`. With its last tie, a row that no view needs goes.
#[inline(never)]
fn untie(
    state: &mut IndexState,
    flash: &Flash,
    Source { block, version }: Source,
    which: Untie,
) -> Lookup<()> {
    let (key, slot, views) = (key_of(block), block.slot(), &state.views);
    let fragment = state.table.edit(key)?;
    recharging(&mut state.ledger, fragment, slot, &mut |ledger, it| {
        let own = tie_range(it, slot);
        let (mut end, mut is_still_tied) = (own.start, false);
        for position in own.clone() {
            let tie = it.ties[position];
            if tie.version != version || tie.source().is_some() != (which == Untie::Links) {
                is_still_tied |= tie.version == version;
                it.ties[end] = tie;
                end += 1;
            }
        }
        splice(&mut it.ties, end..own.end, core::iter::empty())?;
        match is_still_tied {
            true => Ok(()),
            false => prune(views, flash, ledger, it, slot),
        }
    })?;
    state.table.touch_ties(key, slot, 0);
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

/// Drops the links of the deltas in `segment` that no view needs. It goes delta by delta, so it can
/// be started again after a miss.
#[inline(never)]
pub(super) fn drop_loose_links(
    state: &mut IndexState,
    flash: &Flash,
    segment: Segment,
    far: &mut FarSegments,
) -> Lookup<()> {
    far.missing = None;
    let (rows, ties) = state.table.leaf(segment)?;
    let loose = loose_links(&state.views, rows, ties)?;
    let of_one_delta =
        |left: &Tie, right: &Tie| (left.slot, left.version) == (right.slot, right.version);
    for links in loose.chunk_by(of_one_delta).rev() {
        let is_readable = |it: &Source| !far.damaged.contains(&it.block.segment());
        let sources = links.iter().filter_map(Tie::source).filter(is_readable);
        for Source { block, .. } in sources.clone() {
            (state.table.edit(key_of(block)))
                .inspect_err(|_| far.missing = Some(block.segment()))?;
        }
        let (block, version) = (segment.block(links[0].slot), links[0].version);
        untie(state, flash, Source { block, version }, Untie::Links)?;
        for source in sources {
            unpin(state, flash, source)?;
        }
    }
    Ok(())
}
