// SPDX-License-Identifier: GPL-2.0

//! Changing a volume below its files.

use super::{piece_range, Budget, Inspector, Transaction};
use crate::engine::counters::Counter;
use crate::engine::flash::LogReader;
use crate::engine::format::fragment::{FragmentKey, Row};
use crate::engine::format::log::Head;
use crate::engine::format::piece::{Address, LOSS_MARKER};
use crate::engine::format::record::{Descriptor, Record};
use crate::engine::namespace::accounts::settle_accounts;
use crate::engine::segment::charges::logged_len;
use crate::engine::segment::writer::{Caller, Scheduler};
use crate::engine::{Error, Result, Volume};

/// Changes a writable volume's b-trees and pieces. Keeping them consistent is up to its user.
#[derive(Clone, Copy)]
pub struct Editor<'a>(pub &'a Volume);

impl Editor<'_> {
    /// Runs `work` as one atomic change. It may be started several times.
    pub fn change<T>(
        self,
        budget: Budget,
        mut work: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.0.store.transact(budget, &mut |txn| {
            let done = work(txn)?;
            settle_accounts(txn).map(|()| done)
        })
    }

    /// Drops all versions that only deleted snapshots had.
    pub fn sweep(self) -> Result<()> {
        while self.0.store.sweep_step()? {}
        Ok(())
    }

    /// Copies a few live pieces whose log is lost to one that describes them.
    pub fn relocate(self, pieces: &[(Descriptor, Address)]) -> Result<()> {
        let store = &self.0.store;
        store.as_writer(|scheduler| {
            make_room(scheduler, pieces.iter().map(|(piece, _)| piece))?;
            // Making room, now or for an earlier call, may have migrated some of them.
            let mut left = Vec::new();
            for (piece, address) in pieces {
                let rows = Inspector(self.0).rows(FragmentKey::leaf(piece.block.segment()))?;
                let is_its = |row: &Row| (row.address, row.version) == (*address, piece.version);
                if rows[piece_range(&rows, piece)].iter().any(is_its) {
                    left.push((*piece, *address));
                }
            }
            let addresses = left
                .iter()
                .map(|(piece, address)| (*address, piece.checksum));
            let fetched = LogReader(&store.parts.flash).plan(addresses)?.fetch()?;
            let copies =
                left.iter().map(
                    |(piece, address)| match fetched.piece(*address, piece.checksum) {
                        // Zeros stand for pages that may read again.
                        Err(Error::Io) => Err(Error::Io),
                        _ => Ok((piece, fetched.unchecked(*address)?)),
                    },
                );
            write_copies(scheduler, &copies.collect::<Result<Vec<_>>>()?)
        })
    }

    /// Writes a few loss markers that the offset table has, whatever their rows point to so far.
    pub fn write_markers(self, markers: &[Descriptor]) -> Result<()> {
        self.0.store.as_writer(|scheduler| {
            make_room(scheduler, markers.iter())?;
            let copies = markers.iter().map(|marker| (marker, &LOSS_MARKER[..]));
            write_copies(scheduler, &Vec::from_iter(copies))
        })
    }
}

fn make_room<'a>(
    scheduler: &mut Scheduler,
    pieces: impl Iterator<Item = &'a Descriptor>,
) -> Result<()> {
    let bytes = pieces.map(|piece| logged_len(piece.len));
    scheduler.make_room(&[(Head::Cold, bytes.sum())], Caller::Committed)
}

/// Writes live pieces as migration does, which points their rows to them.
fn write_copies(scheduler: &mut Scheduler, copies: &[(&Descriptor, &[u8])]) -> Result<()> {
    let steps = &mut scheduler.steps;
    steps.write(&steps.context(Counter::MigrationBytes), &mut |builder| {
        let mut copies = copies.iter();
        copies
            .try_for_each(|(piece, bytes)| builder.push(Head::Cold, &Record::Piece(**piece), bytes))
    })?;
    steps.bound_recovery()
}
