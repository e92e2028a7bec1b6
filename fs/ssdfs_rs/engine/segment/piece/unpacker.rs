// SPDX-License-Identifier: GPL-2.0

//! Turning pieces into blocks: a base, perhaps compressed or a delta, and then its diffs.

#![cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.

use super::assembler::{unpack_edits, Assembler, Supply};
use crate::engine::error::ensure;
use crate::engine::format::delta::{is_delta, Source};
use crate::engine::format::fragment::Row;
use crate::engine::format::piece::{Address, Class};
use crate::engine::format::sealed::is_sealed;
use crate::engine::format::wire::resize_zeroed;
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
    edits: Vec<u8>,
    assembler: Assembler,
}

impl Unpacker {
    /// Exchanges its memory for runs with `spare`.
    pub(crate) fn swap_run(&mut self, spare: &mut Vec<u8>) {
        core::mem::swap(&mut self.run, spare);
        self.run_address = None;
    }

    /// Unpacks a base and its diffs, whose checked bytes `piece` gives.
    #[cfg(facade)]
    pub fn unpack<'a, 'p: 'a>(
        &'a mut self,
        codecs: &Codecs,
        chain: &'a [Row],
        piece: impl Fn(&Row) -> Result<&'p [u8]>,
    ) -> Result<Unpacked<'a>> {
        unpack_linked(self, codecs, chain, &piece, &|_| {
            Err(crate::engine::offline::NO_SOURCE)
        })
    }

    /// Has the blocks of the compressed `base` in `run`.
    #[inline(always)]
    fn unpack_base(&mut self, supply: &Supply<'_, '_>, base: &Row) -> Result<()> {
        let len = usize::from(base.form.blocks) * BLOCK_SIZE;
        if self.run_address.take() != Some(base.address) || self.run.len() != len {
            let piece = (supply.piece)(base)?;
            if is_sealed(base.form, piece) {
                return Err(Error::NO_KEY);
            }
            if is_delta(base.form, piece) {
                (self.assembler).assemble(supply, (base, piece), &mut self.edits, &mut self.run)?;
            } else {
                resize_zeroed(&mut self.run, len)?;
                (supply.codecs).decompress(base.form.codec, piece, &mut self.run)?;
            }
        }
        self.run_address = Some(base.address);
        Ok(())
    }
}

/// Unpacks a base and its diffs, whose checked bytes `piece` gives. If the base is a delta, `source`
/// gives the rows of its sources.
pub fn unpack_linked<'a, 'p: 'a>(
    unpacker: &'a mut Unpacker,
    codecs: &Codecs,
    chain: &'a [Row],
    piece: &dyn Fn(&Row) -> Result<&'p [u8]>,
    source: &dyn Fn(Source) -> Result<&'p Row>,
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
        unpacker.unpack_base(
            &Supply {
                codecs,
                piece,
                source,
            },
            first,
        )?;
        &unpacker.run[usize::from(first.part) * BLOCK_SIZE..][..BLOCK_SIZE]
    };
    let Some(latest) = diffs.last() else {
        return Ok(Unpacked {
            latest: first,
            base,
            content: base,
        });
    };
    let patched = &mut unpacker.patched;
    patched.clear();
    patched.extend_from_slice(base)?;
    resize_zeroed(patched, BLOCK_SIZE)?;
    for row in diffs {
        let edits = unpack_edits(codecs, row.form.codec, piece(row)?, &mut unpacker.edits)?;
        diff::apply(edits, patched)?;
    }
    Ok(Unpacked {
        latest,
        base,
        content: patched,
    })
}
