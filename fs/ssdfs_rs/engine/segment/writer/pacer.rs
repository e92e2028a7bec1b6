// SPDX-License-Identifier: GPL-2.0

//! How much migration a writer owes for what it writes.

/// A victim's cost is in this fraction of a byte copied for each byte freed.
pub(super) const COST_UNIT: u64 = 16;
/// Even a cheap victim is charged as if half a byte had to be copied for each that it frees, so
/// that a shortage of them is worked off.
const MIN_COST: u64 = COST_UNIT / 2;
/// With one clean erase block lacking, a writer copies just what frees its own bytes. Each further
/// one adds a quarter, up to twice that.
const QUARTERS: u64 = 4;
const MAX_QUARTERS: u64 = 2 * QUARTERS;
/// Levelling copies one byte for this many that are written.
const LEVELLING_SHARE: u64 = 2;

/// The bytes that writers owe in copying.
#[derive(Default)]
pub(super) struct Pacer {
    debt: u64,
}

impl Pacer {
    /// Charges for `bytes` that are written while `shortage` clean erase blocks are lacking.
    pub(super) fn charge(&mut self, bytes: u64, shortage: u32, cost: u64, is_levelling: bool) {
        let quarters = (QUARTERS - 1 + u64::from(shortage)).min(MAX_QUARTERS);
        self.debt = match shortage {
            0 if is_levelling => self.debt + bytes / LEVELLING_SHARE,
            0 => 0,
            _ => self.debt + bytes * cost.max(MIN_COST) * quarters / (COST_UNIT * QUARTERS),
        };
    }

    pub(super) fn owes(&self, bytes: u64) -> bool {
        self.debt >= bytes
    }

    /// Takes off what a step has copied. One that could do nothing cancels the debt.
    pub(super) fn pay(&mut self, copied: u64) {
        self.debt = match copied {
            0 => 0,
            _ => self.debt.saturating_sub(copied),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn debt(shortage: u32, cost: u64) -> u64 {
        let mut pacer = Pacer::default();
        pacer.charge(1024, shortage, cost, false);
        pacer.debt
    }

    #[test]
    fn a_writer_owes_what_frees_its_own_bytes_and_at_most_twice_that() {
        let three_for_one = 3 * COST_UNIT;
        let debts = [0, 1, 3, 5, 100].map(|shortage| debt(shortage, three_for_one));
        assert_eq!(debts, [0, 3072, 4608, 6144, 6144]);
        assert_eq!(debt(1, 0), 512);
    }
}
