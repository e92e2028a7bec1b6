// SPDX-License-Identifier: GPL-2.0

//! Making erase blocks clean, and retiring those that cannot be.

use super::Flash;
use crate::engine::counters::Counter;
use crate::engine::format::checkpoint::PebState;
use crate::engine::format::Peb;
use crate::engine::media::IoError;
use crate::engine::Result;
use core::ops::Range;

/// The most erase blocks that are erased together.
const PEBS_AT_ONCE: usize = 32;

/// Takes `peb` out of use for good, as a request to it has failed with `error`.
pub(super) fn retire(flash: &Flash, peb: Peb, error: IoError) -> Result<()> {
    if error == IoError::Gone {
        return Err(error.into());
    }
    let media = &flash.media;
    media.report(format_args!(
        "PEB {} cannot be written ({error}); it is retired",
        peb.0
    ));
    flash.mapping(|mapping| mapping.retire(peb));
    Ok(())
}

/// Erases `peb`, and returns whether it can be used. One that is worn out is retired.
fn erase(flash: &Flash, peb: Peb) -> Result<bool> {
    match flash.media.erase(peb, 1) {
        Ok(()) => Ok(true),
        Err(error @ IoError::WornOut) => retire(flash, peb, error).map(|()| false),
        Err(error) => Err(error.into()),
    }
}

/// Readies a clean PEB for its use, and returns whether it can be used.
pub(super) fn prepare(flash: &Flash, peb: Peb) -> Result<bool> {
    let is_usable = !flash.mapping(|mapping| mapping.needs_erase(peb)) || erase(flash, peb)?;
    flash.count(Counter::Erases, is_usable.into());
    Ok(is_usable)
}

/// Erases a batch of dead erase blocks, and returns how many.
#[inline(never)]
pub(super) fn erase_dead(flash: &Flash) -> Result<u32> {
    let mut batch = [Peb(0); PEBS_AT_ONCE];
    let dead = flash.mapping(|mapping| mapping.take_dead(&mut batch));
    for run in dead.chunk_by(|left, right| left.0 + 1 == right.0) {
        let is_discarded = flash.media.device().discards();
        let are_erased = flash.media.erase(run[0], run.len()).is_ok();
        for peb in run {
            if are_erased || erase(flash, *peb)? {
                flash.mapping(|mapping| mapping.release(*peb, is_discarded));
            }
        }
    }
    Ok(dead.len() as u32)
}

/// Erases the clean erase blocks among `pebs` that may hold old data, and counts those.
pub(super) fn trim(flash: &Flash, pebs: Range<u32>) -> Result<u32> {
    let mut trimmed = 0;
    for peb in (pebs.start..pebs.end.min(flash.geometry().pebs)).map(Peb) {
        let is_wanted = flash.mapping(|mapping| {
            mapping.get(peb).record.state == PebState::Clean && mapping.needs_erase(peb)
        });
        match is_wanted.then(|| flash.media.erase(peb, 1)) {
            // One that is worn out is retired when its turn comes.
            None | Some(Err(IoError::WornOut)) => continue,
            Some(erased) => erased?,
        }
        flash.mapping(|mapping| mapping.mark_erased(peb));
        trimmed += 1;
    }
    Ok(trimmed)
}
