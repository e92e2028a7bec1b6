// SPDX-License-Identifier: GPL-2.0

//! Deltas: pieces that put a block together from bytes which other pieces store.
//!
//! A *source* gives only the bytes that it stores itself: a whole block, or the literals of another
//! delta. So reading a delta never leads on from its sources to theirs.

#![cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.

use super::anchor::Features;
use super::piece::Form;
use super::record::VERSION_END;
use super::wire::{Reader, Writer};
use super::{BlockNo, Codec, BLOCK_SIZE};
use crate::engine::error::ensure;
use crate::engine::{Error, Result};
use crate::platform::Vec;

pub(super) const DELTAS_BIT: u64 = 1 << 3;

/// The feature of a volume that may have deltas.
pub const DELTAS: Features = Features {
    compatible: 0,
    read_only_compatible: 0,
    incompatible: DELTAS_BIT,
};

/// Whether a volume with `features` may have deltas.
pub fn allows_deltas(features: Features) -> bool {
    features.incompatible & DELTAS_BIT != 0
}

/// The most sources of one delta.
pub const MAX_SOURCES: usize = 8;

/// The form of every delta. Its first byte tells it from a zstd frame.
pub const FORM: Form = Form {
    codec: Codec::Zstd,
    ..Form::PLAIN
};

/// The top bits of that byte. Below them are the codec and the number of sources.
const MARK: u8 = 0xc0;

/// One version of a block, from which a delta copies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Source {
    /// The block.
    pub block: BlockNo,
    /// The version of its whole piece.
    pub version: u64,
}

impl Source {
    /// What the first source of a list is stored as a distance from, if nothing is closer.
    pub(crate) const ORIGIN: Self = Self {
        block: BlockNo(0),
        version: 0,
    };

    pub(crate) fn encode(self, previous: Self, out: &mut Vec<u8>) -> Result<()> {
        out.relative(previous.block.0, self.block.0)?;
        out.relative(previous.version, self.version)
    }

    pub(crate) fn decode(reader: &mut Reader<'_>, previous: Self) -> Result<Self> {
        let block = BlockNo(reader.relative(previous.block.0)?);
        let version = reader.relative(previous.version)?;
        let exists = block < BlockNo::END && version < VERSION_END;
        ensure(exists, "a delta's source is out of range").map(|()| Self { block, version })
    }
}

/// Appends `sources`, each as its distance from the one before.
pub(super) fn encode_sources(
    sources: &[Source],
    mut from: Source,
    out: &mut Vec<u8>,
) -> Result<()> {
    let mut sources = sources.iter();
    sources.try_for_each(|source| source.encode(core::mem::replace(&mut from, *source), out))
}

fn decode_sources(reader: &mut Reader<'_>, count: usize) -> Result<Vec<Source>> {
    let (mut sources, mut from) = (Vec::with_capacity(count)?, Source::ORIGIN);
    for _ in 0..count {
        from = Source::decode(reader, from)?;
        sources.push(from)?;
    }
    Ok(sources)
}

/// Whether `piece`, which has `form`, is a delta.
pub(crate) fn is_delta(form: Form, piece: &[u8]) -> bool {
    form == FORM && matches!(piece, [first, _, ..] if first & MARK == MARK)
}

/// The most bytes before the body of a delta that has this many `sources`.
pub(crate) const fn max_front_len(sources: usize) -> usize {
    const MAX_SOURCE_LEN: usize = 9 + 9;
    2 + sources * MAX_SOURCE_LEN
}

/// A delta's piece.
pub struct Delta<'a> {
    /// Its sources, of which it has at least one.
    pub sources: Vec<Source>,
    /// A bit for each of them that is a delta itself.
    pub(crate) deltas: u8,
    /// How `body` is packed. A compressed one starts with its unpacked length.
    pub(crate) codec: Codec,
    pub(crate) body: &'a [u8],
}

impl<'a> Delta<'a> {
    /// The delta in `piece`, if it is one.
    pub fn decode(form: Form, piece: &'a [u8]) -> Result<Option<Self>> {
        let Some((&[first, deltas], rest)) =
            piece.split_first_chunk().filter(|_| is_delta(form, piece))
        else {
            return Ok(None);
        };
        let mut reader = Reader(rest);
        Ok(Some(Self {
            sources: decode_sources(&mut reader, usize::from(first & 7) + 1)?,
            deltas,
            codec: Codec::decode(first >> 3 & 7)?,
            body: reader.0,
        }))
    }

    pub(crate) fn encode(&self) -> Result<Vec<u8>> {
        let mut piece = Vec::with_capacity(max_front_len(self.sources.len()) + self.body.len())?;
        let first = MARK | (self.codec as u8) << 3 | (self.sources.len() - 1) as u8;
        piece.bytes(&[first, self.deltas])?;
        encode_sources(&self.sources, Source::ORIGIN, &mut piece)?;
        piece.bytes(self.body).map(|()| piece)
    }
}

/// Bytes of a block that its delta does not store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stretch {
    /// Where they are in the block.
    pub(crate) at: usize,
    pub(crate) len: usize,
    /// The number of their source and their offset in that, or nothing for zeros.
    pub(crate) from: Option<(usize, usize)>,
}

impl Stretch {
    pub(crate) fn end(&self) -> usize {
        self.at + self.len
    }
}

/// How a step says where its stretch comes from.
const ZEROS: u64 = 0;
const SAME_SHIFT: u64 = 1;
const NEW_SHIFT: u64 = 2;
const NEW_SOURCE: u64 = 3;

/// A delta's body, unpacked: steps, and the bytes between their stretches.
#[derive(Clone, Copy)]
pub(crate) struct Body<'a> {
    steps: &'a [u8],
    pub(crate) literals: &'a [u8],
}

impl<'a> Body<'a> {
    pub(crate) fn decode(body: &'a [u8]) -> Result<Self> {
        let mut reader = Reader(body);
        Ok(Self {
            steps: reader.counted()?,
            literals: reader.0,
        })
    }

    /// The body for `block`, whose trailing zeros are left out. `stretches` are in order.
    pub(crate) fn encode(block: &[u8], stretches: &[Stretch]) -> Result<Vec<u8>> {
        const USUAL_STEP: usize = 6;
        let mut steps = Vec::with_capacity(stretches.len() * USUAL_STEP)?;
        let (mut done, mut covered, mut source, mut shift) = (0, 0, 0, 0_u64);
        for stretch in stretches {
            let (at, len) = (stretch.at as u64, (stretch.len as u64) << 2);
            steps.number(at - done)?;
            let expected = at.wrapping_add(shift);
            match stretch.from.map(|(nth, from)| (nth, from as u64)) {
                None => steps.number(len | ZEROS)?,
                Some(same) if same == (source, expected) => steps.number(len | SAME_SHIFT)?,
                Some((nth, from)) if nth == source => {
                    steps.number(len | NEW_SHIFT)?;
                    steps.relative(expected, from)?;
                }
                Some((nth, from)) => {
                    steps.number(len | NEW_SOURCE)?;
                    steps.number(from * MAX_SOURCES as u64 + nth as u64)?;
                }
            }
            if let Some((nth, from)) = stretch.from {
                (source, shift) = (nth, (from as u64).wrapping_sub(at));
            }
            (done, covered) = (stretch.end() as u64, covered + stretch.len);
        }
        let mut body = Vec::with_capacity(2 + steps.len() + block.len() - covered)?;
        body.counted(&steps)?;
        let mut done = 0;
        for stretch in stretches {
            body.bytes(&block[done..stretch.at])?;
            done = stretch.end();
        }
        body.bytes(&block[done..]).map(|()| body)
    }

    /// Shows `visit` each stretch, which is within a block, as is its origin.
    fn each_stretch(self, mut visit: impl FnMut(Stretch) -> Result<()>) -> Result<()> {
        const END: u64 = BLOCK_SIZE as u64;
        let (mut steps, mut done, mut source, mut shift) = (Reader(self.steps), 0, 0, 0_u64);
        while !steps.is_empty() {
            let at = done + steps.below(END + 1)?;
            let word = steps.below(4 * (END + 1))?;
            let (len, expected) = (word >> 2, at.wrapping_add(shift));
            let from = match word & 3 {
                ZEROS => None,
                SAME_SHIFT => Some(expected),
                NEW_SHIFT => Some(steps.relative(expected)?),
                _ => {
                    let origin: u64 = steps.number()?;
                    source = origin as usize % MAX_SOURCES;
                    Some(origin / MAX_SOURCES as u64)
                }
            };
            done = at + len;
            if done > END || from.is_some_and(|from| from > END - len) {
                return Err(OUTSIDE);
            }
            shift = from.map_or(shift, |from| from.wrapping_sub(at));
            visit(Stretch {
                at: at as usize,
                len: len as usize,
                from: from.map(|from| (source, from as usize)),
            })?;
        }
        Ok(())
    }

    /// Puts the literals into `block`, which is all zeros. The delta has this many `sources`.
    pub(crate) fn place_literals(self, sources: usize, block: &mut [u8]) -> Result<()> {
        let (mut literals, mut done) = (Reader(self.literals), 0);
        self.each_stretch(|stretch| {
            let is_named = stretch.from.is_none_or(|(nth, _)| nth < sources);
            ensure(is_named, "a delta copies from a source that it lacks")?;
            block[done..stretch.at].copy_from_slice(literals.bytes(stretch.at - done)?);
            done = stretch.end();
            Ok(())
        })?;
        let rest = block[done..].get_mut(..literals.0.len()).ok_or(OUTSIDE)?;
        rest.copy_from_slice(literals.0);
        Ok(())
    }

    /// Puts into `block` what comes from source `nth`, which is `bytes` and then zeros.
    pub(crate) fn place_copies(self, nth: usize, bytes: &[u8], block: &mut [u8]) -> Result<()> {
        self.each_stretch(|Stretch { at, len, from }| {
            if let Some((_, from)) = from.filter(|from| from.0 == nth) {
                let copied = &bytes[from.min(bytes.len())..(from + len).min(bytes.len())];
                block[at..][..copied.len()].copy_from_slice(copied);
            }
            Ok(())
        })
    }
}

const OUTSIDE: Error = Error::Corrupt("a delta reaches outside its block");
