// SPDX-License-Identifier: GPL-2.0

//! Turning pieces into blocks: a base, perhaps compressed, and then its diffs.

#![cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.

use crate::engine::error::ensure;
use crate::engine::format::fragment::Row;
use crate::engine::format::piece::{Address, Class};
use crate::engine::format::wire::{resize_zeroed, Reader};
use crate::engine::format::{diff, Codec, BLOCK_SIZE};
use crate::engine::{Error, Result};
use crate::platform::{Codecs, Vec};

/// One version of a block. Both slices leave out trailing zeros.
pub struct Unpacked<'a> {
    /// The last row of its chain.
    pub latest: &'a Row,
    /// The contents before any diffs.
    pub base: &'a [u8],
    /// The contents.
    pub content: &'a [u8],
}

/// Turns pieces into blocks, and unpacks a run only once for all of its blocks.
#[derive(Default)]
pub struct Unpacker {
    run: Vec<u8>,
    run_address: Option<Address>,
    patched: Vec<u8>,
    unpacked_diff: Vec<u8>,
}

impl Unpacker {
    /// Exchanges its memory for runs with `spare`.
    pub(crate) fn swap_run(&mut self, spare: &mut Vec<u8>) {
        core::mem::swap(&mut self.run, spare);
        self.run_address = None;
    }

    /// Unpacks a base and its diffs, whose checked bytes `piece` gives.
    pub fn unpack<'a, 'p: 'a>(
        &'a mut self,
        codecs: &Codecs,
        chain: &'a [Row],
        piece: impl Fn(&Row) -> Result<&'p [u8]>,
    ) -> Result<Unpacked<'a>> {
        let (first, diffs) = chain.split_first().ok_or(Error::NotFound)?;
        ensure(
            first.form.class != Class::Table,
            "a block is a fragment of the offset table",
        )?;
        if chain.iter().any(Row::is_lost) {
            return Err(Error::LOST);
        }
        let base = if first.form.codec == Codec::None {
            piece(first)?
        } else {
            let len = usize::from(first.form.blocks) * BLOCK_SIZE;
            if self.run_address.take() != Some(first.address) || self.run.len() != len {
                resize_zeroed(&mut self.run, len)?;
                codecs.decompress(first.form.codec, piece(first)?, &mut self.run)?;
            }
            self.run_address = Some(first.address);
            &self.run[usize::from(first.part) * BLOCK_SIZE..][..BLOCK_SIZE]
        };
        let Some(latest) = diffs.last() else {
            return Ok(Unpacked {
                latest: first,
                base,
                content: base,
            });
        };
        self.patched.clear();
        self.patched.extend_from_slice(base)?;
        resize_zeroed(&mut self.patched, BLOCK_SIZE)?;
        for row in diffs {
            let mut edits = piece(row)?;
            if row.form.codec != Codec::None {
                let mut reader = Reader(edits);
                let len = reader.below(BLOCK_SIZE as u64 + 1)? as usize;
                resize_zeroed(&mut self.unpacked_diff, len)?;
                codecs.decompress(row.form.codec, reader.0, &mut self.unpacked_diff)?;
                edits = &self.unpacked_diff;
            }
            diff::apply(edits, &mut self.patched)?;
        }
        Ok(Unpacked {
            latest,
            base,
            content: &self.patched,
        })
    }
}
