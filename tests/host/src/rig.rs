// SPDX-License-Identifier: GPL-2.0

//! A mounted volume and its model, kept in step.

use crate::history::{diff_nodes, History};
use crate::model::{Model, Tree};
use crate::page_cache::{self, PageCache};
use crate::{observe, Flash, Image, Op, Shape};
use ssdfs_core::counters::Counter;
use ssdfs_core::format::anchor::{Features, Identity};
use ssdfs_core::format::inode::{Ino, Timestamp};
use ssdfs_core::offline::{Inspector, BLOCK_RESERVE, ROW_CHARGE};
use ssdfs_core::platform::faults;
use ssdfs_core::{
    Blueprint, Error, Milliseconds, Options, Policy, Result, Service, SyncMode, View, Volume,
};

/// When every test volume is made.
pub const START: Timestamp = Timestamp {
    seconds: 1_700_000_000,
    nanoseconds: 0,
};
/// An operation may be refused when less than this many blocks are free beyond what it stores.
const METADATA_BLOCKS: u64 = 16;

/// Makes a volume on `image`, and closes it.
pub fn mkfs(image: Image, uuid: u8) -> Image {
    mkfs_with(image, uuid, Features::default())
}

/// Like [`mkfs`], with `features`.
pub fn mkfs_with(image: Image, uuid: u8, features: Features) -> Image {
    let blueprint = Blueprint {
        geometry: image.shape().geometry(),
        identity: Identity::new([uuid; 16], b"test").expect("a label"),
        features,
        root_owner: (0, 0),
        now: START,
    };
    let flash = Flash::new(image, 0);
    let volume = Volume::format(flash.device(), &blueprint, Options::default()).expect("mkfs");
    volume.close().expect("the end of mkfs");
    flash.cut()
}

/// Makes a volume on a blank device, and mounts it read-write, with no model.
pub fn fresh_volume(shape: Shape, options: Options) -> (Flash, Volume) {
    fresh_volume_with(shape, Features::default(), options)
}

/// Like [`fresh_volume`], with `features`.
pub fn fresh_volume_with(shape: Shape, features: Features, options: Options) -> (Flash, Volume) {
    let Rig { flash, volume, .. } = Rig::with_features(shape, features, options);
    (flash, volume)
}

/// The bad erase blocks beyond the one that is spare. They take the room from under what is stored.
pub(crate) fn lost_pebs(volume: &Volume) -> u32 {
    volume.admin().census().bad.saturating_sub(1)
}

/// Panics if the checker finds fault with `volume`.
pub fn fsck(volume: &Volume) {
    let mut report = ssdfs_common::check::check(volume);
    report.is_overfull &= lost_pebs(volume) == 0;
    assert!(report.is_clean(), "the checker finds fault:\n{report}");
}

/// A device after a power cut, and what it may hold.
#[derive(Clone)]
pub struct Cut {
    /// The contents.
    pub image: Image,
    /// The moments that it may have gone back to.
    pub history: History,
    /// The settings for the next mount.
    pub options: Options,
    /// The policy for it.
    pub policy: Policy,
    /// The checkpoints that were complete before the call that was cut.
    pub checkpoints: u64,
    clock: i64,
}

impl Cut {
    /// An empty volume that has been made on `image`.
    pub fn formatted(image: Image, options: Options) -> Self {
        Self::formatted_with(image, Features::default(), options)
    }

    /// Like [`Cut::formatted`], with `features`.
    pub fn formatted_with(image: Image, features: Features, options: Options) -> Self {
        let history = History::new(Model {
            live: Tree::new(START),
            ..Model::default()
        });
        Self {
            image: mkfs_with(image, 1, features),
            history,
            options,
            policy: Policy::default(),
            checkpoints: 0,
            clock: START.seconds,
        }
    }

    /// Mounts read-only, and checks the promise, the structures, and that nothing was written.
    pub fn recover(self) -> Rig {
        let rig = self.mount();
        fsck(&rig.volume);
        assert_eq!(rig.flash.traffic().changes(), 0, "a read-only mount wrote");
        rig
    }

    /// Mounts read-only, and checks only the promise.
    pub fn mount(mut self) -> Rig {
        let flash = Flash::new(self.image, fastrand::u64(..));
        let volume = Volume::open(flash.device(), self.options).expect("a mount");
        volume.admin().set_policy(self.policy);
        let seen = observe::volume(&volume, self.history.now()).expect("a readable volume");
        let has_lost_synced = !self.history.go_back_to(seen);
        self.history.restart();
        let Self { history, clock, .. } = self;
        let service = Service::new(history.time).expect("a service");
        service.resume();
        Rig {
            checkpoints: volume.admin().counters()[Counter::Checkpoints],
            has_lost_synced,
            flash,
            volume,
            cache: PageCache::default(),
            service,
            next_tick: history.time,
            history,
            clock,
            cuts: Vec::new(),
            is_tracing: false,
        }
    }
}

/// The engine and the model.
pub struct Rig {
    /// The device.
    pub flash: Flash,
    /// The engine.
    pub volume: Volume,
    /// What programs have written, and the engine has not been given.
    pub cache: PageCache,
    /// Whether each operation is printed.
    pub is_tracing: bool,
    /// Whether the cut that it was mounted from has cost something that was synced.
    pub has_lost_synced: bool,
    /// The volume's count of checkpoints when the last call had ended well.
    pub checkpoints: u64,
    service: Service,
    next_tick: Milliseconds,
    history: History,
    clock: i64,
    cuts: Vec<Cut>,
}

impl Rig {
    /// An empty volume, mounted read-write.
    pub fn new(shape: Shape, options: Options) -> Self {
        Self::with_features(shape, Features::default(), options)
    }

    /// Like [`Rig::new`], with `features`.
    pub fn with_features(shape: Shape, features: Features, options: Options) -> Self {
        let mut rig = Cut::formatted_with(Image::blank(shape), features, options).recover();
        rig.make_writable(true).expect("a read-write mount");
        rig
    }

    /// What the volume should hold.
    pub fn model(&self) -> &Model {
        self.history.now()
    }

    /// The blocks that `df` shows as available.
    pub fn free_blocks(&self) -> u64 {
        self.volume.admin().space().available() / BLOCK_RESERVE
    }

    /// The device if the power were cut now.
    pub fn cut(&self) -> Cut {
        self.cut_of((self.flash.cut(), self.flash.completed_flushes()))
    }

    /// Makes the device a card that lies, and holds its cuts to the promise for such a card.
    pub fn make_dishonest(&mut self) {
        self.flash.make_dishonest();
        self.history.expect_lies();
    }

    fn cut_of(&self, (image, flushes): (Image, u64)) -> Cut {
        let (admin, mut history) = (self.volume.admin(), self.history.clone());
        history.settle(flushes);
        Cut {
            image,
            history,
            options: admin.options(),
            policy: admin.policy(),
            checkpoints: self.checkpoints,
            clock: self.clock,
        }
    }

    /// Hands over the cuts that the device has taken in the middle of operations.
    pub fn take_cuts(&mut self) -> Vec<Cut> {
        std::mem::take(&mut self.cuts)
    }

    /// Gives the cuts taken during a call the history as it is, before the call's sync counts.
    fn end_call(&mut self) {
        self.flash.end_of_call();
        for cut in self.flash.take_counted_cuts() {
            self.cuts.push(self.cut_of(cut));
        }
        self.history.settle(self.flash.completed_flushes());
    }

    /// Says that all is durable, if the call that has ended well `syncs`, and what begins to settle.
    ///
    /// A checkpoint covers at least what was synced before the call, and all if it `ends` the call.
    fn note_durable(&mut self, syncs: bool, ends: bool) {
        let (admin, flushes) = (self.volume.admin(), self.flash.completed_flushes());
        let checkpoints = admin.counters()[Counter::Checkpoints];
        let has_checkpoint = std::mem::replace(&mut self.checkpoints, checkpoints) < checkpoints;
        if has_checkpoint {
            self.history.start_settling(flushes);
        }
        if syncs {
            self.history.forget_past();
        }
        if has_checkpoint && ends || admin.layout().aligns_logs() {
            self.history.start_settling(flushes);
        }
    }

    /// Resumes a volume that an outage has stopped in its last operation, which may have been done
    /// or not. Nothing else may be lost.
    pub fn resume(&mut self, before: &Model) {
        self.flash.fail_writes(0, 0);
        let resumed = self.volume.make_writable(false);
        assert_eq!(resumed, Ok(()), "resuming: {:?}", self.flash.reports());
        self.end_call();
        let seen = observe::volume(&self.volume, self.model()).expect("a readable volume");
        let (count, may_be_undone) = (self.history.count(), self.model() != before);
        if seen != *self.model() {
            let is_undone = seen == *before;
            self.history.go_back_to(seen);
            let is_partly_done = self.history.count() == count;
            assert!(
                may_be_undone && (is_undone || is_partly_done),
                "resuming has lost changes"
            );
        }
        self.note_durable(false, false);
    }

    /// Starts a read-write mount.
    pub fn make_writable(&mut self, free_orphans: bool) -> Result<()> {
        let orphans: Vec<Ino> = self
            .model()
            .live
            .orphans()
            .filter(|_| free_orphans)
            .collect();
        for op in orphans.into_iter().map(Op::Release) {
            self.history.push(&op, self.model().after(&op, START)?);
        }
        let result = self.volume.make_writable(free_orphans);
        self.end_call();
        result.inspect(|()| self.note_durable(false, false))
    }

    /// Runs `op`, and returns the engine's answer, which has to be the model's or have an excuse.
    ///
    /// After a failure of the device the model may be ahead, and only a [`Rig::cut`] is of use.
    pub fn apply(&mut self, op: &Op) -> Result<()> {
        self.apply_short_of_memory(op, None).0
    }

    /// Like [`Rig::apply`], with a failed allocation after `count`. Says if it came to that.
    pub fn apply_short_of_memory(&mut self, op: &Op, count: Option<u64>) -> (Result<()>, bool) {
        self.clock += 1;
        let now = Timestamp {
            seconds: self.clock,
            nanoseconds: self.clock as u32 % 1000,
        };
        if self.is_tracing {
            eprintln!("{} {op:?}", self.clock - START.seconds);
        }
        if let Err(error) = self.prepare(op, now) {
            let has_excuse = error == Error::Io && self.flash.traffic().failures > 0;
            assert!(has_excuse, "what comes before {op:?} gave {error:?}");
            self.end_call();
            return (Err(error), false);
        }
        let expected = self.model().after(op, now);
        count.inspect(|count| faults::fail_allocation_after(*count));
        let mut result = self
            .cache
            .run(op, &self.volume, &self.history.now().live, now);
        let was_starved = !faults::cancel() && count.is_some();
        if self.is_tracing && result.is_err() {
            eprintln!("  {result:?}");
        }

        match (result, expected) {
            (Ok(()), Ok(model)) => {
                self.history.push(op, model);
                self.history.promise(self.cache.promises());
                self.check_map(op);
            }
            (Err(given), Err(expected)) if given == expected => {}
            (Err(Error::Io), expected) if self.flash.traffic().failures > 0 => {
                expected
                    .into_iter()
                    .for_each(|model| self.history.push(op, model));
                self.end_call();
                return (result, was_starved);
            }
            (Err(Error::NoMemory), expected) if was_starved => {
                result = self.keep_partial(op, expected).and(result);
            }
            (Err(Error::NoSpace), expected) if self.may_lack_space(op) => {
                result = self.keep_partial(op, expected).and(result);
            }
            (_, expected) => panic!(
                "{op:?} gave {result:?}, not {:?}, with {:?}; reports: {:?}",
                expected.map(drop),
                self.volume.admin().space(),
                self.flash.reports()
            ),
        }
        self.end_call();
        if result != Err(Error::Io) {
            let syncs = result.is_ok() && (op.syncs() || self.is_durable_fsync(op));
            self.note_durable(syncs, syncs && !matches!(op, Op::Sync | Op::Fsync(..)));
        }
        let result = result.and_then(|()| self.mount_after(op));
        (result, was_starved)
    }

    /// An ordered one promises only what the history does anyway: it has the file's blocks from
    /// here on, and forgets what is older than the commit interval.
    fn is_durable_fsync(&self, op: &Op) -> bool {
        let Op::Fsync(_, folder) = op else {
            return false;
        };
        let mount_orders = self.volume.admin().policy().sync_mode == SyncMode::Ordered;
        !self
            .model()
            .live
            .orders_syncs(*folder)
            .unwrap_or(mount_orders)
    }

    /// Does what the page cache and the service do ahead of `op`.
    fn prepare(&mut self, op: &Op, now: Timestamp) -> Result<()> {
        if let Op::Wait(time) = op {
            return self.wait(*time);
        }
        self.service.note_use();
        let prepared = self.cache.prepare(op, &self.volume, &self.model().live);
        for (step, promises) in self.cache.take_steps() {
            self.history.push(&step, self.model().after(&step, now)?);
            self.history.promise(promises);
        }
        prepared
    }

    /// Lets `time` pass. A change that is then as old as the commit interval has to be durable.
    fn wait(&mut self, time: Milliseconds) -> Result<()> {
        let end = self.history.time + time;
        while self.next_tick <= end && self.cache.keeps(page_cache::Policy::Service) {
            let now = self.next_tick;
            self.next_tick += self.service.tick(&self.volume, &|| now);
        }
        self.history.time = end;
        self.volume.failure().map_or(Ok(()), Err)?;
        self.end_call();
        self.note_durable(false, false);
        let interval = Milliseconds::from(self.service.pace().commit_interval) * 1000;
        self.history.forget_older_than(interval);
        Ok(())
    }

    fn may_lack_space(&self, op: &Op) -> bool {
        let admin = self.volume.admin();
        let summary = Inspector(&self.volume).summary();
        let (ledger, blocks) = (summary.ledger, summary.blocks.unwrap_or_default().live);
        let metadata = match op {
            Op::CreateSnapshot(_) => ledger.nodes + blocks * ROW_CHARGE / BLOCK_RESERVE,
            // All of the snapshot's nodes need room to be rewritten.
            Op::RollBack(_) => {
                let nodes = admin
                    .snapshots()
                    .expect("the snapshots")
                    .iter()
                    .map(|it| it.nodes)
                    .max();
                let needed = ledger.bytes + nodes.unwrap_or(0) * BLOCK_RESERVE;
                return needed > admin.space().capacity;
            }
            _ => 0,
        };
        op.blocks_needed()
            .is_some_and(|it| self.free_blocks() < it + metadata + METADATA_BLOCKS)
    }

    /// Takes into the model the steps that a failed operation has done, unless the device fails.
    fn keep_partial(&mut self, op: &Op, whole: Result<Model>) -> Result<()> {
        let (Some(ino), Ok(whole)) = (op.stepwise(), whole) else {
            return Ok(());
        };
        let mut seen = self.model().clone();
        let likely = Some(&*seen.live.nodes[&ino]);
        let node = match observe::node(&self.volume, View::LIVE, ino, likely) {
            Err(Error::Io) if self.flash.traffic().failures > 0 => {
                self.history.push(op, whole);
                return Err(Error::Io);
            }
            node => node.expect("a readable file"),
        };
        let is_shift = matches!(op, Op::Collapse(..) | Op::InsertHole(..));
        assert!(
            !is_shift || likely == Some(&node),
            "{op:?} is left half done"
        );
        seen.live.nodes.insert(ino, node.into());
        self.history.push(op, whole);
        self.history.go_back_to(seen);
        Ok(())
    }

    /// Checks what the model leaves out: which blocks are mapped.
    fn check_map(&self, op: &Op) {
        let (Op::Preallocate(ino, range, _) | Op::Punch(ino, range)) = op else {
            return;
        };
        let Ok(runs) = observe::mapped(&self.volume, View::LIVE, *ino) else {
            return;
        };
        let mut overlapping = runs
            .iter()
            .filter(|it| it.start < range.end && range.start < it.end);
        let expected = match overlapping.next() {
            None => matches!(op, Op::Punch(..)),
            Some(run) => {
                matches!(op, Op::Preallocate(..))
                    && run.start <= range.start
                    && range.end <= run.end
            }
        };
        assert!(expected, "after {op:?} the file maps {runs:?}");
    }

    /// Starts the next mount, if `op` has ended one.
    fn mount_after(&mut self, op: &Op) -> Result<()> {
        match op {
            Op::Remount => return self.make_writable(false),
            Op::Reopen | Op::Abandon => self.flash.drain(),
            _ => return Ok(()),
        }
        let (options, policy) = (self.volume.admin().options(), self.volume.admin().policy());
        self.volume = Volume::open(self.flash.device(), options)?;
        self.volume.admin().set_policy(policy);
        self.checkpoints = self.volume.admin().counters()[Counter::Checkpoints];
        let seen = observe::volume(&self.volume, self.model())?;
        assert!(
            self.history.go_back_to(seen),
            "a new mount loses what was synced"
        );
        self.make_writable(true)
    }

    /// Panics unless all of the volume is as the model.
    pub fn verify(&self) {
        let seen = observe::volume(&self.volume, self.model()).expect("a readable volume");
        self.history.expect_now(&seen);
    }

    /// Panics unless one inode is as in the model.
    pub fn verify_inode(&self, ino: Ino) {
        let expected = &*self.model().live.nodes[&ino];
        let seen = observe::node(&self.volume, View::LIVE, ino, Some(expected));
        let seen = seen.expect("a readable inode");
        assert!(
            seen == *expected,
            "an inode is not as the model:\n{}",
            diff_nodes(&seen, expected)
        );
    }
}
