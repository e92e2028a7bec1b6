// SPDX-License-Identifier: GPL-2.0

//! Pieces: packing blocks, by compression or as diffs, and unpacking them.

mod assembler;
pub(super) mod noise;
mod packed;
pub(super) mod packer;
pub(crate) mod sealer;
pub(crate) mod unpacker;

pub(crate) use packed::Packed;
