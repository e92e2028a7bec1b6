// SPDX-License-Identifier: GPL-2.0

//! An offset table in memory, from the saved fragments that are left and the logs' descriptors.

use super::scan::{FoundLog, Scan};
use crate::check::ownership::{Content, Runs};
use crate::progress::Progress;
use crate::survey::Blocks;
use ssdfs_core::format::fragment::{FragmentKey, Row};
use ssdfs_core::format::piece::{Address, Class};
use ssdfs_core::format::record::{Descriptor, Record};
use ssdfs_core::format::{BlockNo, Segment, BLOCK_SIZE, SEGMENT_BLOCKS};
use ssdfs_core::offline::{
    apply_fragment, by_block, ensure, rows_of, slot_rows, source_row, tombstone, unpack_linked,
    Delta, Lineage, Source, Unpacked, Unpacker, DELTA_FORM, NO_SOURCE,
};
use ssdfs_core::platform::{self, Codecs};
use ssdfs_core::{Error, Result};
use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

/// The rows of each segment.
pub type Rows = BTreeMap<Segment, Vec<Row>>;

/// One copy of a piece, as its log describes it.
pub struct PieceCopy {
    pub piece: Descriptor,
    pub address: Address,
    pub is_walkable: bool,
}

fn identity(piece: &Descriptor) -> (BlockNo, u64, u32) {
    (piece.block, piece.version, piece.checksum)
}

/// What is known of all blocks, before any tree has said which are live.
pub struct Evidence<'a> {
    pub scan: &'a Scan,
    /// The offset table as of the checkpoint.
    saved: Rows,
    /// The segments that are missing from it, in order.
    pub lost: Vec<Range<u64>>,
    /// By piece, and of its copies the latest first.
    described: Vec<PieceCopy>,
    codecs: Codecs,
}

impl<'a> Evidence<'a> {
    pub fn gather(scan: &'a Scan, logs: &[&FoundLog]) -> Result<Self> {
        let (saved, lost, described) = Default::default();
        let mut evidence = Self {
            scan,
            saved,
            lost,
            described,
            codecs: Codecs::new()?,
        };
        match &scan.checkpoint {
            Some(checkpoint) => evidence.load(
                FragmentKey::ROOT,
                &checkpoint.roots.table,
                &mut HashSet::new(),
            ),
            None => evidence.lost.push(0..u64::MAX),
        }
        for &&FoundLog {
            ref log,
            is_walkable,
            ..
        } in logs.iter().rev()
        {
            for entry in log.entries() {
                match entry? {
                    (Record::Piece(piece), address) if piece.form.class != Class::Table => {
                        evidence.described.push(PieceCopy {
                            piece,
                            address,
                            is_walkable,
                        });
                    }
                    _ => {}
                }
            }
        }
        evidence.described.sort_by_key(|copy| identity(&copy.piece));
        Ok(evidence)
    }

    /// Reads all fragments below the one that has `rows`.
    fn load(&mut self, key: FragmentKey, rows: &[Row], seen: &mut HashSet<Address>) {
        for pieces in by_block(rows) {
            let (child, mut rows) = (key.child(pieces[0].slot), platform::Vec::new());
            // They are made anew, from what the deltas say.
            let mut ties = platform::Vec::new();
            let read = pieces.iter().try_for_each(|piece| {
                ensure(seen.insert(piece.address), "a piece is two fragments")?;
                let bytes = self.scan.piece(piece.address, piece.checksum)?;
                apply_fragment(&bytes, &mut rows, &mut ties).map(drop)
            });
            let first = child.first_segment();
            match read {
                Err(_) => self
                    .lost
                    .push(first.0..first.0 + SEGMENT_BLOCKS.pow(child.level().into())),
                Ok(()) if child.level() > 0 => self.load(child, &rows, seen),
                Ok(()) => _ = self.saved.insert(first, rows.to_vec()),
            }
        }
    }

    /// Whether the rows of `segment` come from the logs alone, and so may include dead ones.
    pub fn is_lost(&self, segment: Segment) -> bool {
        let after = self.lost.partition_point(|lost| lost.end <= segment.0);
        self.lost
            .get(after)
            .is_some_and(|lost| lost.contains(&segment.0))
    }

    /// Every known copy of the piece of `row`.
    pub fn copies(&self, segment: Segment, row: &Row) -> &[PieceCopy] {
        let wanted = (
            segment.block(row.slot - row.part),
            row.version,
            row.checksum,
        );
        let rest = &self.described[self
            .described
            .partition_point(|it| identity(&it.piece) < wanted)..];
        &rest[..rest
            .iter()
            .take_while(|it| identity(&it.piece) == wanted)
            .count()]
    }

    /// The latest copy of a piece that is intact, or failing that the latest.
    fn best_address(&self, segment: Segment, row: &Row) -> Address {
        let mut all = self
            .copies(segment, row)
            .iter()
            .map(|it| it.address)
            .chain([row.address]);
        let latest = all.clone().next().unwrap_or(row.address);
        if all.clone().all(|address| address == latest) {
            return latest;
        }
        all.find(|address| self.scan.piece(*address, row.checksum).is_ok())
            .unwrap_or(latest)
    }

    /// The table after `logs`. Of later logs it has the data in new blocks, for salvage.
    pub fn catalog(&self, logs: &[&FoundLog]) -> Catalog<'_> {
        let roots = self
            .scan
            .checkpoint
            .as_ref()
            .map(|checkpoint| &checkpoint.roots);
        let (saved_clock, saved_next) =
            roots.map_or((0, 0), |roots| (roots.clock, roots.next_block));
        let headers = || logs.iter().map(|found| found.log.header);
        let clock = headers()
            .map(|header| header.clock.get())
            .fold(saved_clock, u64::max);
        let next_block = headers()
            .map(|header| header.next_block.get())
            .fold(saved_next, u64::max);
        let is_unsaved = |segment, version| version > saved_clock || self.is_lost(segment);

        let mut rows = self.saved.clone();
        for copies in self
            .described
            .chunk_by(|left, right| identity(&left.piece) == identity(&right.piece))
        {
            let Descriptor {
                block,
                version,
                form,
                ..
            } = copies[0].piece;
            let counts = version <= clock || (block.0 >= next_block && form.class != Class::Node);
            if counts && is_unsaved(block.segment(), version) {
                let parts = rows_of(copies[0].piece, copies[0].address);
                rows.entry(block.segment()).or_default().extend(parts);
            }
        }
        for found in logs {
            let version = found.log.header.clock.get();
            for (record, _) in found.log.entries().flatten() {
                let Record::Free(extent) = record else {
                    continue;
                };
                for (segment, rows) in
                    rows.range_mut(extent.start.segment()..=extent.end().segment())
                {
                    let freed = (0..SEGMENT_BLOCKS as u8)
                        .filter(|slot| extent.contains(segment.block(*slot)));
                    if is_unsaved(*segment, version) {
                        rows.extend(freed.map(|slot| tombstone(slot, version)));
                    }
                }
            }
        }
        for (segment, rows) in &mut rows {
            rows.retain(|row| row.form.class != Class::Table);
            rows.sort_by_key(|row| (row.slot, row.version, !row.has_piece()));
            for row in rows.iter_mut().filter(|row| row.has_piece()) {
                row.address = self.best_address(*segment, row);
            }
        }
        Catalog {
            evidence: self,
            rows,
        }
    }
}

/// Every version of every block that may be live.
pub struct Catalog<'a> {
    pub evidence: &'a Evidence<'a>,
    pub rows: Rows,
}

/// The sources that the `piece` of `base` names. Only a delta has any.
fn sources_in(base: &Row, piece: &[u8]) -> Result<Vec<Source>> {
    Ok(Delta::decode(base.form, piece)?.map_or(Vec::new(), |it| it.sources.to_vec()))
}

impl Catalog<'_> {
    /// The sources of `base`, if it is a delta that can be read.
    pub fn sources_of(&self, base: &Row) -> Vec<Source> {
        let piece = || self.evidence.scan.piece(base.address, base.checksum).ok();
        let piece = (base.form == DELTA_FORM && !base.is_lost())
            .then(piece)
            .flatten();
        piece
            .and_then(|piece| sources_in(base, &piece).ok())
            .unwrap_or_default()
    }

    /// The row of `source`.
    pub fn source(&self, source: Source) -> Result<&Row> {
        let rows = self.rows.get(&source.block.segment()).ok_or(NO_SOURCE)?;
        let own = slot_rows(rows, source.block.slot());
        // An earlier repair may have left a marker with the same version.
        let mut found = own.chunks(1).filter_map(|row| source_row(row, source));
        found.find(|row| !row.is_lost()).ok_or(NO_SOURCE)
    }

    /// The most blocks without rows that one view gets markers for. An extent can claim any number.
    pub fn most_missing(&self) -> u64 {
        self.evidence.scan.anchor.geometry.size() / BLOCK_SIZE as u64
    }
}

/// One view of a catalog.
#[derive(Clone, Copy)]
pub struct CatalogView<'a> {
    pub catalog: &'a Catalog<'a>,
    pub lineage: &'a Lineage,
}

impl CatalogView<'_> {
    fn rows(&self, block: BlockNo) -> &[Row] {
        let rows = self.catalog.rows.get(&block.segment());
        rows.map_or(&[], |rows| slot_rows(rows, block.slot()))
    }

    /// The last row of `block`, whether or not those before it make a chain. A free one has none.
    pub fn latest(&self, block: BlockNo) -> Option<Row> {
        let latest = self.rows(block).iter().rfind(|row| self.lineage.sees(row));
        latest.copied().filter(Row::has_piece)
    }

    /// The base and the diffs of `block`. A free one has none.
    pub fn chain(&self, block: BlockNo) -> Result<Vec<Row>> {
        let (evidence, segment) = (self.catalog.evidence, block.segment());
        let rows = self.rows(block);
        let chain: Vec<Row> = self.lineage.chain(rows)?.rows(rows).copied().collect();
        // A diff that is applied to another version gives wrong bytes that no checksum catches.
        for pair in chain.windows(2) {
            let stated = evidence
                .copies(segment, &pair[1])
                .first()
                .map(|it| it.piece.base_version);
            ensure(
                stated.is_none_or(|base| base == pair[0].version),
                "a diff has lost its base",
            )?;
        }
        let is_located = chain
            .iter()
            .all(|row| evidence.scan.locate(row.address).is_some());
        ensure(is_located, "an address is in no erase block").map(|()| chain)
    }

    /// Reads every block, to tell what it holds.
    pub fn runs(&self, progress: &Progress) -> Runs {
        progress.begin("Reading blocks", self.catalog.rows.len() as u64);
        let (mut runs, mut unpacker) = (Runs::default(), Unpacker::default());
        for (segment, rows) in &self.catalog.rows {
            for block in by_block(rows).map(|rows| segment.block(rows[0].slot)) {
                let mut class = Class::Data;
                match self.unpack(block, &mut unpacker, &mut |it| class = it.latest.form.class) {
                    Ok(()) => runs.push(block, Content::of(class)),
                    // It has its checksum, and that is all that can be told.
                    Err(Error::NO_KEY) => runs.push(block, Content::Data),
                    Err(Error::NotFound) => {}
                    Err(error) => runs.push(block, Content::Damage(error)),
                }
            }
            progress.advance(1);
        }
        runs
    }

    /// Reads `block`. With the same `unpacker`, a run is unpacked once for all its blocks.
    pub fn unpack(
        &self,
        block: BlockNo,
        unpacker: &mut Unpacker,
        sink: &mut dyn FnMut(Unpacked<'_>),
    ) -> Result<()> {
        let (evidence, chain) = (self.catalog.evidence, self.chain(block)?);
        let read = |row: &Row| evidence.scan.piece(row.address, row.checksum);
        let pieces = chain.iter().map(|row| Ok((row, read(row)?)));
        let mut pieces: Vec<_> = pieces.collect::<Result<_>>()?;
        for source in pieces
            .first()
            .map_or(Ok(Vec::new()), |it| sources_in(it.0, &it.1))?
        {
            let row = self.catalog.source(source)?;
            pieces.push((row, read(row)?));
        }
        let piece = |row: &Row| {
            let found = pieces.iter().find(|(its, _)| *its == row);
            found.map(|(_, bytes)| &bytes[..]).ok_or(Error::NotFound)
        };
        let source = |source| self.catalog.source(source);
        unpack_linked(unpacker, &evidence.codecs, &chain, &piece, &source).map(sink)
    }
}

impl Blocks for CatalogView<'_> {
    fn read(&self, block: BlockNo, sink: &mut dyn FnMut(Unpacked<'_>)) -> Result<()> {
        self.unpack(block, &mut Unpacker::default(), sink)
    }
}
