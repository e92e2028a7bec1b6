// SPDX-License-Identifier: GPL-2.0

//! The updating window, after OFTL: the one clean erase block in which recovery looks for new logs.

use super::mapping::MappingTable;
use super::peb_info::Erasure;
use super::{eraser, Flash};
use crate::engine::format::Peb;
use crate::engine::media::IoError;
use crate::engine::{Error, Result};

/// The most erase blocks that are remembered for having failed once.
const MAX_SUSPECTS: usize = 8;

/// Hands out clean erase blocks, and knows whether recovery would find what is written to them.
#[derive(Default)]
pub(super) struct Window {
    /// The erase block that the last checkpoint or preamble has named as the next to be opened.
    pub(super) next: Option<Peb>,
    /// Recovery cannot follow the logs from the last checkpoint to here, so only another checkpoint
    /// makes them durable.
    pub(super) is_chain_broken: bool,
    /// Erase blocks that have failed a write, and have not been filled since. 0 is none.
    suspects: [u32; MAX_SUSPECTS],
}

impl Window {
    /// Notes that `peb` has failed a write while the device was working, and returns whether it is bad.
    pub(super) fn blame(&mut self, peb: Peb, error: IoError) -> bool {
        let is_bad = error == IoError::WornOut || self.suspects.contains(&peb.0);
        if !is_bad {
            self.suspects.copy_within(1.., 0);
            self.suspects[MAX_SUSPECTS - 1] = peb.0;
        }
        is_bad
    }

    /// Notes that `peb` has taken its logs.
    pub(super) fn acquit(&mut self, peb: Peb) {
        self.suspects = self.suspects.map(|it| if it == peb.0 { 0 } else { it });
    }

    /// Takes the window's erase block, erased, or failing that any other.
    pub(super) fn take_next(&mut self, flash: &Flash) -> Result<Peb> {
        match self.next.take() {
            Some(peb) if eraser::prepare(flash, peb)? => Ok(peb),
            _ => self.take_outside(flash),
        }
    }

    /// Takes an erased PEB from outside the window, or failing that the window's.
    pub(super) fn take_outside(&mut self, flash: &Flash) -> Result<Peb> {
        self.is_chain_broken = true;
        loop {
            let clean = flash.mapping(MappingTable::take_clean);
            // An outage takes a spare for each open head, which is more than a step has made room for.
            if clean.is_none() && eraser::erase_dead(flash)? > 0 {
                continue;
            }
            let peb = clean.or_else(|| self.next.take()).ok_or(Error::NoSpace)?;
            if eraser::prepare(flash, peb)? {
                return Ok(peb);
            }
        }
    }

    /// Takes a much worn PEB, erased, or failing that the window's.
    pub(super) fn take_worn(&mut self, flash: &Flash) -> Result<Peb> {
        match flash.mapping(MappingTable::take_worn) {
            Some(peb) if eraser::prepare(flash, peb)? => {
                self.is_chain_broken = true;
                Ok(peb)
            }
            _ => self.take_next(flash),
        }
    }

    /// Names the next erase block, unless one is named.
    pub(super) fn refill(&mut self, flash: &Flash) {
        self.next = self
            .next
            .or_else(|| flash.mapping(MappingTable::take_clean));
    }

    /// Gives the window's erase block back, if it is `first` or lies after it.
    pub(super) fn give_up_from(&mut self, flash: &Flash, first: Peb) {
        if let Some(peb) = self.next.take_if(|peb| *peb >= first) {
            flash.mapping(|mapping| mapping.release(peb, Erasure::Unknown));
        }
    }
}
