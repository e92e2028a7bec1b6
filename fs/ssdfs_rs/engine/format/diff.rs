// SPDX-License-Identifier: GPL-2.0

//! Diffs: a list of edits, each the bytes to skip, a length, and that many new bytes.

use super::wire::{Reader, Writer};
use crate::engine::{Error, Result};
use crate::platform::Vec;

const WORD: usize = 8;
/// An edit costs about this much, so a shorter stretch of unchanged bytes does not end one.
const EDIT_COST: usize = 3;
/// The shortest one that does.
const GAP: usize = EDIT_COST + 1;
/// Unchanged stretches are skipped this many bytes at a time.
const LINE: usize = 8 * WORD;

/// The first word of `bytes`.
#[inline(always)]
fn word(bytes: &[u8]) -> u64 {
    bytes.first_chunk().map_or(0, |it| u64::from_le_bytes(*it))
}

/// The bits that differ, word by word.
fn changes<'a>(old: &'a [u8], new: &'a [u8]) -> impl Iterator<Item = u64> + 'a {
    let words = old.chunks_exact(WORD).zip(new.chunks_exact(WORD));
    words.map(|(old, new)| word(old) ^ word(new))
}

fn lines<'a>(old: &'a [u8], new: &'a [u8]) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    old.chunks_exact(LINE).zip(new.chunks_exact(LINE))
}

#[inline(always)]
fn is_same_line((old, new): &(&[u8], &[u8])) -> bool {
    // In this form it compiles to a load, a comparison and a branch for each word.
    (0..LINE / WORD).all(|nth| word(&old[nth * WORD..]) == word(&new[nth * WORD..]))
}

/// How many bytes at the start are the same.
pub(crate) fn common_prefix(old: &[u8], new: &[u8]) -> usize {
    let mut len = 0;
    for line in lines(old, new) {
        if !is_same_line(&line) {
            break;
        }
        len += LINE;
    }
    for bits in changes(&old[len..], &new[len..]) {
        if bits != 0 {
            return len + bits.trailing_zeros() as usize / 8;
        }
        len += WORD;
    }
    let rest = old[len..].iter().zip(&new[len..]);
    len + rest.take_while(|(old, new)| old == new).count()
}

/// About how many bytes differ, found quickly.
pub fn estimate(old: &[u8], new: &[u8]) -> usize {
    let count = |(old, new)| changes(old, new).filter(|bits| *bits != 0).count();
    let tail = old.len().min(new.len()) / LINE * LINE;
    let mut words = count((&old[tail..], &new[tail..]));
    for line in lines(old, new) {
        if !is_same_line(&line) {
            words += count(line);
        }
    }
    words * WORD
}

/// The length of an edit that starts with a byte which differs.
fn edit_len(old: &[u8], new: &[u8]) -> usize {
    // Four unchanged bytes in a row include one of a word's aligned pairs.
    let has_no_gap = |bits: &u64| (0..4).all(|pair| (bits >> (16 * pair)) as u16 != 0);
    let skipped = changes(old, new).take_while(has_no_gap).count() * WORD;
    // One of the last two bytes that were skipped differs.
    let mut end = skipped.saturating_sub(2);
    let next = |bytes: &[u8]| bytes.first_chunk::<GAP>().map(|it| u32::from_le_bytes(*it));
    while let Some((old, new)) = next(&old[end..]).zip(next(&new[end..])) {
        if old == new {
            return end;
        }
        end += GAP - (old ^ new).leading_zeros() as usize / 8;
    }
    let mut rest = old[end..].iter().zip(&new[end..]);
    end + rest
        .rposition(|(old, new)| old != new)
        .map_or(0, |last| last + 1)
}

/// The diff from `old` to `new`, which are equally long, unless it is longer than `limit`.
pub fn encode(old: &[u8], new: &[u8], limit: usize) -> Result<Option<Vec<u8>>> {
    encode_from(old, new, common_prefix(old, new), limit)
}

/// Like [`encode`], for a caller who knows that their [`common_prefix`] ends at `start`.
pub(crate) fn encode_from(
    old: &[u8],
    new: &[u8],
    mut start: usize,
    limit: usize,
) -> Result<Option<Vec<u8>>> {
    /// Most diffs are shorter, and never have to be moved to grow.
    const USUAL_LEN: usize = 256;
    let mut diff = Vec::with_capacity(USUAL_LEN)?;
    let mut done = 0;
    while start < new.len() {
        let end = start + edit_len(&old[start..], &new[start..]);
        diff.number((start - done) as u64)?;
        diff.counted(&new[start..end])?;
        if diff.len() > limit {
            return Ok(None);
        }
        (done, start) = (end, end + common_prefix(&old[end..], &new[end..]));
    }
    Ok(Some(diff))
}

/// Applies an untrusted diff.
pub fn apply(diff: &[u8], mut block: &mut [u8]) -> Result<()> {
    const OUTSIDE: Error = Error::Corrupt("a diff reaches outside its block");
    let mut reader = Reader(diff);
    while !reader.is_empty() {
        let skip: usize = reader.number()?;
        let bytes = reader.counted()?;
        let rest = block.get_mut(skip..).ok_or(OUTSIDE)?;
        let (edited, rest) = rest.split_at_mut_checked(bytes.len()).ok_or(OUTSIDE)?;
        edited.copy_from_slice(bytes);
        block = rest;
    }
    Ok(())
}
