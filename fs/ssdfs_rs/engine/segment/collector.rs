// SPDX-License-Identifier: GPL-2.0

//! Migration: copying the live pieces out of a victim erase block, a bounded step at a time.
//!
//! Pieces are copied verbatim, with their descriptors. Only their rows change: no extent and no
//! b-tree pointer does, and a migration writes no more than the victim's live bytes.

use super::placement::{footprint, pick_victim, Groups};
use super::room::Caller;
use super::space::PIECE_OVERHEAD;
use super::versions::run_range;
use super::{Store, Tables, Turn};
use crate::engine::counters::Counter;
use crate::engine::error::insist;
use crate::engine::flash::walk::Walker;
use crate::engine::flash::{Flash, LogBuilder, Stamp};
use crate::engine::format::fragment::{FragmentKey, Row};
use crate::engine::format::log::{Head, HEADS};
use crate::engine::format::piece::{Address, Class};
use crate::engine::format::record::{Descriptor, Record};
use crate::engine::format::{Peb, PAGE_SIZE};
use crate::engine::options::VictimPolicy;
use crate::engine::sort::sort_by_key;
use crate::engine::{Error, Result};
use crate::platform::Vec;
use core::ops::Range;

/// The most descriptors that one step looks up, and the most pieces that it copies.
const STEP_LOOKUPS: usize = 4096;
const STEP_PIECES: usize = 1024;

/// The erase block that is migrating.
struct Victim {
    walker: Walker,
    /// Tells it from a later use of the same erase block.
    erases: u32,
    /// The pieces of the current log that are still to be looked at, last first.
    pieces: Vec<(Descriptor, Address)>,
    /// The pages that the walk has stepped over, as it found no intact log there.
    gaps: Vec<Range<u32>>,
}

/// A live piece that is to be copied.
struct Move {
    head: Head,
    piece: Descriptor,
    row: Row,
}

/// How a step chooses its next victim.
#[derive(Clone, Copy)]
pub(super) struct Choice {
    pub policy: VictimPolicy,
    /// The most bytes that it may have to copy.
    pub max_live: u64,
}

#[derive(Default)]
pub(super) struct Collector {
    victim: Option<Victim>,
    groups: Groups,
    /// The bytes to copy for each 16 that the last victim frees.
    pub cost: u64,
    /// The bytes that writers owe in copying.
    pub debt: u64,
    /// Whether the victim was chosen for its low wear.
    pub is_levelling: bool,
    /// The erase counter when wear was last looked at.
    pub levelled_at: u64,
    /// Victims that hold only fragments of the offset table, which a checkpoint moves.
    pub awaiting_checkpoint: u32,
}

impl Collector {
    pub fn checkpointed(&mut self) {
        self.awaiting_checkpoint = 0;
    }

    pub fn has_victim(&self) -> bool {
        self.victim.is_some()
    }

    /// Forgets a victim that is `first` or lies after it.
    pub fn give_up_from(&mut self, first: Peb) {
        if self.victim.take_if(|it| it.walker.peb >= first).is_some() {
            self.is_levelling = false;
        }
    }

    /// Starts to migrate `peb`.
    pub fn aim(&mut self, flash: &Flash, peb: Peb, is_levelling: bool) {
        let (record, size) =
            flash.mapping(|mapping| (mapping.get(peb).record, mapping.geometry().peb_size));
        if !is_levelling {
            let live = footprint(&record.live);
            self.cost = 16 * live / size.saturating_sub(live).max(size / 64).max(1);
        }
        self.is_levelling = is_levelling;
        self.victim = Some(Victim {
            walker: flash.walk(peb),
            erases: record.erases,
            pieces: Vec::new(),
            gaps: Vec::new(),
        });
    }

    /// Ends the migration of the victim. It is not picked again, even if damage keeps it alive.
    fn finish(&mut self, flash: &Flash) {
        self.is_levelling = false;
        if let Some(victim) = self.victim.take() {
            flash.mapping(|mapping| mapping.edit(victim.walker.peb).is_drained = true);
        }
    }

    /// Undoes a step that could not read, so that its victims are picked again.
    fn put_back(&mut self, flash: &Flash, moves: &[Move]) -> Result<()> {
        (self.victim, self.is_levelling) = (None, false);
        flash.mapping(|mapping| {
            for it in moves {
                let peb = mapping.resolve(it.row.address.place)?;
                mapping.edit(peb).is_drained = false;
            }
            Ok(())
        })
    }

    /// Forgets a victim that has emptied by itself.
    fn drop_if_gone(&mut self, flash: &Flash) {
        let is_gone = |victim: &mut Victim| {
            let info = flash.mapping(|mapping| *mapping.get(victim.walker.peb));
            !info.is_sealed() || info.record.erases != victim.erases || info.record.live.pieces == 0
        };
        if self.victim.take_if(is_gone).is_some() {
            self.is_levelling = false;
        }
    }
}

impl Victim {
    /// The next piece, dead or alive. Last come the live ones whose logs are lost.
    fn next(&mut self, store: &Store) -> Result<Option<(Descriptor, Address)>> {
        let read = |peb, pages| Ok(store.flash.salvage_pages(peb, pages)?.0);
        while self.pieces.is_empty() {
            let from = self.walker.page;
            let log = insist(|| self.walker.seek(&read))?;
            let gap = from..log.as_ref().map_or(self.walker.end, |log| log.page);
            if !gap.is_empty() {
                insist(|| self.gaps.push(gap.clone()))?;
            }
            let Some(log) = log else {
                let gaps = core::mem::take(&mut self.gaps);
                self.pieces = insist(|| store.find_strays(self.walker.peb, &gaps))?;
                break;
            };
            for entry in log.entries() {
                if let (Record::Piece(piece), address) = entry? {
                    insist(|| self.pieces.push((piece, address)))?;
                }
            }
            self.pieces.reverse();
        }
        Ok(self.pieces.pop())
    }
}

impl Tables {
    /// A row of the piece at `address`, if it is live. A fragment is left to the next checkpoint.
    fn claim(&mut self, piece: &Descriptor, address: Address) -> Result<Option<Row>> {
        let is_it = |row: &&Row| row.address == address && row.version == piece.version;
        if piece.form.class == Class::Table {
            let key = FragmentKey(piece.block.0);
            let row = if key.is_valid() {
                self.table.pieces_of(key)?.iter().find(is_it).copied()
            } else {
                None
            };
            return row
                .map(|row| self.table.relocate(key).map(|()| row))
                .transpose();
        }
        let rows = self.table.rows(FragmentKey::leaf(piece.block.segment()))?;
        let run = run_range(
            rows,
            &Row {
                slot: piece.block.slot(),
                form: piece.form,
                ..Row::FIRST
            },
        );
        Ok(rows[run].iter().find(is_it).copied())
    }
}

impl Store {
    /// Finds the next live pieces, and returns the number of descriptors looked at.
    #[inline(never)]
    fn gather(
        &self,
        collector: &mut Collector,
        choice: Choice,
        clock: u64,
        moves: &mut Vec<Move>,
    ) -> Result<usize> {
        let flash = &self.flash;
        let (mut bytes, mut lookups) = (0, 0);
        let room = self.limits().step_bytes - self.limits().max_piece as u64;
        let mut holds_fragments = false;
        collector.drop_if_gone(flash);
        while bytes < room && lookups < STEP_LOOKUPS && moves.len() < STEP_PIECES {
            let Some(victim) = &mut collector.victim else {
                // What has been gathered is enough to show for a victim that was nearly dead.
                let wants_more = lookups == 0 || (bytes > 0 && bytes < room / 2);
                let pick =
                    |mapping: &mut _| pick_victim(mapping, choice.policy, clock, choice.max_live);
                let Some(peb) = wants_more.then(|| flash.mapping(pick)).flatten() else {
                    break;
                };
                collector.aim(flash, peb, false);
                continue;
            };
            lookups += 1;
            let Some((piece, address)) = victim.next(self)? else {
                collector.awaiting_checkpoint += u32::from(core::mem::take(&mut holds_fragments));
                collector.finish(flash);
                continue;
            };
            let row = match self.must(|tables| tables.claim(&piece, address)) {
                Ok(Some(row)) => row,
                Ok(None) => continue,
                Err(Error::Io) if flash.answers() => {
                    flash.strand(victim.walker.peb);
                    continue;
                }
                Err(error) => return Err(error),
            };
            if piece.form.class == Class::Table {
                holds_fragments = true;
                if self.is_backlog_full() {
                    break;
                }
            } else {
                bytes += u64::from(piece.len) + PIECE_OVERHEAD;
                insist(|| moves.reserve(1))?;
                moves.push(Move {
                    head: Head::Hot,
                    piece,
                    row,
                })?;
            }
        }
        collector.awaiting_checkpoint = collector.awaiting_checkpoint.max(holds_fragments.into());
        Ok(lookups)
    }

    /// Gives each piece the head of its hotness, or all one head if clean PEBs are that scarce.
    #[inline(never)]
    fn place(&self, turn: &mut Turn, moves: &mut [Move], clock: u64) {
        let (Turn { writer, collector }, flash) = (turn, &self.flash);
        if !self.groups() {
            return;
        }
        collector
            .groups
            .observe(moves.iter().map(|it| &it.row), clock);
        let mut bytes = [0; HEADS];
        for it in moves.iter_mut() {
            it.head = writer.serving(collector.groups.head(&it.row, clock));
            bytes[it.head as usize] += u64::from(it.piece.len) + PIECE_OVERHEAD;
        }
        let opened = |head: Head, bytes| self.limits().pebs_for(bytes, writer.room(flash, head));
        let needed: u32 = Head::ALL
            .iter()
            .map(|head| opened(*head, bytes[*head as usize]))
            .sum();
        if writer.clean_pebs(flash) < self.limits().recovery_floor(&flash.geometry()) + needed {
            let total = bytes.iter().sum();
            let roomiest = Head::ALL
                .iter()
                .rev()
                .min_by_key(|head| opened(**head, total));
            moves
                .iter_mut()
                .for_each(|it| it.head = *roomiest.unwrap_or(&Head::Hot));
        }
    }

    /// Copies a few live pieces whose log is lost, so that migration can find them again.
    pub fn relocate(&self, pieces: &[(Descriptor, Address)]) -> Result<()> {
        self.in_turn(|turn| {
            let lens = pieces.iter().map(|(piece, _)| u64::from(piece.len));
            let bytes = lens.map(|len| len + PIECE_OVERHEAD).sum();
            self.make_room(turn, &[(Head::Cold, bytes)], Caller::Committed)?;
            let clock = self.tables.lock().clock;
            let stamp = self.stamp(clock, Counter::MigrationBytes);
            let mut addresses = Vec::with_capacity(pieces.len())?;
            for (_, address) in pieces {
                addresses.push(*address)?;
            }
            let fetched = self.flash.plan(&mut addresses)?.fetch()?;
            let mut builder = LogBuilder::new(&self.flash, &mut turn.writer, stamp);
            for (piece, address) in pieces {
                let bytes = fetched.unchecked(*address)?;
                builder.push(Head::Cold, &Record::Piece(*piece), bytes)?;
            }
            let logs = builder.commit()?;
            logs.iter().try_for_each(|log| self.apply(log))?;
            self.checkpoint_if_due(turn)
        })
    }

    /// Does one step of migration, and returns about how many bytes of I/O it cost.
    ///
    /// Zero means that there is no victim to gain from, and `None` that the device does not read.
    pub(super) fn migrate_step(&self, turn: &mut Turn, choice: Choice) -> Result<Option<u64>> {
        let cost = self.copy_step(turn, choice)?;
        self.checkpoint_if_due(turn).map(|()| cost)
    }

    #[inline(never)]
    fn copy_step(&self, turn: &mut Turn, choice: Choice) -> Result<Option<u64>> {
        let (flash, clock) = (&self.flash, self.tables.lock().clock);
        let victim = |turn: &Turn| turn.collector.victim.as_ref().map(|it| it.walker.peb);
        let (source, is_settled) = (victim(turn), turn.collector.is_levelling);
        let mut moves = Vec::new();
        let read = self
            .gather(&mut turn.collector, choice, clock, &mut moves)
            .and_then(|lookups| {
                let plan = || self.plan(moves.iter().map(|it| &it.row));
                Ok((lookups, insist(|| plan()?.salvage())?))
            });
        let (lookups, (fetched, is_whole)) = match read {
            Err(Error::Io) => return turn.collector.put_back(flash, &moves).map(|()| None),
            read => read?,
        };
        let is_damaged = |it: &Move| fetched.piece(it.row.address, it.row.checksum).err();
        if !is_whole {
            // A page may read again some day, so what it holds is not written off.
            moves.retain(|it| match is_damaged(it) {
                Some(Error::Damaged(peb)) => {
                    flash.strand(Peb(peb));
                    false
                }
                _ => true,
            });
        }
        self.place(turn, &mut moves, clock);
        sort_by_key(&mut moves, |it| (it.head, it.piece.area(), it.piece.block));

        // A damaged piece keeps its checksum, and so stays known as damaged. Recovery would take
        // its log for torn, so a checkpoint has to pass that before the victim is erased.
        if moves.iter().any(|it| is_damaged(it).is_some()) {
            turn.writer.break_chain();
        }
        let stamp = Stamp {
            victim: victim(turn).or(source),
            is_settled,
            ..self.stamp(clock, Counter::MigrationBytes)
        };
        let (mut builder, mut copied) = (LogBuilder::new(flash, &mut turn.writer, stamp), 0);
        for Move { head, piece, row } in moves.iter() {
            let bytes = fetched.unchecked(row.address)?;
            builder.push(*head, &Record::Piece(*piece), bytes)?;
            copied += u64::from(piece.len) + PIECE_OVERHEAD;
        }
        builder
            .commit()?
            .iter()
            .try_for_each(|log| self.apply(log))?;
        self.count(Counter::Copied, moves.len() as u64);
        Ok(Some(if lookups == 0 {
            0
        } else {
            copied.max(PAGE_SIZE as u64).max(lookups as u64 * 64)
        }))
    }
}
