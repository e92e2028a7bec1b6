// SPDX-License-Identifier: GPL-2.0

//! What fsck, repair, `dump` and the tests need of the inside of a volume. Hosts only.
//!
//! An [`Inspector`] looks, an [`Editor`] changes what no file operation would, and [`rebuild`] makes
//! a volume out of what a repair has found.

mod capacity;
mod editor;
mod inspector;
mod newer;
mod rebuild;
mod requests;
mod rows;
mod spare;

pub use capacity::{capacity, mapping_memory};
pub use editor::Editor;
pub use inspector::{Inspector, PebDetail, Summary};
pub use newer::peek_anchor;
pub use rebuild::{last_checkpoint, rebuild, sound_checkpoint, Checkpoint};
pub use requests::{ended_write, reads_in_turn};
pub use rows::{by_block, count_ledger, count_ties, pieces, rows_of, tombstone};
pub use spare::spare_anchor;

pub use super::btree::{check_child, check_keys, check_root, Tree};
pub use super::error::ensure;
pub use super::flash::anchors::{find_anchor, read_anchor};
pub use super::flash::checkpoints::{pebs_per_copy, read_record};
pub use super::flash::foreign::{identify, Contents};
pub use super::flash::parity::{rebuild_pages, rebuild_piece, ReadStripe};
pub use super::flash::walk::{ReadPages, Walker};
pub use super::format::delta::{
    allows_deltas, Delta, Source, DELTAS, FORM as DELTA_FORM, MAX_SOURCES,
};
pub use super::format::detour::{return_home, without_detour};
pub use super::format::naming::Naming;
pub use super::format::quota::QUOTA_TREE;
pub use super::format::tie::{
    apply_fragment, encode_fragment, slot_ties, Bond, Tie, TieRecord, TieRecords,
};
pub use super::namespace::dictionary::spell_name;
pub use super::namespace::extents::{count_blocks as count_mapped, forks, put_fork};
pub use super::namespace::slots::{find_slot, Slot};
pub use super::namespace::{decode_project, Inodes, Receiver};
pub use super::segment::charges::{piece_charge, BLOCK_RESERVE, ROW_CHARGE};
pub use super::segment::index::counting::count_blocks;
pub use super::segment::index::ties::{
    is_pinned, kept, loose_links, source_row, sources_of, NO_SOURCE,
};
pub use super::segment::index::versions::{
    piece_range, run_range, slot_range, slot_rows, Chain, Lineage, Views,
};
pub use super::segment::piece::unpacker::{unpack_linked, Unpacked, Unpacker};
pub use super::segment::{Budget, Transaction};
