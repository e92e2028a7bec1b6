// SPDX-License-Identifier: GPL-2.0

//! Whether a volume takes changes, and its options.

use crate::engine::flash::Flash;
use crate::engine::format::health::Fault;
use crate::engine::{Error, Fallback, Options, Policy, Result};
use crate::platform::{new_rwlock, RwLock};

/// Whether the volume takes changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    ReadOnly,
    Writable,
    /// Nothing more is written, for this reason. What is in memory can still be read.
    Stopped(Error),
}

struct State {
    mode: Mode,
    options: Options,
    policy: Policy,
    /// What recovery has dropped, until a read-write mount has recorded that.
    fallback: Option<Fallback>,
    /// If a fault has stopped it while it was writable: whether it had the check mark before.
    interrupted: Option<bool>,
}

/// The mode and the options. A volume that has stopped stays so, unless it is resumed.
pub(crate) struct Status(RwLock<State>);

impl Status {
    pub(super) fn new(options: Options) -> Result<Self> {
        new_rwlock!(State {
            mode: Mode::ReadOnly,
            options,
            policy: Policy::default(),
            fallback: None,
            interrupted: None,
        })
        .map(Self)
    }

    pub(crate) fn policy(&self) -> Policy {
        self.0.read().policy
    }

    pub(super) fn set_policy(&self, policy: Policy) {
        self.0.write().policy = policy;
    }

    pub(crate) fn fallback(&self) -> Option<Fallback> {
        self.0.read().fallback
    }

    pub(super) fn set_fallback(&self, fallback: Option<Fallback>) {
        self.0.write().fallback = fallback;
    }

    /// If a fault has stopped it while it was writable: whether it had the check mark before.
    pub(super) fn interrupted(&self) -> Option<bool> {
        self.0.read().interrupted
    }

    /// Makes a volume that has stopped writable.
    pub(super) fn resume(&self) {
        let state = &mut *self.0.write();
        (state.mode, state.interrupted) = (Mode::Writable, None);
    }

    /// Stops all writing for good.
    pub(super) fn shut_down(&self) {
        self.set_mode(Mode::Stopped(Error::Io));
        self.0.write().interrupted = None;
    }

    pub(crate) fn options(&self) -> Options {
        self.0.read().options
    }

    pub(crate) fn set_options(&self, options: Options) {
        self.0.write().options = options;
    }

    pub(crate) fn mode(&self) -> Mode {
        self.0.read().mode
    }

    /// Sets the mode, unless the volume has stopped, and returns the one before.
    pub(super) fn set_mode(&self, mode: Mode) -> Mode {
        let mut state = self.0.write();
        match state.mode {
            Mode::Stopped(_) => state.mode,
            _ => core::mem::replace(&mut state.mode, mode),
        }
    }

    /// What stopped the volume, if anything has.
    pub(crate) fn failure(&self) -> Option<Error> {
        match self.mode() {
            Mode::Stopped(error) => Some(error),
            _ => None,
        }
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        match self.mode() {
            Mode::Writable => Ok(()),
            Mode::ReadOnly => Err(Error::ReadOnly),
            Mode::Stopped(_) => Err(Error::Io),
        }
    }

    /// Stops all writing because of `error`, and says so.
    #[inline(never)]
    pub(super) fn stop(&self, flash: &Flash, error: Error) {
        let was_writable = match self.set_mode(Mode::Stopped(error)) {
            Mode::Stopped(_) => return,
            mode => mode == Mode::Writable,
        };
        let had_mark = flash.health(|health| core::mem::replace(&mut health.needs_check, true));
        self.0.write().interrupted = was_writable.then_some(had_mark);
        let outcome = if was_writable { "is now" } else { "stays" };
        flash
            .media
            .report(format_args!("{error}; the volume {outcome} read-only"));
        flash.record(Fault::Stopped, 0);
    }
}
