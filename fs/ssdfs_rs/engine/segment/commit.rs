// SPDX-License-Identifier: GPL-2.0

//! Commits: the running batch becomes one transaction of logs. A sync also flushes them.

use super::cache::Stored;
use super::encode::{Diffs, Encoded, Packed};
use super::room::Caller;
use super::space::{BLOCK_CHARGE, PIECE_OVERHEAD};
use super::{Staged, Store, Turn, View};
use crate::engine::counters::Counter;
use crate::engine::flash::{LogBuilder, Stamp};
use crate::engine::format::log::Head;
use crate::engine::format::piece::Class;
use crate::engine::format::record::{Descriptor, Record};
use crate::engine::format::{BlockNo, Extent, PAGE_SIZE};
use crate::engine::sort::sort_by_key;
use crate::engine::Result;
use crate::platform::{Arc, Vec};

/// Nodes get a log of their own from this many bytes on. Fewer would mostly add padding.
const SEPARATE_NODES: u64 = 16 * PAGE_SIZE as u64;

/// A batch, encoded.
#[derive(Default)]
struct Encoding {
    pieces: Vec<(Head, Descriptor, Arc<Packed>)>,
    frees: Vec<Extent>,
    /// What the cache is to hold of each block that was written.
    cached: Vec<(BlockNo, Option<Stored>)>,
    unchanged: u64,
    version: u64,
}

impl Encoding {
    fn bytes(&self, filter: impl Fn(Head, &Descriptor) -> bool) -> u64 {
        let pieces = self
            .pieces
            .iter()
            .filter(|(head, piece, _)| filter(*head, piece));
        pieces
            .map(|(_, piece, _)| u64::from(piece.len) + PIECE_OVERHEAD)
            .sum()
    }
}

/// The piece that a writer made for the blocks at the start of `staged`, if they are still its.
fn intact_piece(staged: &[Staged]) -> Option<&Arc<Packed>> {
    let packed = staged[0].packed.as_ref()?;
    let run = staged.get(..packed.form.blocks.into())?;
    let is_part = |it: &Staged| {
        it.packed
            .as_ref()
            .is_some_and(|its| Arc::ptr_eq(its, packed))
    };
    run.iter().all(is_part).then_some(packed)
}

impl Store {
    #[inline(never)]
    fn encode_batch(&self) -> Result<Encoding> {
        let mut encoding = Encoding::default();
        let working = self.working.lock();
        let staged = working.committing.writes()?;
        encoding.frees = Vec::copy_of(&working.committing.frees)?;
        let options = working.options;
        let diffs = match options.diffs {
            false => Diffs::Never,
            true if working.space.available() > 2 * self.limits().batch_bytes => Diffs::Always,
            true => Diffs::OnKeptBases,
        };
        drop(working);

        encoding.version = self.tables.lock().clock + staged.len().max(1) as u64;
        let (version, mut rest) = (encoding.version, &staged[..]);
        while let Some(first) = rest.first() {
            let encoded = match intact_piece(rest) {
                Some(packed) => Encoded::Whole(packed.clone()),
                None => {
                    let stored = self
                        .working
                        .lock()
                        .cache
                        .get(View::LIVE, first.block)
                        .cloned();
                    self.encode(first, stored.as_ref(), diffs)?
                }
            };
            let (packed, base_version, base) = match encoded {
                Encoded::Whole(packed) => (packed, version, None),
                Encoded::Diff(packed, applies_to, base) => (packed, applies_to, Some(base)),
                Encoded::Unchanged => {
                    encoding.unchanged += 1;
                    rest = &rest[1..];
                    continue;
                }
            };
            let (form, checksum, len) = (packed.form, packed.checksum, packed.bytes().len() as u16);
            let piece = Descriptor {
                block: first.block,
                version,
                base_version,
                form,
                len,
                checksum,
                owner: first.owner,
            };
            encoding.pieces.push((Head::Hot, piece, packed))?;
            for write in &rest[..form.blocks.into()] {
                let (content, is_node) = (write.content.clone(), write.class == Class::Node);
                let base = base.clone().unwrap_or_else(|| content.clone());
                let stored = write.may_grow.then_some(Stored {
                    version,
                    content,
                    base,
                    is_node,
                });
                encoding.cached.push((write.block, stored))?;
            }
            rest = &rest[form.blocks.into()..];
        }

        if self.groups()
            && encoding.bytes(|_, piece| piece.form.class == Class::Node) >= SEPARATE_NODES
        {
            let nodes = encoding
                .pieces
                .iter_mut()
                .filter(|(_, piece, _)| piece.form.class == Class::Node);
            nodes.for_each(|(head, ..)| *head = Head::Nodes);
        }
        sort_by_key(&mut encoding.pieces, |(head, piece, _)| {
            (*head, piece.area(), piece.block)
        });
        Ok(encoding)
    }

    /// What the logs of a transaction at `clock` share.
    pub(super) fn stamp(&self, clock: u64, cause: Counter) -> Stamp {
        Stamp {
            clock,
            next_block: self.working.lock().next_block,
            cause,
            victim: None,
            is_settled: false,
        }
    }

    fn write_batch(&self, turn: &mut Turn, encoding: &Encoding) -> Result<()> {
        let frees = encoding.frees.len() as u64 * PIECE_OVERHEAD;
        let needs = [
            (Head::Nodes, encoding.bytes(|head, _| head == Head::Nodes)),
            (
                Head::Hot,
                encoding.bytes(|head, _| head == Head::Hot) + frees,
            ),
        ];
        self.make_room(turn, &needs, Caller::Committed)?;
        self.construct_logs(turn, encoding)
    }

    #[inline(never)]
    fn construct_logs(&self, turn: &mut Turn, encoding: &Encoding) -> Result<()> {
        let mut builder = LogBuilder::new(
            &self.flash,
            &mut turn.writer,
            self.stamp(encoding.version, Counter::CommitBytes),
        );
        for (head, piece, packed) in encoding.pieces.iter() {
            builder.push(*head, &Record::Piece(*piece), packed.bytes())?;
        }
        for extent in encoding.frees.iter() {
            builder.push(Head::Hot, &Record::Free(*extent), &[])?;
        }
        builder.commit()?.iter().try_for_each(|log| self.apply(log))
    }

    /// Commits the running batch, and returns the number of changes that are now in logs.
    pub(super) fn commit_in(&self, turn: &mut Turn) -> Result<u64> {
        let mut working = self.working.lock();
        let changes = working.changes;
        if working.running.is_empty() {
            return Ok(changes);
        }
        working.committing = core::mem::take(&mut working.running);
        drop(working);

        let encoding = self.flash.retry_reads(|| self.encode_batch())?;
        self.count(Counter::Unchanged, encoding.unchanged);
        if !encoding.pieces.is_empty() || !encoding.frees.is_empty() {
            self.write_batch(turn, &encoding)?;
        }
        self.end_commit(encoding);
        self.checkpoint_if_due(turn).map(|()| changes)
    }

    /// Lets readers go to the cache and the offset table for what was committed.
    #[inline(never)]
    fn end_commit(&self, encoding: Encoding) {
        let mut working = self.working.lock();
        let limit = working.options.cache_blocks;
        for (block, stored) in encoding.cached {
            match stored {
                Some(stored) => working.cache.put(block, stored, limit),
                None => working.cache.forget(block),
            }
        }
        let committed = core::mem::take(&mut working.committing);
        working.space.pending -= committed.charge;
        self.recount(&mut working);
    }

    /// Hands all changes so far to the device, and does not wait for them to be durable.
    pub fn commit(&self) -> Result<()> {
        self.in_turn(|turn| self.commit_in(turn).map(|_| ()))
    }

    /// Waits until the device has accepted all changes so far, without flushing its cache.
    pub fn write_out(&self) -> Result<()> {
        self.in_turn(|turn| {
            self.commit_in(turn)?;
            turn.writer.drain(&self.flash)
        })
    }

    /// Whether a stream of writes is about to fill the running batch. A thread that commits it now
    /// spares the writer that work.
    pub fn is_nearly_full(&self) -> bool {
        self.working.lock().running.is_nearly_full(&self.limits())
    }

    pub(super) fn commit_if_full(&self) -> Result<()> {
        self.in_turn(|turn| {
            let is_full = self.working.lock().running.is_full(&self.limits());
            if is_full {
                self.commit_in(turn)?;
            }
            Ok(())
        })
    }

    /// Makes every log so far durable.
    pub(super) fn make_durable(&self, turn: &mut Turn) -> Result<()> {
        turn.writer.flush(&self.flash)?;
        if turn.writer.needs_checkpoint() {
            self.checkpoint_in(turn, false)?;
        }
        Ok(())
    }

    /// Makes all changes so far durable. Callers who come together share a commit and a flush.
    pub fn sync(&self) -> Result<()> {
        let mut working = self.working.lock();
        let wanted = working.changes;
        while working.is_syncing && working.durable < wanted {
            self.synced.wait(&mut working);
        }
        if working.durable >= wanted && !matches!(working.mode, super::Mode::Stopped(_)) {
            return Ok(());
        }
        working.check_writable()?;
        working.is_syncing = true;
        drop(working);

        let synced = self.in_turn(|turn| {
            let changes = self.commit_in(turn)?;
            self.make_durable(turn).map(|()| changes)
        });
        let mut working = self.working.lock();
        working.is_syncing = false;
        working.durable = working.durable.max(synced.unwrap_or(0));
        self.synced.notify_all();
        synced.map(|_| ())
    }

    /// Whether overwriting `block` frees as much as any contents can take.
    pub fn releases_whole_block(&self, block: BlockNo) -> Result<bool> {
        let is_staged = self.working.lock().staged(block).is_some();
        if is_staged {
            self.commit()?;
        }
        self.with_tables(|tables| {
            let live_first = tables.history.live_first;
            let own = tables
                .chain(View::LIVE, block)?
                .filter(|row| row.version >= live_first && row.form.blocks == 1);
            Ok(own
                .map(|row| super::piece_charge(row) + super::ROW_CHARGE)
                .sum::<u64>()
                >= BLOCK_CHARGE)
        })
    }
}
