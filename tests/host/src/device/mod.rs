// SPDX-License-Identifier: GPL-2.0

//! A flash device in memory, as unhelpful as the fault model allows.
//!
//! It panics at a request that breaks the rules: an erase block is erased whole before it is used,
//! and then only appended to. A write counts as complete only once it has been waited for. Until
//! then it cannot be read back, and no flush covers it. A read is served only when it is waited for.
//!
//! A device that [can overwrite](Shape::can_overwrite) allows two things more: an erase block may be
//! written from its start with no erase, and a failed write may be repeated in place.

mod liar;
mod media;
mod requests;

pub use liar::WINDOW;
pub use media::{Image, NAND_PAGES};

use fastrand::Rng;
use liar::Liar;
use media::{Change, Page};
use ssdfs_core::format::geometry::MIN_VOLUME_SIZE;
use ssdfs_core::format::{Geometry, Peb};
use ssdfs_core::platform;
use ssdfs_core::{Device, Incident, Milliseconds, Zones};
use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// The size and the erase blocks of a device.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// The size in bytes.
    pub size: u64,
    /// The size of an erase block, if it is not the default.
    pub peb_size: Option<u64>,
    /// The zones.
    pub zones: Option<Zones>,
    /// Where the partition starts.
    pub start: u64,
    /// Whether it is an ordinary disk, to which a discard is only advice. Zones never are.
    pub can_overwrite: bool,
}

impl Shape {
    /// A conventional device with the default erase blocks.
    pub const fn plain(size: u64) -> Self {
        Self {
            size,
            peb_size: None,
            zones: None,
            start: 0,
            can_overwrite: false,
        }
    }

    /// The same, able to overwrite unless it has zones.
    pub const fn overwriting(self) -> Self {
        Self {
            can_overwrite: self.zones.is_none(),
            ..self
        }
    }

    /// A device of `count` zones of `size` bytes, of which `capacity` can be written.
    pub const fn zoned(count: u64, size: u64, capacity: u64, max_active: u32) -> Self {
        Self {
            zones: Some(Zones {
                size,
                capacity,
                max_active,
            }),
            ..Self::plain(count * size)
        }
    }

    /// What mkfs makes of it, or would if it took so small a device.
    pub fn geometry(&self) -> Geometry {
        let size = self.size.max(MIN_VOLUME_SIZE);
        let planned = Geometry::plan(size, self.peb_size, self.zones, self.start);
        (planned.and_then(|it| it.resized(self.size))).expect("a usable shape")
    }
}

/// A kind of request that can be made to fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// One read.
    Read,
    /// A write, anchors aside. It is torn, and its erase block fails every write from then on.
    Write,
    /// One write, anchors aside. It is torn, and its erase block stays good.
    OneWrite,
    /// One flush. The device keeps what is in its cache.
    Flush,
    /// One flush. The device drops some or all of the writes in its cache.
    LossyFlush,
    /// Any request, and all after it: the device vanishes.
    Any,
}

/// A way to break the fault model, which the crash tester has to notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    /// One flush in eight does nothing.
    SkipsFlushes,
    /// Flushes in a row do nothing if an erase follows them, as if there were no erase barrier.
    ErasesEarly,
    /// A dishonest card can lose the writes of eight times as many flushes as it may.
    LiesLonger,
}

/// The requests that a device has had.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Calls that submitted reads.
    pub submissions: u64,
    /// Read requests.
    pub reads: u64,
    /// Their bytes.
    pub bytes_read: u64,
    /// Write requests.
    pub writes: u64,
    /// Their bytes.
    pub bytes_written: u64,
    /// Flushes.
    pub flushes: u64,
    /// Erase blocks erased.
    pub erases: u64,
    /// Erase blocks finished.
    pub finishes: u64,
    /// Requests that failed.
    pub failures: u64,
}

impl Traffic {
    /// The requests that change the device.
    pub fn changes(&self) -> u64 {
        self.writes + self.flushes + self.erases + self.finishes
    }
}

/// What a thread runs inside the device, which serves the others meanwhile.
pub type Hook = Box<dyn FnMut() + Send>;

/// A change that no flush has covered.
struct Unflushed {
    id: u64,
    peb: Peb,
    change: Change,
    is_complete: bool,
}

/// A time in which all writes, flushes and zone commands fail.
#[derive(Clone, Copy, Default)]
struct Outage {
    /// Those that still succeed before it.
    after: u64,
    /// Each pause of the engine takes one off.
    pauses: u32,
}

impl Outage {
    fn is_on(self) -> bool {
        self.after == 0 && self.pauses > 0
    }
}

struct State {
    durable: Image,
    /// `durable` with all of `unflushed`.
    current: Image,
    unflushed: Vec<Unflushed>,
    liar: Option<Liar>,
    completed_flushes: u64,
    rng: Rng,
    traffic: Traffic,
    last_write: Option<(u64, u64)>,
    reports: Vec<String>,
    incidents: Vec<Incident>,
    /// Each kind with the number of its requests that still succeed.
    planned_failures: Vec<(Request, u64)>,
    /// The writes that may be repeated, each with its first page.
    failed_writes: Vec<(Peb, usize, Vec<Page>)>,
    bad: BTreeSet<Peb>,
    /// The zones whose write pointer a failed write has left behind. They fail until a reset.
    jammed: BTreeSet<Peb>,
    /// The erase blocks that say that they are read-only, as a zone can.
    read_only: BTreeSet<Peb>,
    /// The offsets of the pages that cannot be read.
    unreadable: BTreeSet<u64>,
    /// While this is above zero all reads fail. Each pause of the engine takes one off.
    read_outage: u32,
    /// The pauses that are left before the engine is told to give up.
    patience: u32,
    outage: Outage,
    is_patient: bool,
    /// The sum of the engine's pauses.
    paused: Milliseconds,
    discards: bool,
    has_vanished: bool,
    defect: Option<Defect>,
    owes_flush: bool,
    cut_one_in: Option<u32>,
    /// Each with the flushes that were complete by then.
    cuts: Vec<(Image, u64)>,
    reads_are_slow: bool,
    hook: Option<Hook>,
}

impl State {
    fn cut(&mut self) -> Image {
        let unflushed = self.unflushed.iter().map(|it| (it.peb, &it.change));
        match &self.liar {
            Some(liar) => liar.cut(unflushed, &mut self.rng),
            None => self.durable.cut(unflushed, &mut self.rng),
        }
    }
}

/// A handle to the device.
#[derive(Clone)]
pub struct Flash(Arc<Mutex<State>>);

impl Flash {
    /// Powers a device up. `seed` decides what discards and cuts leave behind.
    pub fn new(image: Image, seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            durable: image.clone(),
            current: image,
            unflushed: Vec::new(),
            liar: None,
            completed_flushes: 0,
            rng: Rng::with_seed(seed),
            traffic: Traffic::default(),
            last_write: None,
            reports: Vec::new(),
            incidents: Vec::new(),
            failed_writes: Vec::new(),
            jammed: BTreeSet::new(),
            planned_failures: Vec::new(),
            bad: BTreeSet::new(),
            read_only: BTreeSet::new(),
            unreadable: BTreeSet::new(),
            read_outage: 0,
            outage: Outage::default(),
            is_patient: false,
            paused: 0,
            patience: 0,
            discards: true,
            has_vanished: false,
            defect: None,
            owes_flush: false,
            cut_one_in: None,
            cuts: Vec::new(),
            reads_are_slow: false,
            hook: None,
        })))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The device for the engine.
    pub fn device(&self) -> platform::Arc<dyn Device> {
        platform::Arc::from_std(Arc::new(self.clone()))
    }

    /// The requests so far.
    pub fn traffic(&self) -> Traffic {
        self.state().traffic
    }

    /// The offset and the length of the last write.
    pub fn last_write(&self) -> Option<(u64, u64)> {
        self.state().last_write
    }

    /// What the engine has told the administrator.
    pub fn reports(&self) -> Vec<String> {
        self.state().reports.clone()
    }

    /// The faults that the engine has given notice of.
    pub fn incidents(&self) -> Vec<Incident> {
        self.state().incidents.clone()
    }

    /// The flushes that have succeeded.
    pub fn completed_flushes(&self) -> u64 {
        self.state().completed_flushes
    }

    /// From now on a cut can harm the writes that the last [`WINDOW`] flushes have covered.
    pub fn make_dishonest(&self) {
        let state = &mut *self.state();
        let lies_longer = state.defect == Some(Defect::LiesLonger);
        let window = if lies_longer { 8 * WINDOW } else { WINDOW };
        state.liar = Some(Liar::new(state.durable.clone(), window));
    }

    /// The contents if every request so far lands.
    pub fn image(&self) -> Image {
        self.state().current.clone()
    }

    /// The contents if the power were cut now. The device itself goes on.
    pub fn cut(&self) -> Image {
        self.state().cut()
    }

    /// Takes a [`Flash::cut`] at about one in `times` of the writes, erases and flushes to come.
    pub fn cut_one_in(&self, times: Option<u32>) {
        self.state().cut_one_in = times;
    }

    /// Hands over the cuts that have been taken.
    pub fn take_cuts(&self) -> Vec<Image> {
        let cuts = self.take_counted_cuts();
        cuts.into_iter().map(|(image, _)| image).collect()
    }

    /// The same, each with the flushes that had succeeded by then.
    pub fn take_counted_cuts(&self) -> Vec<(Image, u64)> {
        std::mem::take(&mut self.state().cuts)
    }

    /// Lets `count` requests of a kind succeed, and fails the next.
    pub fn fail_after(&self, request: Request, count: u64) {
        self.state().planned_failures.push((request, count));
    }

    /// Makes `peb` fail every write.
    pub fn wear_out(&self, peb: Peb) {
        self.state().bad.insert(peb);
    }

    /// Makes `peb` fail every erase too, and say so.
    pub fn make_read_only(&self, peb: Peb) {
        self.wear_out(peb);
        self.state().read_only.insert(peb);
    }

    /// Makes the page at `offset` unreadable until it is written or erased, or the power is cut.
    pub fn lose_page(&self, offset: u64) {
        self.state().unreadable.insert(offset);
    }

    /// Replaces all that `peb` holds with noise, under the engine.
    pub fn ruin(&self, peb: Peb) {
        let state = &mut *self.state();
        state.current.destroy(peb, &mut state.rng.clone());
        state.durable.destroy(peb, &mut state.rng);
    }

    /// Fails all reads for the next `pauses`, of which the engine may wait for `patience`.
    pub fn fail_reads(&self, pauses: u32, patience: u32) {
        let state = &mut *self.state();
        (state.read_outage, state.patience) = (pauses, patience);
    }

    /// Lets `after` writes, flushes and zone commands succeed, and then fails all for `pauses`.
    pub fn fail_writes(&self, after: u64, pauses: u32) {
        self.state().outage = Outage { after, pauses };
    }

    /// Sets whether the engine may pause before it repeats a change. At first it may not.
    pub fn set_patient(&self, is_patient: bool) {
        self.state().is_patient = is_patient;
    }

    /// For how long the engine has paused. The device's clock moves by nothing else.
    pub fn paused(&self) -> Milliseconds {
        self.state().paused
    }

    /// Sets what the device says of its discards.
    pub fn set_discards(&self, discards: bool) {
        self.state().discards = discards;
    }

    /// The erase blocks that fail writes.
    pub fn bad_pebs(&self) -> BTreeSet<Peb> {
        self.state().bad.clone()
    }

    /// Gives the device a defect.
    pub fn set_defect(&self, defect: Option<Defect>) {
        self.state().defect = defect;
    }

    /// Makes some reads pause before they fetch their bytes, so that other threads overtake them.
    pub fn slow_down_reads(&self) {
        self.state().reads_are_slow = true;
    }

    /// Runs `hook` at the start of each write, wait for a write, and flush.
    pub fn before_changes(&self, hook: Option<Hook>) {
        self.state().hook = hook;
    }

    /// Says that a call to the engine has returned, so that no erase overtakes its last flush.
    pub fn end_of_call(&self) {
        self.state().pay_flush();
    }

    /// Completes the writes that nobody waited for, as closing a block device does.
    pub fn drain(&self) {
        self.state()
            .unflushed
            .iter_mut()
            .for_each(|it| it.is_complete = true);
    }
}
