// SPDX-License-Identifier: GPL-2.0

//! Reading logical blocks: from the batches, or through the offset table from the device.

use super::cache::Stored;
use super::chains::{Chains, Stretch};
use super::index::state::IndexState;
use super::index::table::Lookup;
use super::parts::Parts;
use super::piece::sealer;
use super::piece::unpacker::{unpack_linked, Unpacked, Unpacker};
use super::View;
use crate::engine::few::Few;
use crate::engine::flash::{Fetched, LogReader, ReadPlan};
use crate::engine::format::fragment::Row;
use crate::engine::format::piece::Class;
use crate::engine::format::{node, BlockNo, BLOCK_SIZE};
use crate::engine::media::Destination;
use crate::engine::{Cipher, Error, FileBlock, Result, Stack};
use crate::platform::{Arc, Block, Vec};

type Sink<'s> = dyn FnMut(usize, Unpacked<'_>) -> Result<()> + 's;
type PieceSink<'s> = dyn FnMut(usize, &Row, &[u8]) -> Result<()> + 's;

/// Reads blocks. It holds no lock while it waits for the device.
#[derive(Clone, Copy)]
pub(crate) struct BlockReader<'a>(pub(super) &'a Parts);

/// A read whose blocks have been found. What they are does not change from here on.
pub(crate) struct Reading<'a> {
    parts: &'a Parts,
    /// Those that are not yet committed.
    staged: Vec<(FileBlock, Arc<Block>)>,
    chains: Chains,
    plan: Option<ReadPlan<'a>>,
    /// Whether encrypted blocks are left out, and are no error.
    skips_sealed: bool,
}

impl<'a> Reading<'a> {
    /// Finds the blocks of `stretches` as the offset table has them.
    #[inline(never)]
    fn look_up(&mut self, view: View, stretches: &[Stretch]) -> Result<()> {
        if stretches.is_empty() {
            return Ok(());
        }
        (self.parts.index).read(|state| self.make_plan(state, view, stretches))
    }

    #[inline(never)]
    fn make_plan(&mut self, state: &IndexState, view: View, stretches: &[Stretch]) -> Lookup<()> {
        let pieces = self.chains.look_up(state, view, stretches)?;
        self.plan = Some(LogReader(&self.parts.flash).plan_pieces(pieces)?);
        Ok(())
    }

    /// Gives `sink` the blocks that the offset table has, each with its position.
    #[inline(never)]
    fn fetch_into(&mut self, sink: &mut Sink<'_>) -> Result<()> {
        let Some(plan) = &mut self.plan else {
            return Ok(());
        };
        plan.use_cache(true)?;
        let fetched = plan.fetch_rest()?;
        self.unpack(&fetched, &mut |nth, it| sink(nth.0 as usize, it))
    }

    /// Takes from the batches what they have of `stretches`, and returns the rest.
    #[inline(never)]
    fn take_staged(&mut self, view: View, stretches: Few<Stretch>) -> Result<Few<Stretch>> {
        let batches = self.parts.staging.lock_shared();
        if view != View::LIVE || batches.running.is_empty() && batches.committing.is_empty() {
            return Ok(stretches);
        }
        let mut stored = Few::default();
        for single in stretches.iter().flat_map(Stretch::singles) {
            match batches.staged(single.extent.start) {
                Some(write) => self.staged.push((single.index, write.content.clone()))?,
                None => single.append_to(&mut stored)?,
            }
        }
        Ok(stored)
    }

    /// Finds the blocks of `stretches`, which are in ascending order. It is called once.
    pub(crate) fn find(&mut self, view: View, stretches: Few<Stretch>) -> Result<()> {
        let stored = self.take_staged(view, stretches)?;
        self.look_up(view, &stored)
    }

    /// Whether it takes many requests that each bring little.
    pub(crate) fn is_scattered(&self) -> bool {
        self.plan.as_ref().is_some_and(ReadPlan::is_scattered)
    }

    /// Gives the blocks to `destination`. A free one gives [`Error::NotFound`]. Unless it
    /// `may_guess`, the cache loads only pages that are wanted or foreseen.
    #[inline(always)]
    pub(crate) fn finish(&mut self, may_guess: bool, to: &mut dyn Destination) -> Result<()> {
        (self.staged.iter()).for_each(|(index, content)| to.put(*index, content));
        let Some(plan) = &mut self.plan else {
            return Ok(());
        };
        plan.use_cache(may_guess)?;
        if to.takes_transfers() {
            if plan.deliver(to)? && !self.chains.has_free_block() {
                return Ok(());
            }
            self.chains.skip(plan);
        }
        let fetched = plan.fetch_rest()?;
        self.unpack(&fetched, &mut |index, unpacked| {
            to.put(index, unpacked.content);
            Ok(())
        })
    }

    /// Like [`Reading::finish`], for the blocks of an encrypted file.
    #[inline(never)]
    pub(crate) fn unseal(
        &mut self,
        may_guess: bool,
        cipher: &dyn Cipher,
        to: &mut dyn Destination,
    ) -> Result<()> {
        (self.staged.iter()).for_each(|(index, content)| to.put(*index, content));
        let Some(plan) = &mut self.plan else {
            return Ok(());
        };
        plan.use_cache(may_guess)?;
        let fetched = plan.fetch_rest()?;
        self.unseal_all(&fetched, cipher, to)
    }

    #[inline(never)]
    fn unseal_all(
        &mut self,
        fetched: &Fetched,
        cipher: &dyn Cipher,
        to: &mut dyn Destination,
    ) -> Result<()> {
        self.plan = None;
        let (mut run, mut opened) = (Vec::new(), None);
        for (index, chain) in self.chains.iter() {
            let row = match chain {
                [] => return Err(Error::NotFound),
                [.., last] if last.is_lost() => return Err(Error::LOST),
                [row] => row,
                _ => return Err(Error::Corrupt("an encrypted block has diffs")),
            };
            if opened.replace((row.address, row.form)) != Some((row.address, row.form)) {
                let piece = fetched.piece(row.address, row.checksum)?;
                run = sealer::unseal(cipher, &self.parts.codecs, row.form, piece)?;
            }
            to.put(
                index,
                &run[usize::from(row.part) * BLOCK_SIZE..][..BLOCK_SIZE],
            );
        }
        Ok(())
    }

    #[inline(never)]
    fn unpack(
        &mut self,
        fetched: &Fetched,
        sink: &mut dyn FnMut(FileBlock, Unpacked<'_>) -> Result<()>,
    ) -> Result<()> {
        // Its erase blocks need not wait for this.
        self.plan = None;
        let (mut unpacker, has_runs) = (Unpacker::default(), self.chains.has_runs());
        let swap_run = |unpacker: &mut Unpacker| {
            if has_runs {
                unpacker.swap_run(&mut self.parts.spare_run.lock());
            }
        };
        swap_run(&mut unpacker);
        for (index, chain) in self.chains.iter() {
            let piece = |row: &Row| fetched.piece(row.address, row.checksum);
            let (codecs, source) = (&self.parts.codecs, |source| self.chains.source(source));
            match unpack_linked(&mut unpacker, codecs, chain, &piece, &source) {
                Err(error) if self.skips_sealed && error == Error::NO_KEY => {}
                unpacked => sink(index, unpacked?)?,
            }
        }
        swap_run(&mut unpacker);
        Ok(())
    }
}

impl<'a> BlockReader<'a> {
    /// A read that has no blocks yet.
    pub(crate) fn reading(self) -> Reading<'a> {
        Reading {
            parts: self.0,
            staged: Vec::new(),
            chains: Chains::default(),
            plan: None,
            skips_sealed: false,
        }
    }

    /// Only tells the cache that the blocks of `stretches` will be read soon.
    #[inline(never)]
    pub(crate) fn foresee(self, view: View, stretches: Few<Stretch>) -> Result<()> {
        let mut reading = self.reading();
        reading.find(view, stretches)?;
        reading.plan.as_ref().map_or(Ok(()), ReadPlan::foresee)
    }

    /// Reads blocks as the offset table has them, each with its position in `blocks`.
    pub(crate) fn read_stored(
        self,
        view: View,
        blocks: &[BlockNo],
        sink: &mut Sink<'_>,
    ) -> Result<()> {
        let mut reading = self.reading();
        reading.look_up(view, &Stretch::list(blocks)?)?;
        reading.fetch_into(sink)
    }

    /// Like [`BlockReader::read_stored`] of the live volume, less the blocks that are encrypted.
    pub(crate) fn read_unsealed(self, blocks: &[BlockNo], sink: &mut Sink<'_>) -> Result<()> {
        let mut reading = self.reading();
        reading.skips_sealed = true;
        reading.look_up(View::LIVE, &Stretch::list(blocks)?)?;
        reading.fetch_into(sink)
    }

    /// Gives `sink` the position of each of `blocks`, which have no diffs, with its row and its piece.
    #[inline(never)]
    pub(crate) fn read_pieces(
        self,
        view: View,
        blocks: &[BlockNo],
        sink: &mut PieceSink<'_>,
    ) -> Result<()> {
        let mut reading = self.reading();
        reading.look_up(view, &Stretch::list(blocks)?)?;
        let Some(plan) = &mut reading.plan else {
            return Ok(());
        };
        plan.use_cache(true)?;
        let fetched = plan.fetch_rest()?;
        reading.plan = None;
        for (nth, chain) in reading.chains.iter() {
            let [row] = chain else {
                return Err(Error::Corrupt("a block is not one piece"));
            };
            sink(
                nth.0 as usize,
                row,
                fetched.piece(row.address, row.checksum)?,
            )?;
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
        let mut reading = self.reading();
        reading.find(view, Stretch::list(blocks)?)?;
        reading.finish(true, &mut |nth: FileBlock, bytes: &[u8]| {
            sink(nth.0 as usize, bytes);
        })
    }

    /// Reads `blocks` into the cache.
    pub(crate) fn load(self, view: View, blocks: &[BlockNo]) -> Result<()> {
        match blocks {
            [] => Ok(()),
            _ => (self.0.flash.media).aside(Stack::Blocks, &mut || self.load_here(view, blocks)),
        }
    }

    fn load_here(self, view: View, blocks: &[BlockNo]) -> Result<()> {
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
