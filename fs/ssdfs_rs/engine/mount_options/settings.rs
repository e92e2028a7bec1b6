// SPDX-License-Identifier: GPL-2.0

//! What mount options decide.

use crate::engine::{Options, Pace, Policy, ZstdLevel};

/// What follows a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ErrorPolicy {
    /// The volume stops writing.
    RemountReadOnly,
    /// A damaged b-tree does not stop writing.
    Continue,
    /// The volume stops writing, and its caller then stops the machine.
    Panic,
}

/// A value for every option but `snapshot`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// For [`Admin::set_options`](crate::engine::Admin::set_options).
    pub engine: Options,
    /// For [`Service::set_pace`](crate::engine::Service::set_pace).
    pub pace: Pace,
    /// For [`Admin::set_policy`](crate::engine::Admin::set_policy).
    pub policy: Policy,
    /// For [`Admin::set_zstd_level`](crate::engine::Admin::set_zstd_level).
    pub zstd_level: ZstdLevel,
    /// Whether the device discards erase blocks as they become free.
    pub discard: bool,
    /// Whether the caller stops the machine when a fault has stopped the volume.
    pub panics: bool,
    /// Whether POSIX ACLs apply.
    pub acls: bool,
    /// Whether attributes named `user.*` are offered.
    pub user_xattrs: bool,
    /// Whether the mount must never write. Recovery is in memory, so it still takes place.
    pub never_writes: bool,
}

impl Settings {
    /// The defaults, around those of the engine, whose caches depend on the machine.
    pub fn new(engine: Options) -> Self {
        Self {
            engine,
            pace: Pace::DEFAULT,
            policy: Policy::default(),
            zstd_level: ZstdLevel::DEFAULT,
            discard: true,
            panics: false,
            acls: true,
            user_xattrs: true,
            never_writes: false,
        }
    }

    pub(super) fn errors(&self) -> ErrorPolicy {
        match (self.panics, self.engine.stop_on_damage) {
            (true, _) => ErrorPolicy::Panic,
            (false, true) => ErrorPolicy::RemountReadOnly,
            (false, false) => ErrorPolicy::Continue,
        }
    }

    pub(super) fn set_errors(&mut self, policy: ErrorPolicy) {
        self.panics = policy == ErrorPolicy::Panic;
        self.engine.stop_on_damage = policy != ErrorPolicy::Continue;
    }
}
