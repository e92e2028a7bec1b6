// SPDX-License-Identifier: GPL-2.0

//! The collector: it finds the live pieces of a victim erase block, a bounded step at a time.
//!
//! Pieces are copied verbatim, with their descriptors, or are [folded](super::folds). Only their rows
//! change: no extent and no b-tree pointer does.

use super::folds::{Folds, EXTRA_LOG_BYTES};
use super::pacer::COST_UNIT;
use super::placement::{coldness, footprint, pick_unworn, pick_victim, piece_room, Groups};
use super::victim::Victim;
use crate::engine::counters::Counter;
use crate::engine::error::retry_alloc;
use crate::engine::flash::{Fetched, Flash, LogBuilder, SegmentConstructor, LARGE_PAGES};
use crate::engine::format::fragment::{FragmentKey, Row};
use crate::engine::format::layout::NAND_PAGES;
use crate::engine::format::log::{Head, HEADS};
use crate::engine::format::piece::{Address, Class};
use crate::engine::format::record::{Area, Descriptor, Record};
use crate::engine::format::Peb;
use crate::engine::options::VictimPolicy;
use crate::engine::segment::charges::logged_len;
use crate::engine::segment::index::loose::Loose;
use crate::engine::segment::index::state::IndexState;
use crate::engine::segment::index::table::Lookup;
use crate::engine::segment::index::versions::piece_range;
use crate::engine::segment::parts::Parts;
use crate::engine::sort::sort_by_key;
use crate::engine::{Error, FlashPage, Result};
use crate::platform::Vec;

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
/// A run with no diffs is repacked from this fraction dead on. Its parts compress less well alone.
const MIN_DEAD_SHARE: u64 = 4;
/// What sparing readers one diff is worth, in bytes written.
const DIFF_WORTH: u64 = 1024;

/// A live piece that is to be copied.
struct Move {
    head: Head,
    piece: Descriptor,
    row: Row,
    /// Whether the step's folds replace it, so that it is not copied after all.
    is_folded: bool,
}

impl Move {
    fn bytes(&self) -> u64 {
        logged_len(self.piece.len)
    }
}

/// One step of migration, read and ready to be written.
pub(super) struct Migration {
    moves: Vec<Move>,
    /// The victim's next pieces, last first. They are copied only in the place of padding.
    fillers: Vec<Move>,
    fetched: Fetched,
    pub(super) folds: Folds,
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

    /// Adds the copies and the folds, and returns how many of the fillers are left.
    pub(super) fn fill<'a>(&'a self, builder: &mut LogBuilder<'_, 'a>) -> Result<usize> {
        let (mut moves, mut fillers) = (self.moves.iter(), self.fillers.iter());
        loop {
            let next = moves.next().map(|it| (it.head, it));
            let filler = || Some((builder.head_with_padding()?, fillers.next_back()?));
            let Some((head, it)) = next.or_else(filler) else {
                return self.folds.fill(builder).map(|()| fillers.len());
            };
            let piece = self.fetched.unchecked(it.row.address)?;
            builder.push(head, &Record::Piece(it.piece), piece)?;
        }
    }
}

/// What a step may write in the place of copies.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Folding {
    /// Nothing, as the caller relies on the versions that blocks have.
    Never,
    /// What is shorter than they are. The clean erase blocks may not last for more.
    Shorter,
    /// What is at most a quarter longer, and a log. The victim is half dead, so it still gains.
    Longer,
    /// What takes no more space than all the pieces that it replaces.
    Any,
}

/// How a step chooses its next victim.
#[derive(Clone, Copy)]
pub(crate) struct VictimRule {
    pub(crate) policy: VictimPolicy,
    /// The most bytes that it may have to copy.
    pub(crate) max_live: u64,
    pub(crate) folding: Folding,
}

impl VictimRule {
    /// Picks none after the one that was aimed at.
    pub(crate) const NO_OTHER: Self = Self {
        policy: VictimPolicy::Greedy,
        max_live: 0,
        folding: Folding::Never,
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

/// What is made from the live `piece` that has `row`, if that is worth folding.
#[inline(never)]
fn find_foldable(parts: &Parts, piece: &Descriptor, row: &Row) -> Option<Loose> {
    let state = parts.index.lock_shared();
    let leaf = state.table.leaf(piece.block.segment());
    let loose = state.find_loose(leaf.ok()?, row).ok()??;
    (loose.diffs > 0 || loose.waste() * MIN_DEAD_SHARE >= piece.len.into()).then_some(loose)
}

/// The live pieces of one step.
#[derive(Default)]
struct Gathered {
    moves: Vec<Move>,
    /// The bases among them that could be folded, each with its position.
    foldable: Vec<(usize, Loose)>,
    folds: Folds,
}

impl Gathered {
    /// Adds a live piece, and returns the bytes of the step that it may take.
    #[inline(never)]
    fn add(&mut self, parts: &Parts, piece: Descriptor, row: Row, folding: Folding) -> Result<u64> {
        let new = || Move {
            head: Head::Hot,
            piece,
            row,
            is_folded: false,
        };
        retry_alloc(|| self.moves.push(new()))?;
        let mut bytes = new().bytes();
        let foldable = || find_foldable(parts, &piece, &row);
        let Some(loose) = (folding != Folding::Never).then(foldable).flatten() else {
            return Ok(bytes);
        };
        if folding > Folding::Shorter {
            bytes += loose.diff_bytes + EXTRA_LOG_BYTES * u64::from(self.foldable.is_empty());
        }
        // Without the memory it is copied.
        let _ = self.foldable.push((self.moves.len() - 1, loose));
        Ok(bytes)
    }

    /// Folds what is foldable, if all in all that pays for a log of its own, and fits the step.
    #[inline(never)]
    fn fold(&mut self, parts: &Parts, folding: Folding) {
        let copied: u64 = self.moves.iter().map(Move::bytes).sum();
        let room = parts.space.limits().step_bytes.saturating_sub(copied);
        let spare = match folding {
            Folding::Any => room,
            Folding::Longer => room.min(copied / 4 + EXTRA_LOG_BYTES),
            Folding::Never | Folding::Shorter => 0,
        };
        let worth = |diffs: u32, saved: u64| match folding {
            Folding::Longer | Folding::Any => u64::from(diffs) * DIFF_WORTH + saved,
            Folding::Never | Folding::Shorter => saved,
        };
        let expected = self
            .foldable
            .iter()
            .map(|it| worth(it.1.diffs, it.1.waste()));
        if expected.sum::<u64>() < EXTRA_LOG_BYTES {
            return;
        }
        let (moves, mut folds) = (&mut self.moves, Folds::default());
        let (mut replaced, mut diffs) = (0, 0);
        let bases = self.foldable.iter().map(|(at, it)| (moves[*at].piece, *it));
        folds.pack(parts, bases, &mut |piece, loose, so_far, bytes| {
            let copy = logged_len(piece.len);
            let fits = bytes <= copy || so_far + bytes + EXTRA_LOG_BYTES <= replaced + copy + spare;
            if fits {
                (replaced, diffs) = (replaced + copy, diffs + loose.diffs);
            }
            fits
        });
        let bytes = folds.bytes();
        if bytes + EXTRA_LOG_BYTES <= replaced + spare
            && worth(diffs, replaced.saturating_sub(bytes)) >= EXTRA_LOG_BYTES
        {
            for it in moves.iter_mut() {
                it.is_folded = folds.replaces(&it.piece);
            }
            self.folds = folds;
        }
    }
}

/// The state of migration between its steps.
#[derive(Default)]
pub(crate) struct Collector {
    victim: Option<Victim>,
    groups: Groups,
    /// What the last victim copies for each byte that it frees, in [`COST_UNIT`]s.
    cost: u64,
    /// Whether at most half of it was live.
    is_half_dead: bool,
    /// Whether the victim was chosen for its low wear.
    is_levelling: bool,
    /// The erase counter when wear was last looked at.
    levelled_at: u64,
    /// Victims that hold only fragments of the offset table, which a checkpoint moves.
    awaiting_checkpoint: u32,
}

impl Collector {
    pub(crate) fn victim(&self) -> Option<Peb> {
        self.victim.as_ref().map(Victim::peb)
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

    /// How far `rule` lets the present victim be folded.
    fn folding(&self, rule: VictimRule) -> Folding {
        match rule.folding {
            Folding::Shorter if self.is_half_dead => Folding::Longer,
            folding => folding,
        }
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
        let live = footprint(&record.live);
        self.is_half_dead = live <= size / 2;
        if aim == Aim::Space {
            self.cost =
                COST_UNIT * live / size.saturating_sub(live).max(size / MIN_GAIN_SHARE).max(1);
        }
        self.is_levelling = aim == Aim::Levelling;
        self.victim = Some(Victim::new(flash, peb));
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
        let is_open = |peb| flash.mapping(|mapping| mapping.get(peb).is_open);
        let is_gone = |victim: &Victim| victim.is_gone(flash) || is_open(victim.peb());
        if self.victim.as_ref().is_some_and(is_gone) {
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
        let mut step = Gathered::default();
        let lookups = match self.gather(parts, rule, &mut step) {
            Err(Error::Io) => return self.put_back(&parts.flash, &step.moves).map(|()| None),
            lookups => lookups?,
        };
        step.fold(parts, self.folding(rule));
        self.read(parts, constructor, &mut step, lookups)
    }

    /// Counts a step that has `left` fillers, which the next one takes. Returns about how many bytes
    /// of I/O it cost: none if it had no victim.
    #[inline(never)]
    pub(super) fn end(&mut self, parts: &Parts, step: &Migration, left: usize) -> Result<u64> {
        let flash = &*parts.flash;
        step.folds.end(parts);
        let (left, taken) = step.fillers.split_at(left);
        if let Some(victim) = &mut self.victim {
            for it in left {
                victim.put_back(it.piece, it.row.address)?;
            }
        }
        flash.count(Counter::Copied, (step.moves.len() + taken.len()) as u64);
        let copied: u64 = step.moves.iter().chain(taken).map(Move::bytes).sum();
        let copied = copied + step.folds.bytes();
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
            !it.is_folded
                && it.piece.area() == Area::Main
                && holder.is_ok_and(|peb| self.victim() == Some(peb))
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
        Gathered { moves, folds, .. }: &mut Gathered,
        lookups: usize,
    ) -> Result<Option<Migration>> {
        let flash = &*parts.flash;
        let copies = || moves.iter().filter(|it| !it.is_folded);
        let plan = || parts.index.plan(copies().map(|it| &it.row));
        let fetched = match retry_alloc(|| plan()?.fetch()) {
            Err(Error::Io) => return self.put_back(flash, moves).map(|()| None),
            read => read?,
        };
        // A page may read again some day, so what it holds is not written off.
        moves.retain(|it| {
            let is_unread =
                !it.is_folded && fetched.piece(it.row.address, it.row.checksum) == Err(Error::Io);
            let holder = || flash.mapping(|mapping| mapping.resolve(it.row.address.place));
            is_unread
                .then(|| holder().map(|peb| flash.strand(peb)))
                .is_none()
        });
        let resolve = |it: &Move| flash.mapping(|mapping| mapping.resolve(it.row.address.place));
        let source = moves.last().map(resolve).transpose()?;
        let fillers = self.take_fillers(flash, moves)?;
        if parts.groups() {
            folds.head = self.place(parts, constructor, moves, folds.bytes());
        }
        moves.retain(|it| !it.is_folded);
        sort_by_key(moves, |it| (it.head, it.piece.area(), it.piece.block));
        Ok(Some(Migration {
            moves: core::mem::take(moves),
            fillers,
            fetched,
            folds: core::mem::take(folds),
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
    fn gather(&mut self, parts: &Parts, rule: VictimRule, step: &mut Gathered) -> Result<usize> {
        let (flash, limits) = (&*parts.flash, parts.space.limits());
        let clock = parts.index.lock_shared().clock;
        let room = limits.step_bytes - limits.max_piece as u64;
        let (mut bytes, mut lookups, mut holds_fragments) = (0, 0, false);
        self.drop_if_gone(flash);
        while bytes < room && lookups < STEP_LOOKUPS && step.moves.len() < STEP_PIECES {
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
            let peb = victim.peb();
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
                Ok(Some(row)) => bytes += step.add(parts, piece, row, self.folding(rule))?,
                Err(Error::Io) if flash.media.answers() => flash.strand(peb),
                Err(error) => return Err(error),
            }
        }
        self.awaiting_checkpoint = self.awaiting_checkpoint.max(holds_fragments.into());
        Ok(lookups)
    }

    /// Gives each piece the head of its hotness, or all one head if clean PEBs are that scarce.
    ///
    /// Returns the head for the step's `folded` bytes, which is that of the largest group.
    #[inline(never)]
    fn place(
        &mut self,
        parts: &Parts,
        constructor: &SegmentConstructor,
        moves: &mut [Move],
        folded: u64,
    ) -> Head {
        let (clock, limits) = (parts.index.lock_shared().clock, parts.space.limits());
        self.groups
            .observe(moves.iter().map(|it| coldness(&it.row, clock)));
        let mut bytes = [0; HEADS];
        for it in moves.iter_mut() {
            it.head = constructor.serving(self.groups.head(&it.row, clock));
            bytes[it.head as usize] += it.bytes();
        }
        let total: u64 = bytes.iter().sum();
        let largest = Head::ALL.iter().max_by_key(|head| bytes[**head as usize]);
        let (largest, sizes) = (*largest.unwrap_or(&Head::Hot), bytes);
        for it in moves.iter_mut() {
            if it.is_folded {
                bytes[it.head as usize] -= it.bytes();
            } else if sizes[it.head as usize] < total / MIN_GROUP_SHARE {
                bytes[it.head as usize] -= it.bytes();
                bytes[largest as usize] += it.bytes();
                it.head = largest;
            }
        }
        if folded > 0 {
            bytes[largest as usize] += folded + EXTRA_LOG_BYTES;
        }
        let total = bytes.iter().sum();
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
            return head;
        }
        largest
    }
}
