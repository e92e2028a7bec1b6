// SPDX-License-Identifier: GPL-2.0

//! A flash device in memory, as unhelpful as the fault model allows.
//!
//! It panics at a request that breaks the rules: an erase block is erased whole before it is used,
//! and then only appended to. A write counts as complete only once it has been waited for. Until
//! then it cannot be read back, and no flush covers it. A read is served only when it is waited for.

mod media;
mod requests;

pub use media::Image;

use fastrand::Rng;
use media::Change;
use ssdfs_core::format::{Geometry, Peb};
use ssdfs_core::platform;
use ssdfs_core::{Device, Zones};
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
}

impl Shape {
    /// A conventional device with the default erase blocks.
    pub const fn plain(size: u64) -> Self {
        Self {
            size,
            peb_size: None,
            zones: None,
            start: 0,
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

    /// What mkfs makes of it.
    pub fn geometry(&self) -> Geometry {
        Geometry::plan(self.size, self.peb_size, self.zones, self.start).expect("a usable shape")
    }
}

/// A kind of request that can be made to fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// One read.
    Read,
    /// A write, anchors aside. It is torn, and its erase block fails every write from then on.
    Write,
    /// One flush.
    Flush,
    /// Any request, and all after it: the device vanishes.
    Any,
}

/// A way to break the fault model, which the crash tester has to notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    /// One flush in eight does nothing.
    SkipsFlushes,
    /// A flush does nothing if the next request is an erase, as if there were no erase barrier.
    ErasesEarly,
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

struct State {
    durable: Image,
    /// `durable` with all of `unflushed`.
    current: Image,
    unflushed: Vec<Unflushed>,
    rng: Rng,
    traffic: Traffic,
    last_write: Option<(u64, u64)>,
    reports: Vec<String>,
    /// Each kind with the number of its requests that still succeed.
    planned_failures: Vec<(Request, u64)>,
    bad: BTreeSet<Peb>,
    /// The erase blocks that say that they are read-only, as a zone can.
    read_only: BTreeSet<Peb>,
    /// The offsets of the pages that cannot be read.
    unreadable: BTreeSet<u64>,
    /// While this is above zero all reads fail. Each pause of the engine takes one off.
    outage: u32,
    /// The pauses that are left before the engine is told to give up.
    patience: u32,
    discards: bool,
    has_vanished: bool,
    defect: Option<Defect>,
    owes_flush: bool,
    cut_one_in: Option<u32>,
    cuts: Vec<Image>,
    reads_are_slow: bool,
    hook: Option<Hook>,
}

impl State {
    fn cut(&mut self) -> Image {
        self.durable.cut(
            self.unflushed.iter().map(|it| (it.peb, &it.change)),
            &mut self.rng,
        )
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
            rng: Rng::with_seed(seed),
            traffic: Traffic::default(),
            last_write: None,
            reports: Vec::new(),
            planned_failures: Vec::new(),
            bad: BTreeSet::new(),
            read_only: BTreeSet::new(),
            unreadable: BTreeSet::new(),
            outage: 0,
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

    /// Makes the page at `offset` unreadable until it is erased.
    pub fn lose_page(&self, offset: u64) {
        self.state().unreadable.insert(offset);
    }

    /// Fails all reads for the next `pauses`, of which the engine may wait for `patience`.
    pub fn fail_reads(&self, pauses: u32, patience: u32) {
        let state = &mut *self.state();
        (state.outage, state.patience) = (pauses, patience);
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
