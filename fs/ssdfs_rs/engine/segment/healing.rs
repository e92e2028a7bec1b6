// SPDX-License-Identifier: GPL-2.0

//! Healing: testing the parity that a cut may have torn, and emptying the erase blocks that parity
//! no longer covers.

use super::writer::Scheduler;
use super::Store;
use crate::engine::flash::mender::Mender;
use crate::engine::{FlashPage, Result};

/// The I/O that an unmount spends on it, as a device may never be idle for long enough.
const CLOSING_BYTES: u64 = 64 << 20;

/// Does one bounded step, and returns about how many bytes of I/O it cost: none if all is done.
pub(crate) fn heal_step(store: &Store) -> Result<u64> {
    let flash = &*store.parts.flash;
    if !flash.layout().has_parity() {
        return Ok(0);
    }
    store.parts.status.check_writable()?;
    let next = flash.mapping(|it| {
        it.exposure()
            .next()
            .map(|(peb, info)| (peb, info.is_doubtful()))
    });
    match next {
        Some((peb, true)) => Ok(Mender::new(flash).test(peb)?.bytes.max(FlashPage::SIZE)),
        _ => store.as_writer(Scheduler::heal),
    }
}

/// Heals for a while. What fails is left to the next mount.
pub(crate) fn heal_before_closing(store: &Store) {
    let mut spent = 0;
    while spent < CLOSING_BYTES {
        match heal_step(store) {
            Ok(cost @ 1..) => spent += cost,
            _ => break,
        }
    }
}
