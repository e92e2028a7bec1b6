// SPDX-License-Identifier: GPL-2.0

//! Sealed pieces: blocks that were compressed, and then encrypted.
//!
//! One has the form of a zstd piece, and its checksum covers the ciphertext. So all that only moves
//! or verifies pieces needs no key, and need not know.

use super::piece::{Codec, Form, Kind, SEALED_FRONT};
use super::wire::Reader;
use crate::engine::error::ensure;
use crate::engine::Result;

/// The top bits of the first byte, which neither a zstd frame nor a delta has. The codec is below.
const MARK: u8 = 0x80;
const MARK_BITS: u8 = 0xc0;

/// The length of a ciphertext is a multiple of this.
pub(crate) const ALIGNMENT: usize = 16;

/// Whether `piece`, which has `form`, is sealed.
pub(crate) fn is_sealed(form: Form, piece: &[u8]) -> bool {
    let is_marked = piece.first().is_some_and(|first| first & MARK_BITS == MARK);
    (form.kind, form.codec) == (Kind::Whole, Codec::Zstd) && is_marked
}

/// What comes before a ciphertext.
#[derive(Clone, Copy)]
pub(crate) struct Front {
    /// How the plaintext is packed.
    pub(crate) codec: Codec,
    /// The number in the IV of the first 4,096 bytes. It counts up from there.
    pub(crate) number: u64,
}

impl Front {
    pub(crate) const LEN: usize = SEALED_FRONT;

    pub(crate) fn encode(self) -> [u8; Self::LEN] {
        let mut bytes = [MARK | self.codec as u8; Self::LEN];
        bytes[1..].copy_from_slice(&self.number.to_le_bytes());
        bytes
    }

    /// Splits `bytes` into this and the ciphertext.
    pub(crate) fn decode(bytes: &[u8]) -> Result<(Self, &[u8])> {
        let mut reader = Reader(bytes);
        let front = Self {
            codec: Codec::decode(reader.byte()? ^ MARK)?,
            number: u64::from_le_bytes(reader.fixed()?),
        };
        let is_whole = !reader.is_empty() && reader.0.len() % ALIGNMENT == 0;
        ensure(is_whole, "a ciphertext has the wrong length").map(|()| (front, reader.0))
    }
}
