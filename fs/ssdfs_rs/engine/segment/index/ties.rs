// SPDX-License-Identifier: GPL-2.0

//! What [ties](crate::engine::format::tie) mean: which rows they keep, and what they are charged.

#![cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.

use super::table::{Lookup, OffsetTable};
use super::versions::{slot_rows, Views};
use crate::engine::format::delta::{Source, FORM};
use crate::engine::format::fragment::Row;
use crate::engine::format::piece::{Class, Kind};
use crate::engine::format::tie::{slot_ties, Tie};
use crate::engine::segment::charges::ROW_CHARGE;
use crate::engine::{Error, Result};
use crate::platform::Vec;

/// What reading a delta gives if the offset table lacks one of its sources.
pub const NO_SOURCE: Error = Error::Corrupt("a delta has lost its source");

/// Whether `row` has one of its fragment's `ties`.
pub(crate) fn is_tied(ties: &[Tie], row: &Row) -> bool {
    slot_ties(ties, row.slot).iter().any(|tie| tie.holds(row))
}

/// Whether some delta copies from `row`.
pub fn is_pinned(ties: &[Tie], row: &Row) -> bool {
    let mut own = slot_ties(ties, row.slot).iter();
    own.any(|tie| tie.holds(row) && tie.source().is_none())
}

/// Which of one segment's `rows` stay, for a view or for their `ties`.
pub fn kept(views: &Views, rows: &[Row], ties: &[Tie]) -> Result<Vec<bool>> {
    views.needed_with(rows, &|row| is_tied(ties, row))
}

/// The links among one segment's `ties` whose deltas no view needs.
#[inline(never)]
pub fn loose_links(views: &Views, rows: &[Row], mut ties: &[Tie]) -> Result<Vec<Tie>> {
    let (mut loose, mut rest) = (Vec::new(), rows);
    while let Some(&Tie { slot, .. }) = ties.first() {
        let (own, block);
        (own, ties) = ties.split_at(ties.iter().take_while(|it| it.slot == slot).count());
        rest = &rest[rest.iter().take_while(|it| it.slot < slot).count()..];
        (block, rest) = rest.split_at(rest.iter().take_while(|it| it.slot == slot).count());
        if views.live.sees_alone(block) && own.iter().all(|it| it.version == block[0].version) {
            continue;
        }
        for same in own.chunk_by(|left, right| left.version == right.version) {
            let mut links = same.iter().filter(|tie| tie.source().is_some());
            if links.clone().next().is_some() && !is_base(views, block, same[0].version)? {
                links.try_for_each(|link| loose.push(*link))?;
            }
        }
    }
    Ok(loose)
}

/// Whether some view has `version` of `block` as its base.
fn is_base(views: &Views, block: &[Row], version: u64) -> Result<bool> {
    for lineage in views.lineages() {
        let base = lineage.chain(block)?.rows(block).next();
        if base.is_some_and(|base| base.version == version && !base.is_lost()) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// What the `ties` of a slot with `rows` are charged. That includes the tombstone which freeing the
/// block will add, so that deleting needs no room.
pub(crate) fn tie_charge(ties: &[Tie], rows: &[Row]) -> u64 {
    let awaits_tombstone = !ties.is_empty() && rows.iter().all(Row::has_piece);
    (ties.len() as u64 + u64::from(awaits_tombstone)) * ROW_CHARGE
}

/// The sources of `base`, whose fragment has `ties`. Only a delta has any.
pub fn sources_of<'a>(ties: &'a [Tie], base: &'a Row) -> impl Iterator<Item = Source> + 'a {
    let own = slot_ties(if base.form == FORM { ties } else { &[] }, base.slot);
    own.iter()
        .filter(|tie| tie.holds(base))
        .filter_map(Tie::source)
}

/// The row of `source` among those of its segment, if it is still there.
pub fn source_row(rows: &[Row], source: Source) -> Option<&Row> {
    let wanted = (source.version, Kind::Whole, Class::Data);
    let mut own = slot_rows(rows, source.block.slot()).iter();
    own.find(|row| (row.version, row.form.kind, row.form.class) == wanted)
}

/// Gives `sink` each source of `base`, whose fragment has `ties`, with its row.
#[inline(never)]
pub(crate) fn each_source(
    table: &OffsetTable,
    ties: &[Tie],
    base: &Row,
    sink: &mut dyn FnMut(Source, &Row) -> Result<()>,
) -> Lookup<()> {
    for source in sources_of(ties, base) {
        let (rows, _) = table.leaf(source.block.segment())?;
        sink(source, source_row(rows, source).ok_or(NO_SOURCE)?)?;
    }
    Ok(())
}
