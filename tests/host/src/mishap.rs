// SPDX-License-Identifier: GPL-2.0

//! Failures that pass: a volume has to sit them out or resume after them, and lose nothing.

use crate::device::Request;
use crate::{up_to, Op, Rig, Workload};
use fastrand::Rng;
use ssdfs_core::Error;

/// The most pauses in an outage that the engine has to sit out.
const SHORT_OUTAGE: u32 = 4;

impl Rig {
    /// Plans one failed write, one failed flush or a short outage, none of which may stop the volume.
    pub fn plan_glitch(&self, rng: &mut Rng) {
        let after = up_to(rng, 30);
        match rng.u8(..4) {
            0 | 1 => self.flash.fail_after(Request::OneWrite, after),
            2 => self.flash.fail_after(Request::Flush, after),
            _ => self.flash.fail_writes(after, rng.u32(1..=SHORT_OUTAGE)),
        }
    }

    /// Runs `workload` into an outage that outlasts the engine's patience, and resumes the volume.
    ///
    /// It returns whether the volume did stop, as a few operations may not reach the device.
    pub fn outlast_outage(&mut self, workload: &mut Workload, rng: &mut Rng) -> bool {
        self.flash.fail_writes(up_to(rng, 12), u32::MAX);
        for left in (0..12).rev() {
            // Failed writeback costs the page cache its blocks, and a failed mount has no resuming.
            let op = match self.draw(workload) {
                Op::Remount | Op::Reopen | Op::Abandon => Op::Sync,
                _ if left == 0 => Op::Checkpoint,
                _ if workload.is_buffered() => Op::Sync,
                op => op,
            };
            let before = self.model().clone();
            let result = self.apply(&op);
            if self.volume.failure().is_some() {
                self.resume(&before);
                return true;
            }
            assert_ne!(result, Err(Error::Io), "{op:?} on a volume that goes on");
        }
        self.flash.fail_writes(0, 0);
        false
    }
}
