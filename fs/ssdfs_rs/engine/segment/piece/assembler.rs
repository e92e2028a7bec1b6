// SPDX-License-Identifier: GPL-2.0

//! Putting the block of a delta together, from its literals and its sources.

use crate::engine::format::delta::{is_delta, Body, Delta, Source};
use crate::engine::format::fragment::Row;
use crate::engine::format::piece::Address;
use crate::engine::format::wire::{resize_zeroed, Reader};
use crate::engine::format::{Codec, BLOCK_SIZE};
use crate::engine::{Error, Result};
use crate::platform::{Codecs, Vec};

/// The most unpacked pieces that are kept, as neighbours have mostly the same sources.
const MAX_KEPT: usize = 8;

/// Where the bytes of pieces come from.
pub(super) struct Supply<'a, 'p> {
    pub(super) codecs: &'a Codecs,
    /// The checked bytes of a row.
    pub(super) piece: &'a dyn Fn(&Row) -> Result<&'p [u8]>,
    pub(super) source: &'a dyn Fn(Source) -> Result<&'p Row>,
}

/// The `bytes` of a diff or of a delta's body, unpacked into `room` if they are packed with `codec`.
pub(super) fn unpack_edits<'a>(
    codecs: &Codecs,
    codec: Codec,
    bytes: &'a [u8],
    room: &'a mut Vec<u8>,
) -> Result<&'a [u8]> {
    if codec == Codec::None {
        return Ok(bytes);
    }
    let mut reader = Reader(bytes);
    let len = reader.below(BLOCK_SIZE as u64 + 1)? as usize;
    resize_zeroed(room, len)?;
    codecs.decompress(codec, reader.0, room)?;
    Ok(room)
}

/// A source's piece, unpacked.
struct Kept {
    address: Address,
    /// Its blocks, or the literals of a delta.
    bytes: Vec<u8>,
    is_delta: bool,
}

impl Kept {
    #[inline(never)]
    fn fill(&mut self, supply: &Supply<'_, '_>, row: &Row) -> Result<()> {
        let piece = (supply.piece)(row)?;
        self.is_delta = is_delta(row.form, piece);
        if self.is_delta {
            return self.fill_with_literals(supply.codecs, row, piece);
        }
        resize_zeroed(&mut self.bytes, usize::from(row.form.blocks) * BLOCK_SIZE)?;
        supply
            .codecs
            .decompress(row.form.codec, piece, &mut self.bytes)
    }

    #[inline(never)]
    fn fill_with_literals(&mut self, codecs: &Codecs, row: &Row, piece: &[u8]) -> Result<()> {
        let Delta { codec, body, .. } = Delta::decode(row.form, piece)?.ok_or(WRONG_KIND)?;
        let body = Body::decode(unpack_edits(codecs, codec, body, &mut self.bytes)?)?;
        self.bytes = Vec::copy_of(body.literals)?;
        Ok(())
    }
}

const WRONG_KIND: Error = Error::Corrupt("a delta's source is not of the kind that it names");

/// Assembles deltas.
#[derive(Default)]
pub(super) struct Assembler {
    /// The one that was used last comes last.
    kept: Vec<Kept>,
}

impl Assembler {
    /// The bytes that the source `row` stores itself, and whether it is a delta.
    #[inline(never)]
    fn bytes_of<'a, 'p: 'a>(
        &'a mut self,
        supply: &Supply<'_, 'p>,
        row: &Row,
    ) -> Result<(&'a [u8], bool)> {
        if row.is_lost() {
            return Err(Error::LOST);
        }
        if row.form.codec == Codec::None {
            return Ok(((supply.piece)(row)?, false));
        }
        let found = self.kept.iter().position(|it| it.address == row.address);
        let spare = found.or((self.kept.len() == MAX_KEPT).then_some(0));
        let mut kept = spare.and_then(|at| self.kept.remove(at)).unwrap_or(Kept {
            address: row.address,
            bytes: Vec::new(),
            is_delta: false,
        });
        if found.is_none() {
            kept.address = row.address;
            kept.fill(supply, row)?;
        }
        self.kept.push(kept)?;
        let Kept {
            bytes, is_delta, ..
        } = &self.kept[self.kept.len() - 1];
        let own = bytes
            .get(usize::from(row.part) * BLOCK_SIZE..)
            .ok_or(WRONG_KIND)?;
        Ok((&own[..own.len().min(BLOCK_SIZE)], *is_delta))
    }

    /// Makes `block` what the delta `row` stands for. `room` is for its body.
    #[inline(never)]
    pub(super) fn assemble(
        &mut self,
        supply: &Supply<'_, '_>,
        (row, piece): (&Row, &[u8]),
        room: &mut Vec<u8>,
        block: &mut Vec<u8>,
    ) -> Result<()> {
        let delta = Delta::decode(row.form, piece)?.ok_or(WRONG_KIND)?;
        let body = Body::decode(unpack_edits(supply.codecs, delta.codec, delta.body, room)?)?;
        block.clear();
        resize_zeroed(block, BLOCK_SIZE)?;
        body.place_literals(delta.sources.len(), block)?;
        for (nth, source) in delta.sources.iter().enumerate() {
            let (bytes, is_delta) = self.bytes_of(supply, (supply.source)(*source)?)?;
            if is_delta != (delta.deltas >> nth & 1 == 1) {
                return Err(WRONG_KIND);
            }
            body.place_copies(nth, bytes, block)?;
        }
        Ok(())
    }
}
