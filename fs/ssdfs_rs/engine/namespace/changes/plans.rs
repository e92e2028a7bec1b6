// SPDX-License-Identifier: GPL-2.0

//! Rollbacks, trials and switches, which wait for the next mount.

use super::super::{xattrs, Volume, XattrMode};
use super::graft::{resolve, Grafter};
use super::restorer::Restorer;
use crate::engine::format::inode::{Ino, Timestamp};
use crate::engine::segment::detour::{Detour, Start};
use crate::engine::segment::snapshots::Snapshots;
use crate::engine::segment::Budget;
use crate::engine::{private, retry_alloc, Error, Plan, Result, View};
use crate::platform::Vec;

/// What a plan is looked at for. No file is open yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    /// A boot, before the root is mounted.
    Boot,
    /// A fresh read-write mount.
    Mount,
}

/// The plan of a volume.
#[derive(Clone, Copy)]
pub struct Plans<'a>(pub &'a Volume);

impl<'a> Plans<'a> {
    fn restorer(self) -> Restorer<'a> {
        Restorer {
            volume: self.0,
            // A full volume is a common end of an update.
            budget: Budget::Overdraft,
        }
    }

    /// The plan, if there is one.
    #[inline(never)]
    pub fn get(self) -> Result<Option<Plan>> {
        match self.0.xattr(View::LIVE, Ino::ROOT, private::PLAN) {
            Err(Error::NoAttribute) => Ok(None),
            bytes => Plan::decode(&bytes?),
        }
    }

    #[inline(never)]
    pub(in crate::engine) fn store(self, plan: Option<&Plan>) -> Result<()> {
        let bytes = plan.map(Plan::encode).transpose()?;
        // It is small, and is the way out of a full volume.
        self.0.aside(&mut || {
            self.0.change_inode(Budget::Paid, Ino::ROOT, |txn| {
                xattrs::set(
                    txn,
                    Ino::ROOT,
                    private::PLAN,
                    bytes.as_deref(),
                    XattrMode::Any,
                )
            })
        })
    }

    /// Replaces or removes the plan, durably.
    ///
    /// `NotFound` is about its snapshot, `Exists` about that of a switch, and `NotDirectory` about a path.
    pub fn set(self, plan: Option<&Plan>) -> Result<()> {
        if let Some(plan) = plan {
            plan.check()?;
            match (
                Snapshots(&self.0.store).open_view(&plan.snapshot),
                plan.is_switch,
            ) {
                (Ok(_), true) => return Err(Error::Exists),
                (Err(error), false) => return Err(error),
                _ => {}
            }
            for path in plan.kept().chain(plan.new_root()) {
                let found = resolve(self.restorer(), (View::LIVE, Ino::ROOT), Plan::names(path))?;
                found.ok_or(Error::NotDirectory)?;
            }
        }
        self.store(plan)?;
        self.0.sync()
    }

    /// Fails if the plan returns to the snapshot `name`.
    pub(in crate::engine) fn check_unneeded(self, name: &[u8]) -> Result<()> {
        match self.get() {
            Ok(Some(plan)) if !plan.is_switch && *plan.snapshot == *name => Err(Error::PLANNED),
            _ => Ok(()),
        }
    }

    /// Runs `work` as a detour from `start`, and keeps the result.
    #[inline(never)]
    fn in_detour(
        self,
        start: Start<'_>,
        kept: Option<(&[u8], Timestamp)>,
        work: &mut dyn FnMut(View) -> Result<()>,
    ) -> Result<()> {
        let detour = Detour::begin(&self.0.store, start)?;
        let done = (self.0.reload())
            .and_then(|()| work(detour.home))
            .and_then(|()| self.0.load_reserves())
            .and_then(|()| detour.stay(kept));
        if done.is_err() {
            self.0.abandon(&detour)?;
        }
        done
    }

    #[inline(never)]
    fn roll_back(self, plan: &Plan) -> Result<()> {
        let base = Snapshots(&self.0.store).open_view(&plan.snapshot)?;
        self.in_detour(Start::Snapshot(&plan.snapshot), None, &mut |home| {
            if plan.kept().next().is_some() {
                Grafter::new(self.restorer(), home, base).keep(plan)?;
            }
            // The snapshot may have been taken under an earlier one.
            self.store(None)
        })
    }

    #[inline(never)]
    fn switch(self, plan: &Plan, path: &[u8], occasion: Occasion) -> Result<()> {
        let trial = Plan {
            snapshot: Vec::copy_of(&plan.snapshot)?,
            is_switch: false,
            is_counted: occasion == Occasion::Boot,
            boots: plan.boots,
            boots_used: 1,
            paths: Vec::copy_of(&plan.paths[path.len() + 1..])?,
        };
        let (seconds, nanoseconds) = (self.0.store.parts.flash.media.device().now(), 0);
        let kept = (
            &*plan.snapshot,
            Timestamp {
                seconds,
                nanoseconds,
            },
        );
        self.in_detour(Start::Live, Some(kept), &mut |home| {
            Grafter::new(self.restorer(), home, home).switch(path, plan)?;
            self.store(Some(&trial).filter(|it| it.boots > 0))
        })
    }

    /// Counts a boot of a trial, or carries the plan out if its time has come. That is whole or absent,
    /// and after a failure the plan stays. Returns the plan that was carried out.
    pub fn advance(self, occasion: Occasion) -> Result<Option<Plan>> {
        let Some(mut plan) = self.get()? else {
            return Ok(None);
        };
        let is_counted = core::mem::replace(&mut plan.is_counted, occasion == Occasion::Boot);
        if occasion == Occasion::Boot || !is_counted {
            if let Some(path) = plan.new_root() {
                return self.switch(&plan, path, occasion).map(|()| Some(plan));
            }
            if plan.boots_used >= plan.boots {
                return self.roll_back(&plan).map(|()| Some(plan));
            }
            plan.boots_used += 1;
        }
        self.store(Some(&plan))?;
        self.0.aside(&mut || self.0.sync()).map(|()| None)
    }
}

impl Volume {
    /// Follows a change of what the live volume descends from.
    pub(in crate::engine) fn reload(&self) -> Result<()> {
        self.store.parts.sync_modes.forget();
        // It has happened, so a passing shortage must not make it look as if it had not.
        let reload = || self.load_reserves().and_then(|()| self.resume_counting());
        self.aside(&mut || retry_alloc(reload))
    }

    /// Ends `detour` with no trace. If that cannot be done the volume stops, and the next mount does it.
    pub(super) fn abandon(&self, detour: &Detour<'_>) -> Result<()> {
        retry_alloc(|| detour.abandon()).inspect_err(|error| self.store.stop(*error))?;
        self.reload()
    }
}
