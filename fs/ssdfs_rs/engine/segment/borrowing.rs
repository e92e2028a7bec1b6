// SPDX-License-Identifier: GPL-2.0

//! Giving the live volume a snapshot's blocks without a copy: each becomes a delta that is all its
//! source.

use super::delta::Draft;
use super::index::state::IndexState;
use super::index::table::Lookup;
use super::index::ties::sources_of;
use super::parts::Parts;
use super::piece::noise::NoiseHistory;
use super::piece::packer::{significant_len, Packer};
use super::{BlockReader, Staged, View};
use crate::engine::format::delta::{allows_deltas, Body, Delta, Source, Stretch};
use crate::engine::format::fragment::Row;
use crate::engine::format::piece::Class;
use crate::engine::format::{BlockNo, Codec, BLOCK_SIZE};
use crate::engine::Result;
use crate::platform::{Arc, Vec};

/// A block that is stored in less is copied, as a delta and its ties take about as much.
const LEAST_BYTES: u16 = 128;

/// The blocks of a snapshot that are being borrowed.
pub(crate) struct Lender {
    pub(crate) view: View,
    /// The owner of their file.
    pub(crate) user: u32,
    /// Whether nothing but this writes to the live volume, so that it can hide sources from it.
    pub(crate) is_alone: bool,
}

/// How a block can be borrowed.
enum Way {
    Copy,
    /// As a delta against this row.
    Source(Row),
    /// The same, and the live volume then needs a tombstone for that block. Without one it would come
    /// to see the row, once the snapshots between the two are merged away.
    HiddenSource(Row),
    /// It is a delta, and so is copied as one.
    Delta,
}

impl Lender {
    fn way(&self, state: &IndexState, block: BlockNo, target: BlockNo) -> Lookup<Way> {
        let (mut chain, live) = (state.chain(self.view, block)?, &state.views.live);
        let (Some(row), None) = (chain.next(), chain.next()) else {
            return Ok(Way::Copy);
        };
        let mut sources = sources_of(state.table.leaf(block.segment())?.1, row).peekable();
        if sources.peek().is_some() {
            let is_seen = sources.all(|it| live.has_version(it.version));
            return Ok(if is_seen { Way::Delta } else { Way::Copy });
        }
        let share = row.address.len / u16::from(row.form.blocks.max(1));
        Ok(if row.form.class != Class::Data || share < LEAST_BYTES {
            Way::Copy
        } else if live.sees(row) || block == target {
            Way::Source(*row)
        } else if self.is_alone && state.chain(View::LIVE, block)?.next().is_none() {
            Way::HiddenSource(*row)
        } else {
            Way::Copy
        })
    }

    fn draft(&self, stored: Vec<Source>, deltas: u8, body: Vec<u8>) -> Result<Arc<Draft>> {
        Arc::new(Draft {
            sources: Vec::new(),
            stored,
            deltas,
            body,
            user: self.user,
        })
    }

    #[inline(never)]
    fn against(&self, block: BlockNo, row: &Row, content: &[u8]) -> Result<Option<Arc<Draft>>> {
        let (len @ 1.., version) = (significant_len(content), row.version) else {
            return Ok(None);
        };
        let (at, from) = (0, Some((0, 0)));
        let body = Body::encode(&content[..len], &[Stretch { at, len, from }])?;
        (self.draft(Vec::copy_of(&[Source { block, version }])?, 0, body)).map(Some)
    }

    #[inline(never)]
    fn like(&self, parts: &Parts, block: BlockNo) -> Result<Option<Arc<Draft>>> {
        let mut draft = None;
        BlockReader(parts).read_pieces(self.view, &[block], &mut |_, row, piece| {
            let delta = Delta::decode(row.form, piece)?;
            // A longer one could be charged more than a block.
            let is_short =
                |it: &Delta<'_>| it.codec == Codec::None && it.body.len() < BLOCK_SIZE / 2;
            if let Some(it) = delta.filter(is_short) {
                draft = Some(self.draft(it.sources, it.deltas, Vec::copy_of(it.body)?)?);
            }
            Ok(())
        })?;
        Ok(draft)
    }

    /// Readies `staged`, which have the contents of the snapshot's blocks from `first` on, unless
    /// they are not whole. Returns the blocks that the same transaction has to free.
    #[inline(never)]
    pub(crate) fn prepare(
        &self,
        parts: &Parts,
        first: Option<BlockNo>,
        staged: &mut [Staged],
    ) -> Result<Vec<BlockNo>> {
        let (mut hidden, mut drafted) = (Vec::new(), 0);
        let first = first.filter(|_| allows_deltas(parts.flash.features()));
        let own = (0..).zip(staged.iter_mut());
        for (nth, write) in own.filter(|(_, it)| it.class == Class::Data) {
            let Some(block) = first.map(|first| first.plus(nth)) else {
                break;
            };
            let way = (parts.index).read(|state| self.way(state, block, write.block))?;
            write.draft = match &way {
                Way::Copy => None,
                Way::Source(row) | Way::HiddenSource(row) => {
                    self.against(block, row, &write.content)?
                }
                Way::Delta => self.like(parts, block)?,
            };
            drafted |= u64::from(write.draft.is_some()) << nth;
            if let Way::HiddenSource(_) = way {
                hidden.push(block)?;
            }
        }
        let (codecs, max_piece) = (&parts.codecs, parts.space.limits().max_piece);
        Packer { codecs, max_piece }.pack_all(staged, drafted, &mut NoiseHistory::default())?;
        Ok(hidden)
    }
}
