// SPDX-License-Identifier: GPL-2.0

//! The accountant: what is used, what is reserved, and whether there is room for more.

use super::charges::{BLOCK_CHARGE, BLOCK_RESERVE, ROW_CHARGE};
use super::limits::{overwrite_reserve, spare_pebs, Limits, SLACK_PERCENT};
use crate::engine::format::checkpoint::Ledger;
use crate::engine::format::layout::Layout;
use crate::engine::format::Geometry;
use crate::engine::{Error, Result};
use crate::platform::{caller_is, may_exceed_limits, new_mutex, Mutex};

/// What changes that take something away too may borrow from the slack.
const OVERDRAFT_PERCENT: u64 = 1;

/// How far a transaction may add to the space in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
pub enum Budget {
    /// By what is available.
    Growing,
    /// By a little more, as it takes something away too.
    Overdraft,
    /// By what it needs: it was reserved before, or frees more than it adds.
    Paid,
}

/// The bytes of a volume.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    /// What can be filled. A reserve for overwrites lies beyond it.
    pub capacity: u64,
    /// What the offset table holds, and the room to rewrite the metadata and to free the blocks
    /// that snapshots share.
    pub stored: u64,
    /// The most that uncommitted transactions add.
    pub pending: u64,
    /// Set aside for dirty blocks.
    pub reserved: u64,
    /// Set aside for pre-allocated blocks.
    pub promised: u64,
}

impl Space {
    fn taken(&self) -> u64 {
        [self.pending, self.reserved, self.promised]
            .into_iter()
            .fold(self.stored, u64::saturating_add)
    }

    /// What can still be reserved.
    pub fn available(&self) -> u64 {
        self.capacity.saturating_sub(self.taken())
    }

    fn slack(&self) -> u64 {
        self.capacity * SLACK_PERCENT / 100
    }

    /// How far overwrites may go.
    fn overwrite_limit(&self) -> u64 {
        self.capacity + overwrite_reserve(self.capacity)
    }

    /// How far the changes may go that take something away too.
    pub(super) fn overdraft_limit(&self) -> u64 {
        self.overwrite_limit() + self.capacity * OVERDRAFT_PERCENT / 100
    }

    /// What no volume in good order stores more than. Half of the slack is still left there.
    pub fn ceiling(&self) -> u64 {
        self.overwrite_limit() + self.slack() / 2
    }

    fn check_within(&self, limit: u64, growth: u64) -> Result<()> {
        if growth > 0 && self.taken().saturating_add(growth) > limit {
            return Err(Error::NoSpace);
        }
        Ok(())
    }

    pub(super) fn check(&self, budget: Budget, growth: u64) -> Result<()> {
        let limit = match budget {
            Budget::Growing => self.capacity,
            Budget::Overdraft => self.overdraft_limit(),
            Budget::Paid => u64::MAX,
        };
        self.check_within(limit, growth)
    }

    /// How far a reservation for `purpose` may go.
    fn limit_for(&self, purpose: Purpose) -> u64 {
        let is_promise_kept = self.taken().saturating_sub(self.reserved) <= self.ceiling();
        match purpose {
            Purpose::Growth => self.capacity,
            Purpose::Overwrite => self.overwrite_limit(),
            Purpose::Preallocated if is_promise_kept => u64::MAX,
            // A rollback has brought back more promises than there is room for. First come, first
            // served.
            Purpose::Preallocated => self.capacity.saturating_add(self.promised),
        }
    }
}

/// What space is reserved for.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    /// A block that its file does not have yet.
    Growth,
    /// New contents for one that it has.
    Overwrite,
    /// The first contents of a pre-allocated block.
    Preallocated,
}

/// What the offset table holds.
pub(crate) struct TableUsage {
    pub(crate) ledger: Ledger,
    /// The blocks whose freeing would leave a tombstone.
    pub(crate) frozen_blocks: u64,
    /// Whether a sweep is about to free some of it.
    pub(crate) has_sweep: bool,
}

/// What a transaction does to the space.
#[derive(Clone, Copy, Default)]
pub(super) struct Cost {
    /// Bytes that it adds.
    pub(super) charge: u64,
    /// Bytes that it adds out of an earlier reservation.
    pub(super) spent: u64,
    /// The change in what is held for pre-allocated blocks.
    pub(super) promise: i64,
}

struct Books {
    space: Space,
    limits: Limits,
    /// During a resize, the erase blocks that the volume is to lose.
    leaving_pebs: Option<u32>,
    /// The erase blocks that are bad or stranded.
    unusable_pebs: u32,
    /// The part of the stored bytes that is room for tombstones.
    tombstone_room: u64,
    awaits_sweep: bool,
    is_overfull: bool,
    /// The reserve for root in ten thousandths of the capacity, and the user and group that have it.
    root_share: u32,
    root_owners: (u32, u32),
    /// The erase blocks that swap files have.
    lent_pebs: u32,
}

impl Books {
    fn root_reserve(&self) -> u64 {
        self.space.capacity / 10_000 * u64::from(self.root_share)
    }

    /// Fails if `growth` would reach into the reserve for root, which the caller may not.
    fn check_root_reserve(&self, growth: u64) -> Result<()> {
        if self.root_share == 0 {
            return Ok(());
        }
        let (limit, (user, group)) = (self.space.capacity - self.root_reserve(), self.root_owners);
        match self.space.check_within(limit, growth) {
            Err(_) if caller_is(user, group) || may_exceed_limits() => Ok(()),
            checked => checked,
        }
    }

    /// The capacity without `leaving` erase blocks.
    fn capacity(&self, geometry: &Geometry, leaving: u32) -> u64 {
        let spare = spare_pebs(geometry.pebs.saturating_sub(leaving), self.unusable_pebs);
        self.limits.capacity(geometry, leaving + spare)
    }
}

/// The space of one volume.
///
/// # Invariants
///
/// Whatever can grow is counted before it does, so all that is taken stays within the overdraft's
/// limit. Only a rollback, the loss of erase blocks, or a version that reserved no room for
/// tombstones breaks that, and the volume then takes nothing that grows.
pub(crate) struct Accountant(Mutex<Books>);

impl Accountant {
    pub(super) fn new(geometry: &Geometry, layout: Layout) -> Result<Self> {
        let books = Books {
            space: Space::default(),
            limits: Limits::new(geometry, layout),
            leaving_pebs: None,
            unusable_pebs: 0,
            tombstone_room: 0,
            awaits_sweep: false,
            is_overfull: false,
            root_share: 0,
            root_owners: (0, 0),
            lent_pebs: 0,
        };
        new_mutex!(books).map(Self)
    }

    pub(crate) fn space(&self) -> Space {
        self.0.lock().space
    }

    pub(crate) fn limits(&self) -> Limits {
        self.0.lock().limits
    }

    /// Whether changes have to wait for the sweep, which gives them their room.
    pub(super) fn awaits_sweep(&self) -> bool {
        self.0.lock().awaits_sweep
    }

    /// Whether the slack is used up, so that migration gains next to nothing.
    pub(super) fn is_overfull(&self) -> bool {
        self.0.lock().is_overfull
    }

    /// The bytes that tombstones can take, if the room for all of them cannot be kept.
    pub(super) fn room_for_tombstones(&self) -> Option<u64> {
        let books = self.0.lock();
        let (space, wanted) = (&books.space, books.tombstone_room);
        let limit = space.overdraft_limit().saturating_add(space.promised);
        let lacking = space.taken().saturating_sub(limit);
        (lacking > 0 && wanted > 0).then(|| wanted.saturating_sub(lacking))
    }

    /// Sets `bytes` aside, which the caller has to spend or to give back.
    pub(crate) fn reserve_bytes(&self, purpose: Purpose, bytes: u64) -> Result<()> {
        let books = &mut *self.0.lock();
        if let Purpose::Growth = purpose {
            books.check_root_reserve(bytes)?;
        }
        let space = &mut books.space;
        space.check_within(space.limit_for(purpose), bytes)?;
        space.reserved += bytes;
        Ok(())
    }

    /// Gives back reserved bytes that no transaction has spent.
    pub(crate) fn unreserve(&self, bytes: u64) {
        let space = &mut self.0.lock().space;
        space.reserved = space.reserved.saturating_sub(bytes);
    }

    /// Sets aside the most that writing `blocks` can take.
    pub(crate) fn reserve(&self, purpose: Purpose, blocks: u64) -> Result<Reservation<'_>> {
        self.reserve_bytes(purpose, blocks.saturating_mul(BLOCK_RESERVE))?;
        Ok(Reservation {
            accountant: self,
            blocks,
        })
    }

    /// The reservation for one block that `credit` stands for.
    pub(crate) fn redeem(&self, credit: Credit) -> Reservation<'_> {
        Reservation {
            accountant: self,
            blocks: (credit == Credit::Reserved).into(),
        }
    }

    /// The bytes of the capacity that only root can fill.
    pub(crate) fn root_reserve(&self) -> u64 {
        self.0.lock().root_reserve()
    }

    /// Makes that `share` ten thousandths.
    pub(crate) fn set_root_share(&self, share: u32) {
        self.0.lock().root_share = share;
    }

    /// Sets the user and the group that can fill it too.
    pub(super) fn set_root_owners(&self, owners: (u32, u32)) {
        self.0.lock().root_owners = owners;
    }

    /// Counts `pebs` as lent, for a file that holds `promised` bytes which it will not write.
    /// Returns the bytes that are held besides.
    pub(super) fn begin_loan(&self, geometry: &Geometry, pebs: u32, promised: u64) -> Result<u64> {
        let books = &mut *self.0.lock();
        if books.leaving_pebs.is_some() {
            return Err(Error::Invalid("the volume is being resized"));
        }
        // Not by `Books::capacity`, as the spares stay what they are.
        let spare = spare_pebs(geometry.pebs, books.unusable_pebs);
        let left = books.limits.capacity(geometry, spare.saturating_add(pebs));
        let lost = books.space.capacity.saturating_sub(left);
        let (space, extra) = (&mut books.space, lost.saturating_sub(promised));
        if left == 0 || space.taken().saturating_add(extra) > space.overwrite_limit() {
            return Err(Error::NoSpace);
        }
        space.promised += extra;
        books.lent_pebs += pebs;
        Ok(extra)
    }

    /// Undoes that.
    pub(super) fn end_loan(&self, pebs: u32, extra: u64) {
        let books = &mut *self.0.lock();
        books.space.promised = books.space.promised.saturating_sub(extra);
        books.lent_pebs -= pebs;
    }

    /// Sets what is held for pre-allocated blocks, of which only the layer above knows.
    pub(crate) fn set_promised(&self, bytes: u64) {
        self.0.lock().space.promised = bytes;
    }

    /// Counts a transaction as pending, if `budget` has the room for it.
    pub(super) fn admit(&self, budget: Budget, cost: Cost) -> Result<()> {
        let books = &mut *self.0.lock();
        let growth = cost.charge.saturating_add_signed(cost.promise);
        if budget == Budget::Growing {
            books.check_root_reserve(growth)?;
        }
        let space = &mut books.space;
        space.check(budget, growth)?;
        space.pending += cost.charge + cost.spent;
        space.reserved = space.reserved.saturating_sub(cost.spent);
        space.promised = space.promised.saturating_add_signed(cost.promise);
        Ok(())
    }

    /// Takes the erase blocks that `goal` lacks out of the capacity, if all fits without them.
    pub(super) fn begin_resize(&self, geometry: &Geometry, goal: &Geometry) -> Result<()> {
        let books = &mut *self.0.lock();
        if books.leaving_pebs.is_some() {
            return Err(Error::Invalid("the volume is being resized already"));
        }
        let leaving = geometry.pebs.saturating_sub(goal.pebs);
        if leaving > 0 && books.lent_pebs > 0 {
            return Err(Error::Invalid("a volume with a swap file cannot shrink"));
        }
        let capacity = books.capacity(geometry, leaving);
        if leaving > 0 && books.space.taken() >= capacity {
            return Err(Error::NoSpace);
        }
        (books.leaving_pebs, books.space.capacity) = (Some(leaving), capacity);
        Ok(())
    }

    /// The fewest erase blocks that [`Accountant::begin_resize`] would admit.
    pub(crate) fn fewest_pebs(&self, geometry: &Geometry) -> u32 {
        let books = self.0.lock();
        let (mut too_few, mut enough) = (0, geometry.pebs);
        while enough - too_few > 1 {
            let pebs = too_few + (enough - too_few) / 2;
            match books.space.taken() < books.capacity(geometry, geometry.pebs - pebs) {
                true => enough = pebs,
                false => too_few = pebs,
            }
        }
        enough
    }

    /// Takes what `layout` costs out of the capacity, if all fits without that.
    pub(super) fn begin_layout(&self, geometry: &Geometry, layout: Layout) -> Result<()> {
        let books = &mut *self.0.lock();
        let old = core::mem::replace(&mut books.limits, Limits::new(geometry, layout));
        let capacity = books.capacity(geometry, books.leaving_pebs.unwrap_or(0));
        if capacity < books.space.capacity && books.space.taken() > capacity {
            books.limits = old;
            return Err(Error::NoSpace);
        }
        books.space.capacity = capacity;
        Ok(())
    }

    /// Sets the erase blocks that a resize is still to take away. It counts from the next recount.
    pub(super) fn set_leaving(&self, pebs: Option<u32>) {
        self.0.lock().leaving_pebs = pebs;
    }

    /// Takes in what the tables hold, which is now `settled` bytes that were pending too.
    pub(super) fn recount(
        &self,
        usage: &TableUsage,
        (geometry, layout): (&Geometry, Layout),
        unusable: u32,
        settled: u64,
    ) {
        let books = &mut *self.0.lock();
        (books.limits, books.unusable_pebs) = (Limits::new(geometry, layout), unusable);
        books.space.capacity = books.capacity(geometry, books.leaving_pebs.unwrap_or(0));
        let space = &mut books.space;
        space.pending -= settled;

        let node_room = usage.ledger.frozen_nodes.saturating_mul(BLOCK_CHARGE);
        let needed = usage.ledger.bytes.saturating_add(node_room);
        books.tombstone_room = usage.frozen_blocks.saturating_mul(ROW_CHARGE);
        space.stored = needed.saturating_add(books.tombstone_room);
        books.awaits_sweep = usage.has_sweep && needed > space.ceiling();
        books.is_overfull = usage.ledger.bytes > space.overwrite_limit() + space.slack();
    }
}

/// The right to write blocks of a file. Writing them spends it, and dropping it gives it back.
#[must_use]
pub struct Reservation<'a> {
    accountant: &'a Accountant,
    /// The blocks for which room is set aside. A block that has its room already needs none.
    blocks: u64,
}

/// One block's share of a [`Reservation`] that is parked where no value can be dropped, such as in
/// the bits of a folio. Its holder has to redeem it exactly once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Credit {
    /// Room for the worst case is set aside.
    Reserved,
    /// The block has its room already. A snapshot or a clone of it ends that, so write it first.
    InPlace,
}

impl Reservation<'_> {
    /// What each of its blocks has.
    pub fn credit(&self) -> Credit {
        match self.blocks {
            0 => Credit::InPlace,
            _ => Credit::Reserved,
        }
    }

    /// Keeps the room set aside, for [`Volume::redeem`](crate::engine::Volume::redeem) to find
    /// again: one credit for each of its blocks.
    pub fn park(self) -> Credit {
        core::mem::ManuallyDrop::new(self).credit()
    }

    /// Notes that a transaction has spent one block's worth, if it has any.
    pub(crate) fn spend(&mut self) {
        self.blocks = self.blocks.saturating_sub(1);
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        if self.blocks > 0 {
            self.accountant.unreserve(self.blocks * BLOCK_RESERVE);
        }
    }
}
