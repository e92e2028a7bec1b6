// SPDX-License-Identifier: GPL-2.0

//! What rows and pieces are charged, in bytes on flash.

#![cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.

use crate::engine::format::fragment::Row;
use crate::engine::format::piece::{Class, Form, Kind};
use crate::engine::format::BLOCK_SIZE;

/// What a row of the offset table is charged.
pub const ROW_CHARGE: u64 = 16;
/// What a piece is charged beyond its bytes: its descriptor, and its share of headers and padding.
pub(crate) const PIECE_OVERHEAD: u64 = 24;
/// What a block that does not compress is charged.
pub(crate) const BLOCK_CHARGE: u64 = BLOCK_SIZE as u64 + PIECE_OVERHEAD + ROW_CHARGE;
/// What an extent takes in a node that is half full.
const EXTENT_CHARGE: u64 = 64;
/// The most that writing one block adds, with an extent for it.
pub const BLOCK_RESERVE: u64 = BLOCK_CHARGE + EXTENT_CHARGE;

/// About what a piece of `len` bytes adds to a log.
pub(crate) fn logged_len(len: impl Into<u64>) -> u64 {
    len.into() + PIECE_OVERHEAD
}

/// What the piece of `row` is charged.
pub fn piece_charge(row: &Row) -> u64 {
    charge(row.form, row.address.len.into())
}

/// What a piece of `len` bytes and its rows will be charged.
pub(crate) fn new_piece_charge(form: Form, len: usize) -> u64 {
    charge(form, len as u64) + u64::from(form.blocks) * ROW_CHARGE
}

fn charge(form: Form, len: u64) -> u64 {
    let in_full = form.kind == Kind::Whole && form.class != Class::Data;
    let most = u64::from(form.blocks) * BLOCK_SIZE as u64;
    // The few bytes by which a sealed piece can be longer come out of the overhead.
    logged_len(if in_full { most } else { len.min(most) })
}
