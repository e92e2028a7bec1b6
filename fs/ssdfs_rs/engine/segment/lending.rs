// SPDX-License-Identifier: GPL-2.0

//! Lending clean erase blocks to a swap file.
//!
//! The kernel writes them in place, so swapping needs neither memory nor the collector. A loan is
//! recorded only in memory: to the device they are clean all along, and after a cut they are again.

use super::writer::{Caller, Scheduler};
use super::Store;
use crate::engine::flash::eraser;
use crate::engine::format::log::Head;
use crate::engine::format::Peb;
use crate::engine::sort::sort_by_key;
use crate::engine::{Error, Result};
use crate::platform::{check_not_killed, relax, Vec};
use core::ops::Range;

/// Erase blocks that the volume leaves alone until they are given back.
pub struct Loan {
    /// Each with the bytes of the device that can be used of it.
    pebs: Vec<(Peb, Range<u64>)>,
    /// What the accountant has counted for it: erase blocks, and bytes.
    counted: (u32, u64),
}

impl Loan {
    /// Its bytes on the device, in ascending order.
    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        self.pebs.iter().map(|(_, bytes)| bytes.clone())
    }
}

/// Fails if the device is one that has nothing to lend.
pub(crate) fn check_device(store: &Store) -> Result<()> {
    let can_overwrite = store.parts.flash.media.device().can_overwrite();
    (can_overwrite.then_some(())).ok_or(Error::Invalid("a zoned device is never written in place"))
}

/// Lends at least `bytes`, in whole pages of `page_size`, to a file that holds `promised` bytes
/// which it will not write.
pub(crate) fn lend(store: &Store, bytes: u64, promised: u64, page_size: u64) -> Result<Loan> {
    let (parts, geometry) = (&*store.parts, store.parts.flash.geometry());
    check_device(store)?;
    let usable = geometry.peb_size - u64::from(geometry.shift % page_size != 0) * page_size;
    let wanted = u32::try_from(bytes.div_ceil(usable)).or(Err(Error::NoSpace))?;
    let pebs = Vec::with_capacity(wanted.min(geometry.pebs) as usize)?;
    let extra = parts.space.begin_loan(&geometry, wanted, promised)?;
    let mut loan = Loan {
        pebs,
        counted: (wanted, extra),
    };
    while loan.pebs.len() < wanted as usize {
        let mut borrow = |scheduler: &mut Scheduler| {
            scheduler.make_room(&[(Head::Hot, 2 * geometry.peb_size)], Caller::Killable)?;
            let floor = parts.space.limits().commit_floor();
            let spare = (scheduler.steps.constructor.clean_pebs()).saturating_sub(floor);
            let count = spare.min(wanted - loan.pebs.len() as u32);
            for peb in (0..count).filter_map(|_| eraser::borrow(&parts.flash)) {
                let start = geometry.offset(peb).next_multiple_of(page_size);
                loan.pebs.push((peb, start..start + usable))?;
            }
            Ok(count)
        };
        match check_not_killed().and_then(|()| store.as_writer(&mut borrow)) {
            Ok(1..) => relax(),
            failed => {
                take_back(store, loan);
                return Err(failed.err().unwrap_or(Error::NoSpace));
            }
        }
    }
    sort_by_key(&mut loan.pebs, |(peb, _)| *peb);
    Ok(loan)
}

/// Makes the erase blocks of `loan` the volume's again.
pub(crate) fn take_back(store: &Store, loan: Loan) {
    let _writer = store.lock_writer();
    for (peb, _) in loan.pebs {
        eraser::give_back(&store.parts.flash, peb);
    }
    store.parts.space.end_loan(loan.counted.0, loan.counted.1);
}
