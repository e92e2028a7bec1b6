// SPDX-License-Identifier: GPL-2.0

//! Diffs: a list of edits, each the bytes to skip, a length, and that many new bytes.

use super::wire::{Reader, Writer};
use crate::engine::{Error, Result};
use crate::platform::Vec;

const WORD: usize = 8;
/// An edit costs about this much, so a shorter stretch of unchanged bytes does not end one.
const EDIT_COST: usize = 3;

fn words<'a>(old: &'a [u8], new: &'a [u8]) -> impl Iterator<Item = bool> + 'a {
    let word = |bytes: &[u8]| <[u8; WORD]>::try_from(bytes).ok();
    old.chunks_exact(WORD)
        .zip(new.chunks_exact(WORD))
        .map(move |(old, new)| word(old) == word(new))
}

/// About how many bytes differ, found quickly.
pub fn estimate(old: &[u8], new: &[u8]) -> usize {
    words(old, new).filter(|same| !same).count() * WORD
}

/// The diff from `old` to `new`, which are equally long, unless it is longer than `limit`.
pub fn encode(old: &[u8], new: &[u8], limit: usize) -> Result<Option<Vec<u8>>> {
    let mut diff = Vec::new();
    let mut done = 0;
    loop {
        let aligned = done
            + words(&old[done..], &new[done..])
                .take_while(|same| *same)
                .count()
                * WORD;
        let Some(start) = (aligned..new.len()).find(|at| old[*at] != new[*at]) else {
            return Ok(Some(diff));
        };
        let (mut end, mut at) = (start + 1, start + 1);
        while at < new.len() && at <= end + EDIT_COST {
            if old[at] != new[at] {
                end = at + 1;
            }
            at += 1;
        }
        diff.number((start - done) as u64)?;
        diff.counted(&new[start..end])?;
        if diff.len() > limit {
            return Ok(None);
        }
        done = end;
    }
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
