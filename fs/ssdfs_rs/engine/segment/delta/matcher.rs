// SPDX-License-Identifier: GPL-2.0

//! Finding the stretches of a block that recent ones have too.
//!
//! An anchor leads to a source. From there it follows that source past small changes, and on into
//! the next block of its file, with no help from the index.

use super::recent::{Entry, Ring, STRIDE, WINDOW};
use crate::engine::format::delta::Stretch;
use crate::engine::format::diff::common_prefix;
use crate::engine::format::wire::ZEROS;
use crate::engine::format::{BlockNo, BLOCK_SIZE};
use crate::engine::Result;
use crate::platform::Vec;
use core::ops::Range;

const WORD: usize = 8;
/// The shortest stretch of zeros or from the same source as the last, and from another.
const MIN_STRETCH: usize = 10;
const MIN_NEW_STRETCH: usize = WINDOW + WORD;
/// Within this many bytes of a change, the source is tried at every small shift, once in each part.
const NEAR: usize = 48;
const NEAR_PART: usize = 16;
const MAX_SHIFT: usize = 32;
/// Until there is a match, anchors are looked up only at the start of each such part of a block.
const SAMPLED_PART: usize = 1024;
/// Few blocks have more stretches.
const USUAL_STRETCHES: usize = 32;

/// The place of the source that matched last, and what to add to an offset for one in that.
#[derive(Clone, Copy)]
pub(super) struct Lead {
    place: usize,
    shift: isize,
}

impl Lead {
    /// The same lead, for the next block.
    pub(super) fn carried(self) -> Self {
        Self {
            shift: self.shift + BLOCK_SIZE as isize,
            ..self
        }
    }
}

fn common_suffix(left: &[u8], right: &[u8]) -> usize {
    let (mut left, mut right, mut len) = (left, right, 0);
    while let Some(((left_rest, left_word), (right_rest, right_word))) = left
        .split_last_chunk::<WORD>()
        .zip(right.split_last_chunk())
    {
        let changes = u64::from_le_bytes(*left_word) ^ u64::from_le_bytes(*right_word);
        if changes != 0 {
            return len + changes.leading_zeros() as usize / 8;
        }
        (left, right, len) = (left_rest, right_rest, len + WORD);
    }
    let bytes = left.iter().rev().zip(right.iter().rev());
    len + bytes.take_while(|(left, right)| left == right).count()
}

/// The first offset at which `bytes` have `word`.
fn find_word(bytes: &[u8], word: &[u8; WORD]) -> Option<usize> {
    let (mut rest, is_it) = (bytes, |it: &[u8]| it.first_chunk() == Some(word));
    // Mostly there is none, and this passes over an offset in two instructions.
    while let Some(part) = rest.first_chunk::<{ 2 * WORD - 1 }>() {
        if (0..WORD).any(|nth| is_it(&part[nth..])) {
            break;
        }
        rest = &rest[WORD..];
    }
    Some(bytes.len() - rest.len() + rest.windows(WORD).position(is_it)?)
}

/// The search in one block. The sources of its stretches are places in the ring.
pub(super) struct Matcher<'a> {
    pub(super) ring: &'a Ring,
    pub(super) block: BlockNo,
    /// Whether it may copy from its own old contents, which amounts to a diff.
    pub(super) may_diff: bool,
    pub(super) user: u32,
    /// The block, less its trailing zeros.
    pub(super) bytes: &'a [u8],
    pub(super) lead: Option<Lead>,
}

impl<'a> Matcher<'a> {
    /// The entry at `place`, if this block may copy from it.
    fn source(&self, place: usize) -> Option<&'a Entry> {
        // This very write would take its place in the batch.
        let is_doomed = |it: &Entry| it.block == self.block && it.version.is_none();
        let is_barred = |it: &Entry| is_doomed(it) || it.block == self.block && !self.may_diff;
        let entry = self.ring.at(place);
        entry.filter(|it| it.user == self.user && it.rent <= it.cost && !is_barred(it))
    }

    /// All that is the same around `at` and `from` of the source at `place`, if that is `least` long.
    fn stretch(&self, at: usize, (place, from): (usize, usize), least: usize) -> Option<Stretch> {
        let (before, after) = self.source(place)?.bytes().split_at_checked(from)?;
        let ahead = common_prefix(after, &self.bytes[at..]);
        let behind = (ahead >= WORD).then(|| common_suffix(before, &self.bytes[..at]))?;
        (behind + ahead >= least).then_some(Stretch {
            at: at - behind,
            len: behind + ahead,
            from: Some((place, from - behind)),
        })
    }

    /// Where the lead says that `at` comes from, and that source's bytes.
    fn expected(&self, at: usize) -> Option<(usize, usize, &'a [u8])> {
        let Lead { place, shift } = self.lead?;
        let (entry, from) = (self.source(place)?, at.checked_add_signed(shift)?);
        let Some(from) = from.checked_sub(BLOCK_SIZE) else {
            return Some((place, from, entry.bytes()));
        };
        let place = self.ring.next(place);
        let next = self
            .source(place)
            .filter(|it| it.block == entry.block.plus(1))?;
        Some((place, from, next.bytes()))
    }

    /// The first stretch of the lead at one of `offsets`, with no change of shift, or of zeros.
    #[inline(never)]
    fn follow<const STEP: usize>(&self, offsets: Range<usize>) -> Option<Stretch> {
        let expected = self.expected(offsets.start);
        for at in offsets.clone().step_by(STEP) {
            let word = self.bytes[at..].first_chunk::<WORD>()?;
            if let Some((place, from, bytes)) = expected {
                let from = from + (at - offsets.start);
                if bytes.get(from..).and_then(<[u8]>::first_chunk) == Some(word) {
                    if let Some(stretch) = self.stretch(at, (place, from), MIN_STRETCH) {
                        return Some(stretch);
                    }
                }
            }
            if let Some(stretch) = (*word == [0; WORD]).then(|| self.zeros(at)).flatten() {
                return Some(stretch);
            }
        }
        None
    }

    fn zeros(&self, at: usize) -> Option<Stretch> {
        let behind = common_suffix(&ZEROS, &self.bytes[..at]);
        let len = behind + common_prefix(&ZEROS, &self.bytes[at..]);
        (len >= MIN_STRETCH).then_some(Stretch {
            at: at - behind,
            len,
            from: None,
        })
    }

    /// The stretch at `at` that the lead has a little before or after where it is expected.
    #[inline(never)]
    fn follow_shifted(&self, at: usize) -> Option<Stretch> {
        let word = self.bytes.get(at..)?.first_chunk::<WORD>()?;
        let (place, from, bytes) = self.expected(at)?;
        let first = from.saturating_sub(MAX_SHIFT);
        let near = bytes.get(first..bytes.len().min(from + MAX_SHIFT + WORD))?;
        self.stretch(at, (place, first + find_word(near, word)?), MIN_STRETCH)
    }

    /// The first stretch that an anchor leads to, from one of `count` offsets from `first` on.
    #[inline(never)]
    fn look_up(&self, mut first: usize, count: usize) -> Option<Stretch> {
        let end = self.bytes.len().min(first + count + WINDOW - 1);
        loop {
            let (nth, origin) = self.ring.look_up(self.bytes.get(first..end)?)?;
            if let Some(stretch) = self.stretch(first + nth, origin, MIN_NEW_STRETCH) {
                return Some(stretch);
            }
            first += nth + 1;
        }
    }

    /// The next stretch that ends after `start`. It may begin before that.
    fn next(&self, start: usize) -> Option<Stretch> {
        let end = self.bytes.len();
        if self.lead.is_none() {
            let mut parts = (start..end).step_by(SAMPLED_PART);
            return parts.find_map(|first| self.look_up(first, STRIDE + WINDOW));
        }
        let part = |at: usize, len: usize| at..end.min(at + len);
        let mut near = part(start, NEAR).step_by(NEAR_PART);
        let found = near.find_map(|at| {
            let same = self.follow::<{ WORD / 2 }>(part(at, NEAR_PART));
            same.or_else(|| self.follow_shifted(at + WORD / 2))
        });
        found.or_else(|| {
            let mut far = (start..end).step_by(STRIDE);
            far.find_map(|at| {
                self.follow::<WINDOW>(part(at, STRIDE))
                    .or_else(|| self.look_up(at, STRIDE))
            })
        })
    }

    /// The stretches, in order. The lead is then the last one's.
    #[inline(never)]
    pub(super) fn run(&mut self) -> Result<Vec<Stretch>> {
        let (mut stretches, mut done) = (Vec::<Stretch>::new(), 0);
        while let Some(mut stretch) = self.next(done) {
            // A long stretch shows that some before it were matches by chance.
            while stretches
                .last()
                .is_some_and(|last| last.at + MIN_STRETCH > stretch.at)
            {
                stretches.pop();
            }
            let overlap = stretches
                .last()
                .map_or(0, |last| last.end().saturating_sub(stretch.at));
            (stretch.at, stretch.len) = (stretch.at + overlap, stretch.len - overlap);
            if let Some((place, from)) = &mut stretch.from {
                *from += overlap;
                let shift = *from as isize - stretch.at as isize;
                self.lead = Some(Lead {
                    place: *place,
                    shift,
                });
            }
            done = stretch.end();
            stretches.reserve(USUAL_STRETCHES.saturating_sub(stretches.len()))?;
            stretches.push(stretch)?;
        }
        Ok(stretches)
    }
}
