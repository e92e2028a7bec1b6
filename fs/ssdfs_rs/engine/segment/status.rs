// SPDX-License-Identifier: GPL-2.0

//! Whether a volume takes changes, and its options.

use crate::engine::media::Media;
use crate::engine::{Error, Options, Result};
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
}

/// The mode and the options. A volume that has stopped stays so.
pub(crate) struct Status(RwLock<State>);

impl Status {
    pub(super) fn new(options: Options) -> Result<Self> {
        let mode = Mode::ReadOnly;
        new_rwlock!(State { mode, options }).map(Self)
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
    pub(super) fn stop(&self, media: &Media, error: Error) {
        let outcome = match self.set_mode(Mode::Stopped(error)) {
            Mode::Writable => "is now",
            Mode::ReadOnly => "stays",
            Mode::Stopped(_) => return,
        };
        media.report(format_args!("{error}; the volume {outcome} read-only"));
    }
}
