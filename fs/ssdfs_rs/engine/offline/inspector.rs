// SPDX-License-Identifier: GPL-2.0

//! Looking at the tables, the logs and the b-trees of an open volume.

use super::{Tie, Transaction, Unpacked, Views};
use crate::engine::counters::BlockCounts;
use crate::engine::flash::mender::Mender;
use crate::engine::flash::LogReader;
use crate::engine::format::checkpoint::{Ledger, PebRecord};
use crate::engine::format::fragment::{FragmentKey, Row};
use crate::engine::format::log::Log;
use crate::engine::format::piece::Address;
use crate::engine::format::record::Descriptor;
use crate::engine::format::snapshot::History;
use crate::engine::format::{BlockNo, Peb, Place, Segment};
use crate::engine::segment::index::strays::strays_of;
use crate::engine::segment::parts::Parts;
use crate::engine::{Device, Result, View, Volume};
use crate::platform;

/// The numbers that stand beside the offset table.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    /// The version of the last transaction.
    pub clock: u64,
    /// The lowest logical block that has never been allocated.
    pub next_block: BlockNo,
    /// The space in use.
    pub ledger: Ledger,
    /// The live volume's blocks, if they have been counted.
    pub blocks: Option<BlockCounts>,
    /// The segment from which a deleted snapshot's versions are still to be dropped.
    pub sweep: Option<Segment>,
}

/// One entry of the PEB mapping table.
#[derive(Clone, Copy, Debug)]
pub struct PebDetail {
    /// What checkpoints store.
    pub record: PebRecord,
    /// Whether it holds logs, and takes no more.
    pub is_sealed: bool,
    /// The pages from its start that have their parity.
    pub protected: u32,
    /// If it is the source of a migration pair, the destination.
    pub migrates_to: Option<Peb>,
}

/// Reads a volume's structures. Each answer is a copy, and right as long as nothing is committed.
#[derive(Clone, Copy)]
pub struct Inspector<'a>(pub &'a Volume);

impl<'a> Inspector<'a> {
    fn parts(self) -> &'a Parts {
        &self.0.store.parts
    }

    /// The device.
    pub fn device(self) -> &'a dyn Device {
        self.parts().flash.media.device()
    }

    /// The seed of the hashes of names.
    pub fn seed(self) -> u64 {
        self.parts().flash.seed()
    }

    /// The numbers that stand beside the offset table.
    pub fn summary(self) -> Summary {
        let next_block = BlockNo(self.parts().staging.lock_shared().next_block);
        let state = self.parts().index.lock_shared();
        Summary {
            clock: state.clock,
            next_block,
            ledger: state.ledger,
            blocks: state.blocks,
            sweep: state.sweep,
        }
    }

    /// The snapshots, deleted ones too, and what each view sees.
    pub fn history(self) -> Result<(History, Views)> {
        let state = self.parts().index.lock_shared();
        let history = History {
            snapshots: platform::Vec::copy_of(&state.history.snapshots)?,
            ..state.history
        };
        Views::of(&history).map(|views| (history, views))
    }

    /// The rows of a fragment of the offset table.
    pub fn rows(self, key: FragmentKey) -> Result<Vec<Row>> {
        self.parts()
            .index
            .read(|state| Ok(state.table.rows(key)?.to_vec()))
    }

    /// The ties of the rows of `segment`.
    pub fn ties(self, segment: Segment) -> Result<Vec<Tie>> {
        self.parts()
            .index
            .read(|state| Ok(state.table.leaf(segment)?.1.to_vec()))
    }

    /// The slots of an index fragment below which there may be rows, a bit each.
    pub fn children(self, key: FragmentKey) -> Result<u128> {
        self.parts().index.read(|state| state.table.children(key))
    }

    /// The first segment from `from` on that may have rows.
    pub fn next_segment(self, from: Segment) -> Result<Option<Segment>> {
        self.parts()
            .index
            .read(|state| state.table.next_segment(from))
    }

    /// The descriptors that the table alone gives for the pieces of `segment` that are `wanted`.
    pub fn describe(
        self,
        segment: Segment,
        wanted: &dyn Fn(&Row) -> bool,
    ) -> Result<Vec<(Descriptor, Address)>> {
        // No fragment that leads to the segment starts after it, so none is described.
        let after = Segment(segment.0 + 1);
        self.parts()
            .index
            .read(|state| Ok(strays_of(state, segment, after, wanted)?.to_vec()))
    }

    /// One erase block of the volume.
    pub fn peb(self, peb: Peb) -> PebDetail {
        self.parts().flash.mapping(|mapping| PebDetail {
            record: mapping.get(peb).record,
            is_sealed: mapping.get(peb).is_sealed(),
            protected: mapping.get(peb).protected,
            migrates_to: mapping.destination_of(peb),
        })
    }

    /// Every erase block.
    pub fn pebs(self) -> impl Iterator<Item = (Peb, PebDetail)> + 'a {
        (0..self.parts().flash.geometry().pebs).map(move |peb| (Peb(peb), self.peb(Peb(peb))))
    }

    /// The erase block that holds `place`.
    pub fn resolve(self, place: Place) -> Result<Peb> {
        self.parts().flash.mapping(|mapping| mapping.resolve(place))
    }

    /// The intact logs of an erase block. The caller stops at the first error.
    pub fn logs(self, peb: Peb) -> impl Iterator<Item = Result<Log>> + 'a {
        let flash = &self.parts().flash;
        let (mender, mut walker) = (Mender::new(flash), LogReader(flash).walk(peb));
        core::iter::from_fn(move || mender.seek_log(&mut walker).transpose())
    }

    /// Reads the pieces of `rows` together, and says of each whether it has its checksum.
    pub fn verify(self, rows: &[Row]) -> Result<Vec<Result<()>>> {
        self.verify_with(rows, &|_, _| Ok(()))
    }

    /// Like [`Inspector::verify`], and has `judge` look at those that do.
    pub fn verify_with(
        self,
        rows: &[Row],
        judge: &dyn Fn(&Row, &[u8]) -> Result<()>,
    ) -> Result<Vec<Result<()>>> {
        let fetched = self.parts().index.plan(rows.iter())?.fetch()?;
        Ok(rows
            .iter()
            .map(|row| judge(row, fetched.piece(row.address, row.checksum)?))
            .collect())
    }

    /// Reads blocks as the offset table has them, each with its position in `blocks`.
    pub fn read_stored(
        self,
        view: View,
        blocks: &[BlockNo],
        sink: &mut dyn FnMut(usize, Unpacked<'_>) -> Result<()>,
    ) -> Result<()> {
        self.0.store.reader().read_stored(view, blocks, sink)
    }

    /// Runs `work` on the b-trees of `view`. It may be started several times.
    pub fn inspect<T>(
        self,
        view: View,
        work: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.0.inspect(view, work)
    }
}
