// SPDX-License-Identifier: GPL-2.0

//! What follows a fault outside the engine: an event for fanotify, and perhaps a panic.

use crate::engine::Fault;
use crate::linux::fs::ErrorEvents;
use crate::linux::kthread::Alarm;
use crate::platform::{Arc, AtomicFlag};
use kernel::error::code::{EBADMSG, EIO, ESHUTDOWN, EUCLEAN};
use kernel::sync::SetOnce;

/// Hears of a volume's faults, under any of the engine's locks. So it leaves the panic to others.
pub(crate) struct Faults {
    events: Arc<ErrorEvents>,
    thread: SetOnce<Alarm>,
    panics: AtomicFlag,
    is_panic_due: AtomicFlag,
    has_stopped: AtomicFlag,
    /// The volume was told to stop, so no failure from then on is a cause for a panic.
    is_stop_expected: AtomicFlag,
}

impl Faults {
    pub(super) fn new(events: Arc<ErrorEvents>) -> Self {
        Self {
            events,
            thread: SetOnce::new(),
            panics: AtomicFlag::default(),
            is_panic_due: AtomicFlag::default(),
            has_stopped: AtomicFlag::default(),
            is_stop_expected: AtomicFlag::default(),
        }
    }

    /// Where the device's superblocks get their events.
    pub(crate) fn events(&self) -> &Arc<ErrorEvents> {
        &self.events
    }

    /// Names the thread to wake when a panic is due.
    pub(super) fn set_thread(&self, alarm: Alarm) {
        self.thread.populate(alarm);
    }

    /// Whether the kernel panics when a fault stops the volume.
    pub(crate) fn panics(&self) -> bool {
        self.panics.get()
    }

    /// Sets that. It has no bearing on a volume that has stopped already.
    pub(crate) fn set_panics(&self, panics: bool) {
        self.panics.swap(panics);
    }

    /// Whether a fault has stopped the volume under `errors=panic`. Nothing takes that back.
    pub(super) fn is_panic_due(&self) -> bool {
        self.is_panic_due.get()
    }

    /// Whether to wait for a failing device. A volume that has stopped has waited already.
    pub(super) fn is_patient(&self) -> bool {
        !self.has_stopped.get()
    }

    /// Passes `fault` on.
    pub(super) fn note(&self, fault: Fault) {
        self.events.send(match fault {
            Fault::Read | Fault::Write | Fault::Flush | Fault::Retired | Fault::LostWrites => EIO,
            Fault::Checksum => EBADMSG,
            Fault::Rebuilt => EUCLEAN,
            Fault::Stopped => ESHUTDOWN,
        });
        if fault != Fault::Stopped {
            return;
        }
        self.has_stopped.raise();
        if self.panics() && !self.is_stop_expected.get() {
            self.is_panic_due.swap(true);
            self.thread.as_ref().inspect(|thread| thread.ring());
        }
    }

    /// Says that the volume is about to stop, and not for a fault.
    pub(super) fn expect_stop(&self) {
        self.is_stop_expected.swap(true);
        self.has_stopped.raise();
    }

    /// Says that the volume takes changes again.
    pub(super) fn note_resumed(&self) {
        self.has_stopped.swap(false);
    }
}
