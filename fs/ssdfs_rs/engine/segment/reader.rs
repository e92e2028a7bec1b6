// SPDX-License-Identifier: GPL-2.0

//! Reading logical blocks: from the batches, or through the offset table from the device.

use super::cache::Stored;
use super::index::state::IndexState;
use super::index::table::Lookup;
use super::parts::Parts;
use super::piece::unpacker::{Unpacked, Unpacker};
use super::View;
use crate::engine::flash::ReadPlan;
use crate::engine::format::fragment::Row;
use crate::engine::format::piece::Class;
use crate::engine::format::{node, BlockNo};
use crate::engine::{Error, Result};
use crate::platform::{Arc, Block, Vec};

type Sink<'s> = dyn FnMut(usize, Unpacked<'_>) -> Result<()> + 's;

/// The rows of several blocks, and where each block's end.
#[derive(Default)]
struct Chains {
    rows: Vec<Row>,
    ends: Vec<usize>,
}

impl Chains {
    #[inline(never)]
    fn look_up(&mut self, state: &IndexState, view: View, blocks: &[BlockNo]) -> Lookup<()> {
        self.rows.clear();
        self.ends.clear();
        self.rows.reserve(blocks.len())?;
        self.ends.reserve(blocks.len())?;
        for block in blocks {
            state
                .chain(view, *block)?
                .try_for_each(|row| self.rows.push(*row))?;
            self.ends.push(self.rows.len())?;
        }
        Ok(())
    }
}

/// Reads blocks. It holds no lock while it waits for the device.
#[derive(Clone, Copy)]
pub(crate) struct BlockReader<'a>(pub(super) &'a Parts);

impl BlockReader<'_> {
    /// Reads blocks as the offset table has them, each with its position in `blocks`.
    pub(crate) fn read_stored(
        self,
        view: View,
        blocks: &[BlockNo],
        sink: &mut Sink<'_>,
    ) -> Result<()> {
        if blocks.is_empty() {
            return Ok(());
        }
        let mut chains = Chains::default();
        let plan = self.0.index.read(|state| {
            chains.look_up(state, view, blocks)?;
            Ok(self.0.index.plan(chains.rows.iter())?)
        })?;
        self.unpack(&chains, plan, sink)
    }

    #[inline(never)]
    fn unpack(self, chains: &Chains, plan: ReadPlan<'_>, sink: &mut Sink<'_>) -> Result<()> {
        let fetched = plan.fetch_cached()?;
        let (mut unpacker, mut start) = (Unpacker::default(), 0);
        for (nth, &end) in chains.ends.iter().enumerate() {
            let piece = |row: &Row| fetched.piece(row.address, row.checksum);
            sink(
                nth,
                unpacker.unpack(&self.0.codecs, &chains.rows[start..end], piece)?,
            )?;
            start = end;
        }
        Ok(())
    }

    /// Gives `sink` the position of each of `blocks` and its contents, less any trailing zeros.
    ///
    /// A free block gives [`Error::NotFound`].
    pub(crate) fn read(
        self,
        view: View,
        blocks: &[BlockNo],
        sink: &mut dyn FnMut(usize, &[u8]),
    ) -> Result<()> {
        let (mut staged, mut stored, mut positions) = (Vec::new(), Vec::new(), Vec::new());
        stored.reserve(blocks.len())?;
        positions.reserve(blocks.len())?;
        let batches = self.0.staging.lock_shared();
        for (nth, block) in blocks.iter().enumerate() {
            match batches.staged(*block).filter(|_| view == View::LIVE) {
                Some(write) => staged.push((nth, write.content.clone()))?,
                None => stored.push(*block).and_then(|()| positions.push(nth))?,
            }
        }
        drop(batches);
        staged.iter().for_each(|(nth, content)| sink(*nth, content));
        self.read_stored(view, &stored, &mut |nth, unpacked| {
            sink(positions[nth], unpacked.content);
            Ok(())
        })
    }

    /// Reads `blocks` into the cache.
    pub(crate) fn load(self, view: View, blocks: &[BlockNo]) -> Result<()> {
        let (mut wanted, mut tickets) = (Vec::new(), Vec::new());
        let limit = self.0.status.options().cache_blocks;
        for block in blocks {
            if let Some(ticket) = self.0.cache.begin_load(view, *block, limit)? {
                wanted.push(*block).and_then(|()| tickets.push(ticket))?;
            }
        }
        self.read_stored(view, &wanted, &mut |nth, unpacked| {
            let content = Arc::new(Block::copy_of(unpacked.content)?)?;
            let is_node = unpacked.latest.form.class == Class::Node;
            if is_node {
                #[cfg(not(facade))]
                node::verify(&content)?;
                #[cfg(facade)]
                self.0.node_verifier.get_or_init(|| node::verify)(&content)?;
            }
            let has_diffs = unpacked.latest.form.is_diff();
            let base = if has_diffs {
                Arc::new(Block::copy_of(unpacked.base)?)?
            } else {
                content.clone()
            };
            let stored = Stored {
                version: unpacked.latest.version,
                content,
                base,
                is_node,
            };
            self.0
                .cache
                .end_load(view, wanted[nth], tickets[nth], stored);
            Ok(())
        })
    }

    /// Reads a node into the cache, for a transaction that saw the volume after `changes` changes.
    #[inline(never)]
    pub(crate) fn load_node(self, view: View, block: BlockNo, changes: u64) -> Result<()> {
        match self.load(view, &[block]) {
            Err(Error::NotFound) if self.0.index.lock_shared().views.get(view).is_err() => {
                Err(Error::NotFound)
            }
            // Another transaction may have freed it since.
            Err(Error::NotFound) if self.0.staging.lock_shared().changes != changes => Ok(()),
            Err(Error::NotFound) => Err(Error::Corrupt("a b-tree points to a free block")),
            loaded => loaded,
        }
    }
}
