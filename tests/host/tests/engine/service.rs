// SPDX-License-Identifier: GPL-2.0

//! The background service, on a simulated clock.

use crate::support::{create, delete, fill, open, write_noise};
use ssdfs_core::counters::Counter;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::{Attributes, Milliseconds, Options, Pace, Service, View, Volume};
use ssdfs_tests::op::file_blocks;
use ssdfs_tests::rig::fresh_volume;
use ssdfs_tests::scenario::SMALLEST;
use ssdfs_tests::{Flash, KIB, MIB};

/// A volume with its service.
struct Served {
    flash: Flash,
    volume: Volume,
    service: Service,
    now: Milliseconds,
    next_tick: Milliseconds,
}

impl Served {
    fn new(budget: u32, commit_interval: u32) -> Self {
        let (flash, volume) = fresh_volume(SMALLEST, Options::default());
        let service = Service::new(0).unwrap();
        service.set_pace(Pace {
            budget,
            commit_interval,
        });
        service.resume();
        Self {
            flash,
            volume,
            service,
            now: 0,
            next_tick: 0,
        }
    }

    /// The same, filled left with one block in eight, and written until clean erase blocks
    /// are few. The copying that cannot wait is done.
    fn fragmented(budget: u32) -> Self {
        let served = Self::new(budget, 5);
        let volume = &served.volume;
        let file = create(volume, "file").unwrap();
        for start in (0..fill(volume, &file, 0)).step_by(8) {
            let hole = file_blocks(&(start + 1..start + 8));
            volume.punch(&file, hole, &Attributes::default()).unwrap();
        }
        volume.reclaim_space().unwrap();
        write_noise(volume, &create(volume, "more").unwrap(), 1, 0..2048).unwrap();
        volume.admin().checkpoint().unwrap();
        while volume.background_step(false).unwrap() > 0 {}
        // The padding of the last step counts as copied too.
        volume.admin().checkpoint().unwrap();
        served
    }

    /// Lets `time` pass, and returns the number of ticks.
    fn wait(&mut self, time: Milliseconds, is_in_use: bool) -> u32 {
        self.now += time;
        let mut ticks = 0;
        while self.next_tick <= self.now {
            if is_in_use {
                self.service.note_use();
            }
            let now = self.next_tick;
            self.next_tick += self.service.tick(&self.volume, &|| now);
            ticks += 1;
        }
        ticks
    }

    fn copied(&self) -> u64 {
        self.volume.admin().counters()[Counter::MigrationBytes]
    }

    fn survives_cut(&self, name: &str) -> bool {
        let (_flash, volume) = open(self.flash.cut());
        volume
            .lookup(View::LIVE, Ino::ROOT, name.as_bytes())
            .is_ok()
    }
}

#[test]
fn a_change_is_durable_within_the_commit_interval_and_not_much_sooner() {
    for seconds in [1, 5, 30] {
        let (mut served, interval) = (Served::new(4096, seconds), u64::from(seconds) * 1000);
        for delay in [0, 1, 350, 999, 2500] {
            served.wait(delay, true);
            let name = delay.to_string();
            create(&served.volume, &name).unwrap();
            served.wait(interval - 1000, true);
            assert!(!served.survives_cut(&name));
            served.wait(1000, true);
            assert!(served.survives_cut(&name));
        }
    }
}

/// Short ticks put the long ones out of step with the interval.
#[test]
fn the_interval_holds_wherever_the_ticks_fall() {
    let served = Served::new(4096, 5);
    served.service.tick(&served.volume, &|| 0);
    create(&served.volume, "file").unwrap();
    assert_eq!(served.service.tick(&served.volume, &|| 4700), 300);
    served.service.tick(&served.volume, &|| 5000);
    assert!(served.survives_cut("file"));
}

#[test]
fn a_quiet_volume_is_not_written_and_has_one_tick_a_second() {
    let mut served = Served::new(4096, 5);
    served.wait(10_000, false);
    let before = served.flash.traffic().changes();
    assert_eq!(served.wait(60_000, false), 60);
    assert_eq!(served.flash.traffic().changes(), before);
}

#[test]
fn a_paused_service_writes_nothing_and_one_without_a_budget_still_frees() {
    let mut served = Served::new(0, 5);
    let available = |served: &Served| served.volume.admin().space().available();
    let empty = available(&served);
    let file = create(&served.volume, "file").unwrap();
    write_noise(&served.volume, &file, 0, 0..2048).unwrap();
    served.volume.admin().checkpoint().unwrap();
    delete(&served.volume, "file").unwrap();

    served.service.pause();
    let before = served.flash.traffic().changes();
    served.wait(60_000, false);
    served.service.finish_freeing(&served.volume);
    assert_eq!(served.flash.traffic().changes(), before);
    assert!(available(&served) <= empty - 8 * MIB);

    served.service.resume();
    served.wait(10_000, false);
    assert!(available(&served) > empty - MIB);
    assert!(!served.survives_cut("file"));
}

#[test]
fn work_that_can_wait_is_left_to_an_idle_volume_with_a_budget() {
    for (budget, is_in_use, copies) in [(0, false, false), (4096, true, false), (4096, false, true)]
    {
        let mut served = Served::fragmented(budget);
        let before = served.copied();
        served.wait(30_000, is_in_use);
        assert_eq!(served.copied() > before, copies, "{budget}, {is_in_use}");
    }
}

/// A step may overdraw the budget, but the next one waits until that is paid back.
#[test]
fn copying_keeps_to_the_budget() {
    const IDLE_FACTOR: u64 = 8;
    /// A step is charged for its pieces, and its logs also have headers and padding.
    const WRITTEN_PER_CHARGED: u64 = 3;
    let [mut slow, mut fast] = [1, 4096].map(Served::fragmented);
    let (start, mut steps) = (slow.copied(), 0);
    fast.wait(4000, false);
    while slow.now < 30_000 {
        // The bytes also grow with no step, when an erase has the last one's head padded.
        let blocks = |it: &Served| it.volume.admin().counters()[Counter::Copied];
        let (before, blocks_before) = (slow.copied(), blocks(&slow));
        slow.wait(100, false);
        if blocks(&slow) > blocks_before {
            let earned = IDLE_FACTOR * KIB * slow.now / 1000;
            assert!(before - start <= earned * WRITTEN_PER_CHARGED);
            steps += 1;
        }
        assert!(slow.now > 4000 || slow.copied() < fast.copied());
    }
    assert!(steps > 1);
}
