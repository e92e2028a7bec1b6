// SPDX-License-Identifier: GPL-2.0

//! Variable-length numbers: seven bits a byte, low bits first, the top bit set on all but the last.

use super::PAGE_SIZE;
use crate::engine::error::ensure;
use crate::engine::{Error, Result};
use crate::platform::Vec;
use zerocopy::FromBytes;

const TRUNCATED: Error = Error::Corrupt("a structure is cut short");
const OUT_OF_RANGE: &str = "a number is out of range";

/// Decodes from the front of untrusted bytes.
#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// Whether everything has been read.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The next `len` bytes.
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        let (bytes, rest) = self.0.split_at_checked(len).ok_or(TRUNCATED)?;
        self.0 = rest;
        Ok(bytes)
    }

    /// Bytes that follow their length.
    pub fn counted(&mut self) -> Result<&'a [u8]> {
        let len = self.number()?;
        self.bytes(len)
    }

    /// A fixed structure.
    pub fn fixed<T: FromBytes>(&mut self) -> Result<T> {
        T::read_from_bytes(self.bytes(size_of::<T>())?).or(Err(TRUNCATED))
    }

    /// One byte.
    pub fn byte(&mut self) -> Result<u8> {
        Ok(self.bytes(1)?[0])
    }

    /// Four bytes, for numbers whose bits are all in use.
    pub fn word(&mut self) -> Result<u32> {
        self.fixed().map(u32::from_le_bytes)
    }

    /// A variable-length number that fits `T`.
    pub fn number<T: TryFrom<u64>>(&mut self) -> Result<T> {
        let mut value = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return T::try_from(value).or(Err(Error::Corrupt(OUT_OF_RANGE)));
            }
        }
        Err(Error::Corrupt(OUT_OF_RANGE))
    }

    /// A variable-length number that is less than `limit`.
    pub fn below(&mut self, limit: u64) -> Result<u64> {
        self.field(limit, OUT_OF_RANGE)
    }

    /// Like [`Reader::below`], with a `complaint` that names the field.
    pub(super) fn field(&mut self, limit: u64, complaint: &'static str) -> Result<u64> {
        let value = self.number()?;
        ensure(value < limit, complaint).map(|()| value)
    }

    /// A number that is stored as its signed distance from `base`.
    pub fn relative(&mut self, base: u64) -> Result<u64> {
        let folded: u64 = self.number()?;
        Ok(base.wrapping_add((folded >> 1) ^ (folded & 1).wrapping_neg()))
    }
}

/// Encodes what [`Reader`] decodes.
pub trait Writer {
    /// Appends bytes as they are.
    fn bytes(&mut self, bytes: &[u8]) -> Result<()>;

    /// Appends bytes after their length.
    fn counted(&mut self, bytes: &[u8]) -> Result<()> {
        self.number(bytes.len() as u64)?;
        self.bytes(bytes)
    }

    /// Appends one byte.
    fn byte(&mut self, byte: u8) -> Result<()> {
        self.bytes(&[byte])
    }

    /// Appends four bytes.
    fn word(&mut self, word: u32) -> Result<()> {
        self.bytes(&word.to_le_bytes())
    }

    /// Appends a variable-length number.
    fn number(&mut self, value: impl Into<u64>) -> Result<()> {
        let mut value = value.into();
        while value >= 0x80 {
            self.byte(value as u8 | 0x80)?;
            value >>= 7;
        }
        self.byte(value as u8)
    }

    /// Appends the signed distance from `base` to `value`, with the sign in the lowest bit.
    fn relative(&mut self, base: u64, value: u64) -> Result<()> {
        let distance = value.wrapping_sub(base) as i64;
        self.number(((distance << 1) ^ (distance >> 63)) as u64)
    }
}

impl Writer for Vec<u8> {
    fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.extend_from_slice(bytes)
    }

    fn byte(&mut self, byte: u8) -> Result<()> {
        self.push(byte)
    }
}

/// `bit` if `condition` holds, and otherwise no bits.
pub fn flag(condition: bool, bit: u8) -> u8 {
    u8::from(condition) * bit
}

/// A page of zeros.
pub static ZEROS: [u8; PAGE_SIZE] = [0; PAGE_SIZE];

/// Truncates `bytes`, or pads it with zeros. The kernel's `resize` would store them one at a time.
pub fn resize_zeroed(bytes: &mut Vec<u8>, len: usize) -> Result<()> {
    bytes.truncate(len);
    bytes.reserve(len - bytes.len())?;
    while bytes.len() < len {
        bytes.extend_from_slice(&ZEROS[..PAGE_SIZE.min(len - bytes.len())])?;
    }
    Ok(())
}
