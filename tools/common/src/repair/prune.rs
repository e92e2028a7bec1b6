// SPDX-License-Identifier: GPL-2.0

//! Choosing the rows of the new offset table: those that some view needs.
//!
//! A block that a view owns and cannot read gets a [loss marker](LOSS_MARKER). It goes on failing,
//! so the file can keep its name, and the snapshot need not change.

use super::catalog::{Catalog, CatalogView, Rows};
use crate::check::ownership::{BlockSet, Content, Runs};
use ssdfs_core::format::fragment::Row;
use ssdfs_core::format::piece::{self, Address, Class, Form, Kind, LOSS_MARKER};
use ssdfs_core::format::{BlockNo, Codec};
use ssdfs_core::offline::{by_block, tombstone, Lineage, Unpacker};
use ssdfs_core::Error;
use std::collections::BTreeSet;
use std::ops::Range;

/// The live volume or a snapshot, with the blocks that its trees own.
pub struct ViewBlocks<'a> {
    pub lineage: &'a Lineage,
    /// Its own versions.
    pub versions: Range<u64>,
    pub blocks: BlockSet,
    /// Those of them that have no rows left, and are to be marked all the same.
    pub missing: BTreeSet<BlockNo>,
    /// Whether it is a snapshot that has lost nodes. It keeps what they led to, which a repair
    /// after a rollback can find again.
    pub is_partial: bool,
    /// Whether its trees are known to be whole, and as they were taken.
    pub is_certain: bool,
}

impl ViewBlocks<'_> {
    fn sees(&self, rows: &[Row], chain: &[Row]) -> bool {
        let seen = self.lineage.chain(rows);
        seen.is_ok_and(|seen| seen.rows(rows).eq(chain))
    }

    fn sees_loss(&self, rows: &[Row]) -> bool {
        let seen = self.lineage.chain(rows);
        seen.is_ok_and(|seen| seen.rows(rows).any(Row::is_lost))
    }
}

/// What one view is to have in a block.
enum Wanted {
    Free,
    Chain(Vec<Row>),
    /// A marker, in place of this row if the view has any.
    Loss(Option<Row>),
}

/// The rows that might mark a loss for `view`, the best first. They have no address yet.
fn markers(view: &ViewBlocks<'_>, slot: u8, latest: Option<Row>) -> Vec<Row> {
    let class = latest.map_or(Class::Data, |row| row.form.class);
    let versions = latest.map(|row| row.version).into_iter();
    let versions = versions.chain(view.versions.clone().next());
    // A snapshot with no versions of its own has only those of its ancestors.
    let versions = versions.chain(view.lineage.last_start());
    // A later view may go past the lost diff to its base, which a whole marker would hide.
    let kinds = |version| [Kind::Whole, Kind::Cumulative].map(|kind| (version, kind));
    let marker = |(version, kind)| Row {
        version,
        slot,
        form: Form {
            kind,
            class,
            codec: Codec::Zstd,
            blocks: 1,
        },
        address: Address {
            len: LOSS_MARKER.len() as u16,
            ..Address::default()
        },
        checksum: piece::checksum(&LOSS_MARKER),
        ..Row::FIRST
    };
    versions.flat_map(kinds).map(marker).collect()
}

struct Pruner<'a> {
    catalog: &'a Catalog<'a>,
    /// Parents come first, and the live volume last.
    views: &'a [ViewBlocks<'a>],
    /// What reading the live volume's blocks gave.
    live_runs: &'a Runs,
    unpacker: Unpacker,
}

impl Pruner<'_> {
    /// What each view is to have in `block`. No chain is read twice.
    fn wanted(&mut self, block: BlockNo) -> Vec<Wanted> {
        let catalog = self.catalog;
        let seen = |lineage| CatalogView { catalog, lineage };
        let live = self.views.last().map(|it| seen(it.lineage).chain(block));
        let reads = !matches!(self.live_runs.at(block), Some(Content::Damage(_)));
        let mut verdicts = Vec::from_iter(live.and_then(Result::ok).map(|chain| (chain, reads)));
        let is_exact = !catalog.evidence.is_lost(block.segment());
        let wanted = self.views.iter().enumerate().map(|(nth, view)| {
            if !(view.blocks.contains(block) || (view.is_partial && is_exact)) {
                return Wanted::Free;
            }
            let seen = seen(view.lineage);
            let chain = match seen.chain(block) {
                Ok(chain) if !chain.is_empty() => chain,
                Ok(_) if !view.missing.contains(&block) => return Wanted::Free,
                _ => return Wanted::Loss(seen.latest(block)),
            };
            // Where rows are put together from logs, the record that freed one may be gone.
            let has_freed = |earlier: &ViewBlocks<'_>| {
                earlier.is_certain
                    && !earlier.blocks.contains(block)
                    && chain.iter().all(|row| earlier.lineage.sees(row))
                    // Only an ancestor's word counts.
                    && (earlier.versions.clone().next_back()).is_some_and(|it| view.lineage.has_version(it))
            };
            let is_data = chain.iter().all(|row| row.form.class == Class::Data);
            if !is_exact && is_data && self.views[..nth].iter().any(has_freed) {
                return Wanted::Loss(None);
            }
            if !verdicts.iter().any(|(known, _)| *known == chain) {
                let read = seen.unpack(block, &mut self.unpacker, &mut |_| {});
                verdicts.push((chain.clone(), matches!(read, Ok(()) | Err(Error::NO_KEY))));
            }
            match verdicts.iter().any(|it| it.0 == chain && it.1) {
                true => Wanted::Chain(chain),
                false => Wanted::Loss(chain.last().copied()),
            }
        });
        wanted.collect()
    }

    fn prune_block(&mut self, block: BlockNo) -> Vec<Row> {
        let (wanted, slot) = (self.wanted(block), block.slot());
        let chains = || {
            let views = self.views.iter().zip(&wanted);
            views.filter_map(|(view, wanted)| match wanted {
                Wanted::Chain(chain) => Some((view, chain)),
                _ => None,
            })
        };
        let mut kept: Vec<_> = chains().flat_map(|(_, chain)| chain.clone()).collect();
        kept.sort_by_key(|row| row.version);
        kept.dedup();
        // The views so far that own nothing here. A later view's marker would be their leak.
        let mut free = Vec::<&ViewBlocks<'_>>::new();
        for (view, wanted) in self.views.iter().zip(&wanted) {
            let candidates = match wanted {
                Wanted::Free if !view.versions.is_empty() && !view.sees(&kept, &[]) => {
                    vec![tombstone(slot, view.versions.start)]
                }
                Wanted::Loss(latest) if !view.sees_loss(&kept) => markers(view, slot, *latest),
                _ => Vec::new(),
            };
            for row in candidates {
                let at = kept.partition_point(|other| other.version < row.version);
                let is_taken = kept.get(at).is_some_and(|it| it.version == row.version);
                kept.insert(at, row);
                let serves = !row.has_piece()
                    || (!is_taken
                        && view.sees_loss(&kept)
                        && free.iter().all(|it| it.sees(&kept, &[])));
                // A damaged snapshot must not hide a block from those that descend from it.
                if serves && chains().all(|(view, chain)| view.sees(&kept, chain)) {
                    break;
                }
                kept.remove(at);
            }
            if matches!(wanted, Wanted::Free) && view.sees(&kept, &[]) {
                free.push(view);
            }
        }
        kept
    }
}

/// The rows that `views` need, which come parents first. `live_runs` are those of the last.
///
/// Until it is written, a marker lies at the start of an erase block, and fails its checksum.
pub fn prune(catalog: &Catalog<'_>, views: &[ViewBlocks<'_>], live_runs: &Runs) -> Rows {
    let mut pruner = Pruner {
        catalog,
        views,
        live_runs,
        unpacker: Unpacker::default(),
    };
    let present = catalog
        .rows
        .iter()
        .flat_map(|(segment, rows)| by_block(rows).map(|rows| segment.block(rows[0].slot)));
    let missing = views.iter().flat_map(|view| view.missing.iter().copied());
    let mut blocks = Vec::from_iter(present.chain(missing));
    blocks.sort();
    blocks.dedup();
    let mut pruned = Rows::new();
    for block in blocks {
        let kept = pruner.prune_block(block);
        if !kept.is_empty() {
            pruned.entry(block.segment()).or_default().extend(kept);
        }
    }

    // An erase block that stays in any case, so that no other is kept from being given up.
    let mut sound = pruned.values().flatten().filter(|row| row.has_piece());
    let place = sound.find(|row| !row.is_lost()).map(|it| it.address.place);
    let place = place.or(catalog.evidence.scan.places.keys().next().copied());
    for marker in pruned.values_mut().flatten().filter(|row| row.is_lost()) {
        marker.address.place = place.unwrap_or_default();
    }
    pruned
}
