// SPDX-License-Identifier: GPL-2.0

//! The rows of one segment, apart from any volume: making them, and counting what they hold.

use super::{piece_charge, slot_rows, Lineage, Tie, ROW_CHARGE};
use crate::engine::format::checkpoint::Ledger;
use crate::engine::format::fragment::Row;
use crate::engine::format::piece::{Address, Class, Form, Kind};
use crate::engine::format::record::Descriptor;
use crate::engine::segment::index::ties::tie_charge;
use std::collections::HashSet;

/// The rows of each block.
pub fn by_block(rows: &[Row]) -> impl Iterator<Item = &[Row]> {
    rows.chunk_by(|left, right| left.slot == right.slot)
}

/// One row for each piece.
pub fn pieces(rows: &[Row]) -> impl Iterator<Item = &Row> {
    let mut runs = HashSet::new();
    rows.iter()
        .filter(move |row| row.has_piece() && (row.form.blocks == 1 || runs.insert(row.address)))
}

/// A row for each block of `piece`, which is at `address`.
pub fn rows_of(piece: Descriptor, address: Address) -> impl Iterator<Item = Row> {
    (0..piece.form.blocks).map(move |part| Row {
        version: piece.version,
        address,
        checksum: piece.checksum,
        form: piece.form,
        slot: piece.block.slot() + part,
        part,
        ..Row::FIRST
    })
}

/// A row that says that the block in `slot` is free from `version` on.
pub fn tombstone(slot: u8, version: u64) -> Row {
    let form = Form {
        kind: Kind::Tombstone,
        ..Form::PLAIN
    };
    Row {
        version,
        form,
        slot,
        address: Address::default(),
        ..Row::FIRST
    }
}

/// Adds `rows` to `ledger`. `live` is the live volume, whose own versions start at `live_first`.
///
/// A volume keeps its ledger up change by change and never counts it so, which makes this a check.
pub fn count_ledger(live: &Lineage, live_first: u64, rows: &[Row], ledger: &mut Ledger) {
    ledger.bytes += rows.len() as u64 * ROW_CHARGE + pieces(rows).map(piece_charge).sum::<u64>();
    let bases = by_block(rows).filter_map(|rows| live.chain(rows).ok()?.rows(rows).next());
    for base in bases.filter(|base| base.form.class == Class::Node) {
        ledger.nodes += 1;
        ledger.frozen_nodes += u64::from(base.version < live_first);
    }
}

/// Adds the `ties` of `rows` to `ledger`.
pub fn count_ties(rows: &[Row], ties: &[Tie], ledger: &mut Ledger) {
    let slots = ties.chunk_by(|left, right| left.slot == right.slot);
    ledger.bytes += slots
        .map(|own| tie_charge(own, slot_rows(rows, own[0].slot)))
        .sum::<u64>();
}
