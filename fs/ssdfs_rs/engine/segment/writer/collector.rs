// SPDX-License-Identifier: GPL-2.0

//! The collector: it finds the live pieces of a victim erase block, a bounded step at a time.
//!
//! Pieces are copied verbatim, with their descriptors. Only their rows change: no extent and no
//! b-tree pointer does, and a migration writes no more than the victim's live bytes.

use super::pacer::COST_UNIT;
use super::placement::{footprint, pick_unworn, pick_victim, piece_room, Groups};
use crate::engine::counters::Counter;
use crate::engine::error::retry_alloc;
use crate::engine::flash::mender::Mender;
use crate::engine::flash::walk::Walker;
use crate::engine::flash::{
    Fetched, Flash, LogBuilder, LogReader, SegmentConstructor, LARGE_PAGES,
};
use crate::engine::format::fragment::{FragmentKey, Row};
use crate::engine::format::layout::NAND_PAGES;
use crate::engine::format::log::{Head, Log, HEADS};
use crate::engine::format::piece::{Address, Class};
use crate::engine::format::record::{Area, Descriptor, Record};
use crate::engine::format::Peb;
use crate::engine::options::VictimPolicy;
use crate::engine::segment::charges::PIECE_OVERHEAD;
use crate::engine::segment::index::state::IndexState;
use crate::engine::segment::index::strays::find_strays;
use crate::engine::segment::index::table::Lookup;
use crate::engine::segment::index::versions::piece_range;
use crate::engine::segment::parts::Parts;
use crate::engine::sort::sort_by_key;
use crate::engine::{Error, FlashPage, Result};
use crate::platform::Vec;
use core::ops::Range;

/// The most descriptors that one step looks up, and the most pieces that it copies.
const STEP_LOOKUPS: usize = 4096;
const STEP_PIECES: usize = 1024;
/// What looking a descriptor up counts for, in bytes of I/O.
const LOOKUP_COST: u64 = 64;
/// Wear is looked at once in this many erases.
const LEVELLING_INTERVAL: u64 = 4;
/// A victim is taken to free at least this fraction of itself, which bounds its cost.
const MIN_GAIN_SHARE: u64 = 64;
/// A group with less than this fraction of a step joins the largest. A log of its own costs a
/// header, and an SSD would mix one that short with its neighbours again.
const MIN_GROUP_SHARE: u64 = 3;

/// The erase block that is migrating.
struct Victim {
    walker: Walker,
    /// Tells it from a later use of the same erase block.
    erases: u32,
    /// The pieces of the current log that are still to be looked at, last first.
    pieces: Vec<(Descriptor, Address)>,
    /// The pages that the walk has stepped over, as it found no intact log there.
    gaps: Vec<Range<FlashPage>>,
}

impl Victim {
    /// The next piece, dead or alive. Last come the live ones whose logs are lost.
    #[inline(never)]
    fn next(&mut self, parts: &Parts) -> Result<Option<(Descriptor, Address)>> {
        while self.pieces.is_empty() && self.read_log(&parts.flash)? {}
        if self.pieces.is_empty() && !self.gaps.is_empty() {
            let gaps = core::mem::take(&mut self.gaps);
            self.pieces = retry_alloc(|| find_strays(&parts.index, self.walker.peb, &gaps))?;
        }
        Ok(self.pieces.pop())
    }

    /// Takes the pieces of the next intact log, and returns whether there was one.
    #[inline(never)]
    fn read_log(&mut self, flash: &Flash) -> Result<bool> {
        let (from, mender) = (self.walker.page, Mender::new(flash));
        retry_alloc(|| {
            let found = mender.seek_log(&mut self.walker);
            self.take_pieces(from, &found)
        })
    }

    /// Goes on with what a search `from` a page has `found`. Its frame is large.
    #[inline(never)]
    fn take_pieces(&mut self, from: FlashPage, found: &Result<Option<Log>>) -> Result<bool> {
        let log = found.as_ref().map_err(|error| *error)?.as_ref();
        let gap = from..log.map_or(self.walker.end, |log| FlashPage(log.page));
        if !gap.is_empty() {
            retry_alloc(|| self.gaps.push(gap.clone()))?;
        }
        for entry in log.iter().flat_map(|log| log.entries()) {
            if let (Record::Piece(piece), address) = entry? {
                retry_alloc(|| self.pieces.push((piece, address)))?;
            }
        }
        self.pieces.reverse();
        Ok(log.is_some())
    }
}

/// A live piece that is to be copied.
struct Move {
    head: Head,
    piece: Descriptor,
    row: Row,
}

impl Move {
    fn bytes(&self) -> u64 {
        u64::from(self.piece.len) + PIECE_OVERHEAD
    }
}

/// One step of migration, read and ready to be written.
pub(super) struct Migration {
    moves: Vec<Move>,
    /// The victim's next pieces, last first. They are copied only in the place of padding.
    fillers: Vec<Move>,
    fetched: Fetched,
    lookups: usize,
    /// The last victim that it copies from. One step can empty several small ones.
    pub(super) source: Option<Peb>,
}

impl Migration {
    /// Whether a piece fails its checksum. It is copied all the same, and so stays known as damaged.
    pub(super) fn has_damage(&self) -> bool {
        self.moves
            .iter()
            .chain(self.fillers.iter())
            .any(|it| self.fetched.piece(it.row.address, it.row.checksum).is_err())
    }

    /// Adds the copies, and returns how many of the fillers are left.
    pub(super) fn fill<'a>(&'a self, builder: &mut LogBuilder<'_, 'a>) -> Result<usize> {
        let (mut moves, mut fillers) = (self.moves.iter(), self.fillers.iter());
        loop {
            let next = moves.next().map(|it| (it.head, it));
            let filler = || Some((builder.head_with_padding()?, fillers.next_back()?));
            let Some((head, it)) = next.or_else(filler) else {
                return Ok(fillers.len());
            };
            let piece = self.fetched.unchecked(it.row.address)?;
            builder.push(head, &Record::Piece(it.piece), piece)?;
        }
    }
}

/// How a step chooses its next victim.
#[derive(Clone, Copy)]
pub(crate) struct VictimRule {
    pub(crate) policy: VictimPolicy,
    /// The most bytes that it may have to copy.
    pub(crate) max_live: u64,
}

impl VictimRule {
    /// Picks none after the one that was aimed at.
    pub(crate) const NO_OTHER: Self = Self {
        policy: VictimPolicy::Greedy,
        max_live: 0,
    };
}

/// Why an erase block migrates.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Aim {
    Space,
    Levelling,
    Healing,
}

/// A row of the piece at `address`, if it is live. A fragment is left to the next checkpoint.
#[inline(never)]
fn claim(state: &mut IndexState, piece: &Descriptor, address: Address) -> Lookup<Option<Row>> {
    let is_it = |row: &&Row| row.address == address && row.version == piece.version;
    if piece.form.class != Class::Table {
        let rows = state.table.rows(FragmentKey::leaf(piece.block.segment()))?;
        return Ok(rows[piece_range(rows, piece)].iter().find(is_it).copied());
    }
    let key = FragmentKey(piece.block.0);
    if !key.is_valid() {
        return Ok(None);
    }
    let row = state.table.pieces_of(key)?.iter().find(is_it).copied();
    row.map(|row| state.table.relocate(key).map(|()| row))
        .transpose()
}

/// The state of migration between its steps.
#[derive(Default)]
pub(crate) struct Collector {
    victim: Option<Victim>,
    groups: Groups,
    /// What the last victim copies for each byte that it frees, in [`COST_UNIT`]s.
    cost: u64,
    /// Whether the victim was chosen for its low wear.
    is_levelling: bool,
    /// The erase counter when wear was last looked at.
    levelled_at: u64,
    /// Victims that hold only fragments of the offset table, which a checkpoint moves.
    awaiting_checkpoint: u32,
}

impl Collector {
    pub(crate) fn victim(&self) -> Option<Peb> {
        self.victim.as_ref().map(|victim| victim.walker.peb)
    }

    pub(super) fn cost(&self) -> u64 {
        self.cost
    }

    pub(super) fn is_levelling(&self) -> bool {
        self.is_levelling
    }

    /// The number of victims that the next checkpoint empties.
    pub(super) fn awaiting_checkpoint(&self) -> u32 {
        self.awaiting_checkpoint
    }

    pub(super) fn checkpointed(&mut self) {
        self.awaiting_checkpoint = 0;
    }

    fn forget_victim(&mut self) {
        (self.victim, self.is_levelling) = (None, false);
    }

    /// Forgets a victim that is `first` or lies after it.
    pub(crate) fn give_up_from(&mut self, first: Peb) {
        if self.victim() >= Some(first) {
            self.forget_victim();
        }
    }

    /// Starts to migrate `peb`.
    #[inline(never)]
    pub(crate) fn aim(&mut self, flash: &Flash, peb: Peb, aim: Aim) {
        let (record, size) =
            flash.mapping(|mapping| (mapping.get(peb).record, piece_room(mapping)));
        if aim == Aim::Space {
            let live = footprint(&record.live);
            self.cost =
                COST_UNIT * live / size.saturating_sub(live).max(size / MIN_GAIN_SHARE).max(1);
        }
        self.is_levelling = aim == Aim::Levelling;
        self.victim = Some(Victim {
            walker: LogReader(flash).walk(peb),
            erases: record.erases,
            pieces: Vec::new(),
            gaps: Vec::new(),
        });
    }

    /// Starts to move cold data off an erase block that has been spared too long, if there is one.
    ///
    /// An ordinary victim gives way: on a full volume there always is one, and it is picked again.
    #[inline(never)]
    pub(super) fn level_wear(&mut self, flash: &Flash) {
        let erases = flash.counters()[Counter::Erases];
        if !self.is_levelling && erases.wrapping_sub(self.levelled_at) >= LEVELLING_INTERVAL {
            self.levelled_at = erases;
            if let Some(peb) = flash.mapping(pick_unworn) {
                self.aim(flash, peb, Aim::Levelling);
            }
        }
    }

    /// Forgets a victim that has emptied by itself.
    #[inline(never)]
    fn drop_if_gone(&mut self, flash: &Flash) {
        let is_gone = self.victim.as_ref().is_some_and(|victim| {
            flash.mapping(|mapping| {
                let info = mapping.get(victim.walker.peb);
                !info.is_sealed() || info.record.erases != victim.erases || info.is_dead()
            })
        });
        if is_gone {
            self.forget_victim();
        }
    }

    /// Reads the next live pieces, and gives each its head. `None` means that the device does not
    /// read, and that the victims are to be picked again.
    #[inline(never)]
    pub(super) fn plan(
        &mut self,
        parts: &Parts,
        constructor: &SegmentConstructor,
        rule: VictimRule,
    ) -> Result<Option<Migration>> {
        let (flash, mut moves) = (&*parts.flash, Vec::new());
        match self.gather(parts, rule, &mut moves) {
            Err(Error::Io) => self.put_back(flash, &moves).map(|()| None),
            lookups => self.read(parts, constructor, moves, lookups?),
        }
    }

    /// Counts a step that has `left` fillers, which the next one takes. Returns about how many bytes
    /// of I/O it cost: none if it had no victim.
    #[inline(never)]
    pub(super) fn end(&mut self, flash: &Flash, step: Migration, left: usize) -> Result<u64> {
        let (left, taken) = step.fillers.split_at(left);
        if let Some(victim) = &mut self.victim {
            for it in left {
                retry_alloc(|| victim.pieces.push((it.piece, it.row.address)))?;
            }
        }
        flash.count(Counter::Copied, (step.moves.len() + taken.len()) as u64);
        let copied: u64 = step.moves.iter().chain(taken).map(Move::bytes).sum();
        Ok(match step.lookups as u64 {
            0 => 0,
            lookups => copied.max(FlashPage::SIZE).max(lookups * LOOKUP_COST),
        })
    }

    /// Takes those of the last `moves` of a large step that can go back to the victim.
    #[inline(never)]
    fn take_fillers(&self, flash: &Flash, moves: &mut Vec<Move>) -> Result<Vec<Move>> {
        let can_wait = |it: &Move| {
            let holder = flash.mapping(|mapping| mapping.resolve(it.row.address.place));
            it.piece.area() == Area::Main && holder.is_ok_and(|peb| self.victim() == Some(peb))
        };
        let most = NAND_PAGES as usize - 1;
        let mut fillers = retry_alloc(|| Vec::with_capacity(most))?;
        while fillers.len() < most
            && moves.len() > LARGE_PAGES
            && moves.last().is_some_and(can_wait)
        {
            moves.pop().map_or(Ok(()), |it| fillers.push(it))?;
        }
        Ok(fillers)
    }

    /// The second half of [`Collector::plan`].
    #[inline(never)]
    fn read(
        &mut self,
        parts: &Parts,
        constructor: &SegmentConstructor,
        mut moves: Vec<Move>,
        lookups: usize,
    ) -> Result<Option<Migration>> {
        let flash = &*parts.flash;
        let plan = || parts.index.plan(moves.iter().map(|it| &it.row));
        let fetched = match retry_alloc(|| plan()?.fetch()) {
            Err(Error::Io) => return self.put_back(flash, &moves).map(|()| None),
            read => read?,
        };
        // A page may read again some day, so what it holds is not written off.
        moves.retain(|it| {
            let is_unread = fetched.piece(it.row.address, it.row.checksum) == Err(Error::Io);
            let holder = || flash.mapping(|mapping| mapping.resolve(it.row.address.place));
            is_unread
                .then(|| holder().map(|peb| flash.strand(peb)))
                .is_none()
        });
        let resolve = |it: &Move| flash.mapping(|mapping| mapping.resolve(it.row.address.place));
        let source = moves.last().map(resolve).transpose()?;
        let fillers = self.take_fillers(flash, &mut moves)?;
        if parts.groups() {
            self.place(parts, constructor, &mut moves);
        }
        sort_by_key(&mut moves, |it| (it.head, it.piece.area(), it.piece.block));
        Ok(Some(Migration {
            moves,
            fillers,
            fetched,
            lookups,
            source,
        }))
    }

    /// Undoes a step that could not read.
    fn put_back(&mut self, flash: &Flash, moves: &[Move]) -> Result<()> {
        self.forget_victim();
        flash.mapping(|mapping| {
            for it in moves {
                mapping.set_drained(mapping.resolve(it.row.address.place)?, false);
            }
            Ok(())
        })
    }

    /// Finds the next live pieces, and returns the number of descriptors looked at.
    #[inline(never)]
    fn gather(&mut self, parts: &Parts, rule: VictimRule, moves: &mut Vec<Move>) -> Result<usize> {
        let (flash, limits) = (&*parts.flash, parts.space.limits());
        let clock = parts.index.lock_shared().clock;
        let room = limits.step_bytes - limits.max_piece as u64;
        let (mut bytes, mut lookups, mut holds_fragments) = (0, 0, false);
        self.drop_if_gone(flash);
        while bytes < room && lookups < STEP_LOOKUPS && moves.len() < STEP_PIECES {
            let Some(victim) = &mut self.victim else {
                // What has been gathered is enough to show for a victim that was nearly dead.
                let wants_more = lookups == 0 || (bytes > 0 && bytes < room / 2);
                let pick =
                    |mapping: &mut _| pick_victim(mapping, rule.policy, clock, rule.max_live);
                let Some(peb) = wants_more.then(|| flash.mapping(pick)).flatten() else {
                    break;
                };
                self.aim(flash, peb, Aim::Space);
                continue;
            };
            let peb = victim.walker.peb;
            lookups += 1;
            let Some((piece, address)) = victim.next(parts)? else {
                self.awaiting_checkpoint += u32::from(core::mem::take(&mut holds_fragments));
                // It is not picked again, even if damage keeps it alive.
                flash.mapping(|mapping| mapping.set_drained(peb, true));
                self.forget_victim();
                continue;
            };
            match parts.index.change(|state| claim(state, &piece, address)) {
                Ok(None) => {}
                Ok(Some(_)) if piece.form.class == Class::Table => {
                    holds_fragments = true;
                    if parts.is_table_backlog_full() {
                        break;
                    }
                }
                Ok(Some(row)) => {
                    let head = Head::Hot;
                    retry_alloc(|| moves.push(Move { head, piece, row }))?;
                    bytes += u64::from(piece.len) + PIECE_OVERHEAD;
                }
                Err(Error::Io) if flash.media.answers() => flash.strand(peb),
                Err(error) => return Err(error),
            }
        }
        self.awaiting_checkpoint = self.awaiting_checkpoint.max(holds_fragments.into());
        Ok(lookups)
    }

    /// Gives each piece the head of its hotness, or all one head if clean PEBs are that scarce.
    #[inline(never)]
    fn place(&mut self, parts: &Parts, constructor: &SegmentConstructor, moves: &mut [Move]) {
        let (clock, limits) = (parts.index.lock_shared().clock, parts.space.limits());
        self.groups.observe(moves.iter().map(|it| &it.row), clock);
        let mut bytes = [0; HEADS];
        for it in moves.iter_mut() {
            it.head = constructor.serving(self.groups.head(&it.row, clock));
            bytes[it.head as usize] += it.bytes();
        }
        let total = bytes.iter().sum();
        let largest = Head::ALL.iter().max_by_key(|head| bytes[**head as usize]);
        let (largest, sizes) = (*largest.unwrap_or(&Head::Hot), bytes);
        for it in moves.iter_mut() {
            if sizes[it.head as usize] < total / MIN_GROUP_SHARE {
                bytes[it.head as usize] -= it.bytes();
                bytes[largest as usize] += it.bytes();
                it.head = largest;
            }
        }
        let opened = |head: Head, bytes| limits.pebs_for(bytes, constructor.room(head));
        let needed: u32 = Head::ALL
            .iter()
            .map(|head| opened(*head, bytes[*head as usize]))
            .sum();
        if constructor.clean_pebs() < limits.recovery_floor() + needed {
            let roomiest = Head::ALL
                .iter()
                .rev()
                .min_by_key(|head| opened(**head, total));
            let head = *roomiest.unwrap_or(&Head::Hot);
            moves.iter_mut().for_each(|it| it.head = head);
        }
    }
}
