// SPDX-License-Identifier: GPL-2.0

//! Making erase blocks clean, and retiring those that cannot be.
//!
//! A device that can overwrite needs no erase. Its discards are made later, and keep no writer waiting.

use super::peb_info::Erasure;
use super::Flash;
use crate::engine::counters::Counter;
use crate::engine::error::pause;
use crate::engine::format::health::Fault;
use crate::engine::format::Peb;
use crate::engine::media::IoError;
use crate::engine::Result;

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
    flash.record(Fault::Retired, peb.0.into());
    Ok(())
}

/// Erases `peb`, and returns whether it can be used. One that is worn out is retired.
fn erase(flash: &Flash, peb: Peb) -> Result<bool> {
    match flash.media.insist(&mut || flash.media.erase(peb, 1)) {
        Ok(()) => Ok(true),
        Err(error @ IoError::WornOut) => retire(flash, peb, error).map(|()| false),
        Err(error) => Err(error.into()),
    }
}

/// Waits for any discard of the promised `peb`, and returns its state then.
fn await_erasure(flash: &Flash, peb: Peb) -> Erasure {
    loop {
        match flash.mapping(|mapping| mapping.get(peb).erasure) {
            Erasure::UnderWay => pause(),
            erasure => return erasure,
        }
    }
}

/// Promises a clean PEB to someone who writes it without logs. The device has to allow overwrites.
pub(crate) fn borrow(flash: &Flash) -> Option<Peb> {
    let peb = flash.mapping(|mapping| mapping.take_clean())?;
    await_erasure(flash, peb);
    Some(peb)
}

/// Makes a PEB that was borrowed clean again.
pub(crate) fn give_back(flash: &Flash, peb: Peb) {
    let erasure = match flash.media.device().discards() {
        true => Erasure::Owed,
        false => Erasure::Unknown,
    };
    flash.mapping(|mapping| mapping.release(peb, erasure));
}

/// Readies a promised PEB for its use, and returns whether it can be used. On an error it is no
/// longer promised.
pub(super) fn prepare(flash: &Flash, peb: Peb) -> Result<bool> {
    let is_ready =
        await_erasure(flash, peb) == Erasure::Done || flash.media.device().can_overwrite();
    let give_back = |_: &_| flash.mapping(|mapping| mapping.release(peb, Erasure::Unknown));
    let is_usable = is_ready || erase(flash, peb).inspect_err(give_back)?;
    flash.count(Counter::Erases, is_usable.into());
    Ok(is_usable)
}

/// Makes a batch of dead erase blocks clean, whose grace is over, and returns how many.
#[inline(never)]
pub(super) fn erase_dead(flash: &Flash) -> Result<u32> {
    let (device, mut batch) = (flash.media.device(), [Peb(0); PEBS_AT_ONCE]);
    let dead = flash.mapping(|mapping| mapping.dead().take(&mut batch));
    let mut outcome = Ok(dead.len() as u32);
    for run in dead.chunk_by(|left, right| left.0 + 1 == right.0) {
        let erasure = match (device.discards(), device.can_overwrite()) {
            (false, _) => Erasure::Unknown,
            (true, true) => Erasure::Owed,
            (true, false) => Erasure::Done,
        };
        let is_done = device.can_overwrite() || flash.media.erase(run[0], run.len()).is_ok();
        for peb in run {
            let erasure = match outcome.and_then(|_| Ok(is_done || erase(flash, *peb)?)) {
                Ok(true) => erasure,
                Ok(false) => continue,
                Err(error) => {
                    outcome = Err(error);
                    Erasure::Unknown
                }
            };
            flash.mapping(|mapping| mapping.release(*peb, erasure));
        }
    }
    outcome
}

/// Discards up to `most` clean erase blocks from `first` on, as far as they may hold old data, and
/// returns how many. It needs no right to write, but asks `may_write` once they are its own.
pub(crate) fn discard(
    flash: &Flash,
    first: Peb,
    most: u32,
    may_write: &dyn Fn() -> bool,
) -> Result<u32> {
    let pebs = flash.mapping(|mapping| mapping.discards().begin(first, most));
    let erased = (!pebs.is_empty() && may_write()).then(|| flash.media.erase(first, pebs.len()));
    let erasure = if erased == Some(Ok(())) {
        Erasure::Done
    } else {
        Erasure::Unknown
    };
    flash.mapping(|mapping| mapping.end_discard(pebs.clone(), erasure));
    match erased {
        // One that is worn out is retired when its turn comes.
        None | Some(Err(IoError::WornOut)) => Ok(0),
        Some(erased) => Ok(erased.map(|()| pebs.len() as u32)?),
    }
}

/// Discards the next erase block that is owed it, with up to `most` less one of its neighbours.
/// Returns whether there was any.
pub(crate) fn discard_owed(flash: &Flash, most: u32, may_write: &dyn Fn() -> bool) -> Result<bool> {
    let is_wanted = flash.media.device().discards();
    match is_wanted
        .then(|| flash.mapping(|mapping| mapping.discards().next_owed(most)))
        .flatten()
    {
        Some((first, count)) => discard(flash, first, count, may_write).map(|_| true),
        None => Ok(false),
    }
}

/// Waits until no discard is under way.
pub(crate) fn await_discards(flash: &Flash) {
    while flash.mapping(|mapping| *mapping.discards().under_way > 0) {
        pause();
    }
}
