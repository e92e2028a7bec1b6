// SPDX-License-Identifier: GPL-2.0

//! Bytes to store, of the kinds that the engine treats differently.

use crate::{pick, up_to};
use fastrand::Rng;
use ssdfs_core::format::BLOCK_SIZE;
use std::fmt;
use std::rc::Rc;

/// A block of zeros.
pub static ZEROS: [u8; BLOCK_SIZE] = [0; BLOCK_SIZE];

/// The contents of one block. It prints as a checksum.
#[derive(Clone, PartialEq, Eq)]
pub struct Data(pub Rc<[u8; BLOCK_SIZE]>);

impl Data {
    /// `bytes`, padded with zeros.
    pub fn padded(bytes: &[u8]) -> Self {
        let mut block = ZEROS;
        block[..bytes.len()].copy_from_slice(bytes);
        Self(Rc::new(block))
    }

    /// Whether this is `bytes`, padded with zeros.
    pub fn is(&self, bytes: &[u8]) -> bool {
        let (front, back) = self.0.split_at(bytes.len());
        front == bytes && is_zeros(back)
    }
}

impl fmt::Debug for Data {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{:08x}", ssdfs_core::platform::crc32c(0, &self.0[..]))
    }
}

/// A name or a value. It prints as its start and its length.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(pub Rc<[u8]>);

impl<T: AsRef<[u8]> + ?Sized> From<&T> for Bytes {
    fn from(bytes: &T) -> Self {
        Self(bytes.as_ref().into())
    }
}

impl std::ops::Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 12;
        write!(f, "\"{}\"", self[..self.len().min(SHOWN)].escape_ascii())?;
        if self.len() > SHOWN {
            write!(f, "..{}", self.len())?;
        }
        Ok(())
    }
}

/// Whether at most a block of `bytes` is all zeros.
pub fn is_zeros(bytes: &[u8]) -> bool {
    bytes == &ZEROS[..bytes.len()]
}

/// What a write does to the bytes that were there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Texture {
    /// Replaces them with bytes that do not compress.
    Noise,
    /// Replaces them with bytes that compress about as source code does.
    Text,
    /// Replaces them with a little noise, and then zeros.
    Sparse,
    /// Replaces them with zeros.
    Zeros,
    /// Replaces them with one byte, which compresses 200 to 1.
    Repeated,
    /// Changes a few of them.
    Edit,
    /// Leaves them as they are.
    Same,
}

impl Texture {
    /// One of them, the common ones more often.
    pub fn random(rng: &mut Rng) -> Self {
        use Texture::*;
        pick(
            rng,
            &[
                Noise, Noise, Noise, Text, Text, Text, Edit, Edit, Edit, Sparse, Zeros, Same,
            ],
        )
    }

    /// Changes `bytes`.
    pub fn paint(self, rng: &mut Rng, bytes: &mut [u8]) {
        const WORDS: &[u8] =
            b"struct page *folio = erase_block(log, segment); return 0;\n\t/* the ";
        let len = bytes.len();
        match self {
            Self::Noise => rng.fill(bytes),
            Self::Text => {
                for phrase in bytes.chunks_mut(16) {
                    phrase.copy_from_slice(&WORDS[rng.usize(..WORDS.len() - 16)..][..phrase.len()]);
                }
            }
            Self::Sparse => {
                let (front, back) = bytes.split_at_mut(up_to(rng, len as u64) as usize);
                rng.fill(front);
                back.fill(0);
            }
            Self::Zeros => bytes.fill(0),
            Self::Repeated => bytes.fill(0xff),
            Self::Edit => {
                for _ in 0..rng.u8(1..4) {
                    let start = rng.usize(..=len);
                    let end = len.min(start + 1 + up_to(rng, 400) as usize);
                    rng.fill(&mut bytes[start..end]);
                }
            }
            Self::Same => {}
        }
    }

    /// `len` bytes, painted over zeros.
    pub fn bytes(self, rng: &mut Rng, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.paint(rng, &mut bytes);
        bytes
    }
}
