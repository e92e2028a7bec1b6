// SPDX-License-Identifier: GPL-2.0

//! Keeping the sources of the deltas that views have, and tying those to them.

use super::catalog::{Catalog, Rows};
use ssdfs_core::format::fragment::Row;
use ssdfs_core::format::Segment;
use ssdfs_core::offline::{slot_range, tombstone, Bond, Source, Tie};
use std::collections::BTreeMap;

/// The ties of each segment.
pub type Ties = BTreeMap<Segment, Vec<Tie>>;

/// Adds the `source` to the `rows` of its segment, unless they have it. No view gets to see it.
fn add_hidden(rows: &mut Vec<Row>, source: &Row) {
    let own = slot_range(rows, source.slot);
    if rows[own.clone()].contains(source) {
        return;
    }
    let at = own.start + rows[own.clone()].partition_point(|row| row.version < source.version);
    // A loss marker in its place hides it too.
    if rows[at..own.end]
        .first()
        .is_none_or(|it| it.version != source.version)
    {
        rows.insert(at, tombstone(source.slot, source.version));
    }
    rows.insert(at, *source);
}

/// Adds to `rows`, which are those that views need, the sources of their deltas.
pub fn tie(catalog: &Catalog<'_>, rows: &mut Rows) -> Ties {
    let (mut ties, mut pins) = (Ties::new(), BTreeMap::<Source, u32>::new());
    for (segment, row) in rows
        .iter()
        .flat_map(|(segment, rows)| rows.iter().map(|row| (*segment, row)))
    {
        for source in catalog.sources_of(row) {
            *pins.entry(source).or_default() += 1;
            let (slot, version, bond) = (row.slot, row.version, Bond::Link(source));
            ties.entry(segment).or_default().push(Tie {
                slot,
                version,
                bond,
            });
        }
    }
    for (source, links) in pins {
        let (segment, version) = (source.block.segment(), source.version);
        if let Ok(row) = catalog.source(source) {
            add_hidden(rows.entry(segment).or_default(), row);
            let (slot, bond) = (row.slot, Bond::Pin(links));
            ties.entry(segment).or_default().push(Tie {
                slot,
                version,
                bond,
            });
        }
    }
    ties.values_mut()
        .for_each(|ties| ties.sort_by_key(|tie| tie.slot));
    ties
}
