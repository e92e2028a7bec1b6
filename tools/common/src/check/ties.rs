// SPDX-License-Identifier: GPL-2.0

//! Deltas against their links, and the links against the pins of their sources.

use ssdfs_core::format::fragment::Row;
use ssdfs_core::format::piece::Address;
use ssdfs_core::format::Segment;
use ssdfs_core::offline::{
    by_block, ensure, source_row, sources_of, Bond, Delta, Source, Tie, Views, DELTA_FORM,
    MAX_SOURCES, NO_SOURCE,
};
use ssdfs_core::{Error, Result};
use std::collections::{BTreeMap, HashMap, HashSet};

/// What the table says of one source.
#[derive(Default)]
struct Counts {
    links: u32,
    pins: u32,
    /// Its row, if that has a pin.
    row: Option<Row>,
}

/// The sources of all deltas.
#[derive(Default)]
pub(super) struct Sources(BTreeMap<Source, Counts>);

impl Sources {
    /// Takes in the `ties` of `segment`, and checks them against its `rows`.
    pub fn add(&mut self, segment: Segment, rows: &[Row], ties: &[Tie]) -> Result<()> {
        let mut verdict = Ok(());
        for tie in ties {
            let (block, version) = (segment.block(tie.slot), tie.version);
            let row = source_row(rows, Source { block, version });
            let is_sound = match tie.bond {
                Bond::Link(source) => {
                    self.0.entry(source).or_default().links += 1;
                    row.is_some_and(|row| {
                        (1..=MAX_SOURCES).contains(&sources_of(ties, row).count())
                    })
                }
                Bond::Pin(links) => {
                    let counts = self.0.entry(Source { block, version }).or_default();
                    counts.pins = counts.pins.saturating_add(links);
                    counts.row = row.copied();
                    row.is_some()
                }
            };
            verdict = verdict.and(ensure(is_sound, "a tie has no row that fits it"));
        }
        verdict
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A sentence for each source whose pin does not count its links.
    pub fn complaints(&self) -> impl Iterator<Item = String> + '_ {
        let wrong = self.0.iter().filter(|(_, it)| it.links != it.pins);
        wrong.map(|(Source { block, version }, Counts { links, pins, .. })| {
            let block = block.0;
            format!("version {version} of block {block} has {links} deltas, and counts {pins}")
        })
    }

    /// Why a source of `base` cannot be read, if the pieces in `damaged` cannot.
    pub fn damage(
        &self,
        ties: &[Tie],
        base: &Row,
        damaged: &HashMap<Address, Error>,
    ) -> Option<Error> {
        sources_of(ties, base).find_map(|source| match self.0.get(&source)?.row {
            None => Some(NO_SOURCE),
            Some(row) if row.is_lost() => Some(Error::LOST),
            Some(row) => damaged.get(&row.address).copied(),
        })
    }
}

/// The pieces among `rows` that some view would read as deltas, if they are.
pub(super) fn possible_deltas(views: &Views, rows: &[Row]) -> HashSet<Address> {
    let lineages = || {
        views
            .snapshots
            .iter()
            .map(|(_, it)| it)
            .chain([&views.live])
    };
    let blocks = by_block(rows).filter(|block| block.iter().any(|row| row.form == DELTA_FORM));
    let chains = blocks
        .flat_map(|block| lineages().filter_map(move |it| Some(it.chain(block).ok()?.rows(block))));
    let bases = chains
        .filter(|chain| !chain.clone().any(Row::is_lost))
        .filter_map(|mut chain| chain.next());
    bases.map(|base| base.address).collect()
}

/// Checks that the `piece` of `row` names the sources that it is linked to.
pub(super) fn check_piece(ties: &[Tie], row: &Row, piece: &[u8]) -> Result<()> {
    let mut named = Delta::decode(row.form, piece)?.map_or(Vec::new(), |it| it.sources.to_vec());
    let mut linked = Vec::from_iter(sources_of(ties, row));
    named.sort();
    linked.sort();
    ensure(named == linked, "a delta's links are not its sources")
}
