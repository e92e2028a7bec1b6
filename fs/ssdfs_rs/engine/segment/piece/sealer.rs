// SPDX-License-Identifier: GPL-2.0

//! Encrypting pieces once they are packed, and the reverse.

use super::Packed;
use crate::engine::error::ensure;
use crate::engine::format::piece::Form;
use crate::engine::format::sealed::{is_sealed, Front, ALIGNMENT};
use crate::engine::format::wire::resize_zeroed;
use crate::engine::format::{Codec, BLOCK_SIZE};
use crate::engine::segment::Staged;
use crate::engine::{Cipher, Error, Result};
use crate::platform::{random_u64, Codecs, Vec};

/// The most that sealing adds to a piece.
pub(crate) const SEAL_BYTES: usize = Front::LEN + ALIGNMENT;

/// What fills a plaintext up to its alignment.
#[derive(Clone, Copy, PartialEq)]
enum Padding {
    /// Zeros, as the rest of a block has anyway.
    Zeros,
    /// From 1 to 16 bytes that each say how many they are.
    Counted,
}

impl Padding {
    fn of_piece(codec: Codec) -> Self {
        match codec {
            Codec::None => Self::Zeros,
            _ => Self::Counted,
        }
    }
}

fn encrypt(cipher: &dyn Cipher, codec: Codec, plain: &[u8], padding: Padding) -> Result<Vec<u8>> {
    // Old versions linger on flash, and with one IV they would show where they are alike.
    let number = random_u64();
    let len = (plain.len() + usize::from(padding == Padding::Counted)).next_multiple_of(ALIGNMENT);
    let mut bytes = Vec::with_capacity(Front::LEN + len)?;
    bytes.extend_from_slice(&Front { codec, number }.encode())?;
    bytes.extend_from_slice(plain)?;
    let filler = match padding {
        Padding::Zeros => 0,
        Padding::Counted => (len - plain.len()) as u8,
    };
    bytes.resize(Front::LEN + len, filler)?;
    for (nth, unit) in (0..).zip(bytes[Front::LEN..].chunks_mut(BLOCK_SIZE)) {
        cipher.encrypt(number.wrapping_add(nth), unit)?;
    }
    Ok(bytes)
}

fn decrypt(cipher: &dyn Cipher, number: u64, text: &[u8], padding: Padding) -> Result<Vec<u8>> {
    let mut plain = Vec::copy_of(text)?;
    for (nth, unit) in (0..).zip(plain.chunks_mut(BLOCK_SIZE)) {
        cipher.decrypt(number.wrapping_add(nth), unit)?;
    }
    if padding == Padding::Counted {
        let count = plain.last().map_or(0, |last| usize::from(*last));
        ensure((1..=ALIGNMENT).contains(&count), "data does not decrypt")?;
        plain.truncate(text.len() - count);
    }
    Ok(plain)
}

/// Replaces the pieces of `staged`, which have all been packed, with sealed ones.
pub(crate) fn seal(cipher: &dyn Cipher, mut staged: &mut [Staged]) -> Result<()> {
    while let Some(first) = staged.first() {
        let packed = first.packed.as_ref();
        let packed = packed.ok_or(Error::Invalid("a block was not packed"))?;
        let Form { codec, blocks, .. } = packed.form;
        let form = Form {
            codec: Codec::Zstd,
            ..packed.form
        };
        let bytes = encrypt(cipher, codec, packed.bytes(), Padding::of_piece(codec))?;
        let (sealed, run) = (Packed::of(form, bytes)?, staged.split_at_mut(blocks.into()));
        for (part, write) in (0..).zip(run.0) {
            (write.packed, write.sealed_part) = (Some(sealed.clone()), Some(part));
            // The cache outlives the key.
            write.may_grow = false;
        }
        staged = run.1;
    }
    Ok(())
}

/// The blocks of the sealed `piece`.
#[inline(never)]
pub(crate) fn unseal(
    cipher: &dyn Cipher,
    codecs: &Codecs,
    form: Form,
    piece: &[u8],
) -> Result<Vec<u8>> {
    ensure(is_sealed(form, piece), "an encrypted file has plaintext")?;
    let (Front { codec, number }, text) = Front::decode(piece)?;
    let mut plain = decrypt(cipher, number, text, Padding::of_piece(codec))?;
    let (mut blocks, len) = (Vec::new(), usize::from(form.blocks) * BLOCK_SIZE);
    if codec == Codec::None {
        return resize_zeroed(&mut plain, len).map(|()| plain);
    }
    resize_zeroed(&mut blocks, len)?;
    codecs.decompress(codec, &plain, &mut blocks)?;
    Ok(blocks)
}

/// Encrypts the value of an attribute.
pub(crate) fn seal_value(cipher: &dyn Cipher, value: &[u8]) -> Result<Vec<u8>> {
    encrypt(cipher, Codec::None, value, Padding::Counted)
}

/// The reverse.
pub(crate) fn unseal_value(cipher: &dyn Cipher, sealed: &[u8]) -> Result<Vec<u8>> {
    let (front, text) = Front::decode(sealed)?;
    decrypt(cipher, front.number, text, Padding::Counted)
}
