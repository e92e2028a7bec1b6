// SPDX-License-Identifier: GPL-2.0

//! Grouping on writing, after SFS: new data that is likely to last stays apart from the rest.
//!
//! It is for devices that keep the heads apart. Any other mixes them again, and then has more to copy.

use super::committer::Piece;
use super::placement::Groups;
use crate::engine::flash::SegmentConstructor;
use crate::engine::format::log::{Head, HEADS};
use crate::engine::format::piece::Class;
use crate::engine::format::record::Descriptor;
use crate::engine::segment::charges::logged_len;
use crate::engine::segment::heat::Heat;
use crate::engine::segment::parts::Parts;
use crate::engine::Result;
use crate::platform::Vec;

/// A group gets a log of its own from this fraction of a batch on. Less would mostly add padding.
const GROUPS_PER_BATCH: u64 = 12;
const MIN_GROUP_BYTES: u64 = 32 << 10;

fn bytes(piece: &Descriptor) -> u64 {
    logged_len(piece.len)
}

/// The heat that the file of each piece has. A block's own past predicts too little to pay for a log.
#[inline(never)]
fn heats_of(parts: &Parts, pieces: &[Piece]) -> Result<Vec<Heat>> {
    let mut heats = Vec::with_capacity(pieces.len())?;
    let batches = parts.staging.lock_shared();
    for (_, piece, _) in pieces {
        let is_data = piece.form.class != Class::Node && !piece.form.is_diff();
        let staged = batches.staged(piece.block).filter(|_| is_data);
        heats.push(staged.map_or(Heat::Head(Head::Hot), |it| it.heat))?;
    }
    Ok(heats)
}

/// The hotness of what has lately been written.
#[derive(Default)]
pub(super) struct Grouping(Groups);

impl Grouping {
    /// Moves lasting `pieces` off the hot head, and opens at most `spare` erase blocks for them.
    ///
    /// Returns whether it has moved any. After an error it has not.
    #[inline(never)]
    pub(super) fn place(
        &mut self,
        parts: &Parts,
        constructor: &SegmentConstructor,
        pieces: &mut [Piece],
        mut spare: u32,
    ) -> Result<bool> {
        let limits = parts.space.limits();
        let least = (limits.batch_bytes / GROUPS_PER_BATCH).max(MIN_GROUP_BYTES);
        if pieces.iter().map(|it| bytes(&it.1)).sum::<u64>() < least {
            return Ok(false);
        }
        let heats = heats_of(parts, pieces)?;
        self.0.observe(heats.iter().filter_map(|it| it.coldness()));

        // More groups than these two programmed more pages.
        let cold = self.0.far_colder();
        let head_for = |heat: &Heat| match *heat {
            Heat::Head(head) => constructor.serving(head),
            Heat::Coldness(it) if usize::from(it) >= cold => constructor.serving(Head::Warm),
            Heat::Coldness(_) => Head::Hot,
        };
        let mut sizes = [0; HEADS];
        for ((_, piece, _), heat) in pieces.iter().zip(heats.iter()) {
            sizes[head_for(heat) as usize] += bytes(piece);
        }
        let mut is_taken = [false; HEADS];
        for head in Head::ALL.iter().filter(|head| **head != Head::Hot) {
            let size = sizes[*head as usize];
            // The commit's frees may follow.
            let opened = limits.pebs_for(size + MIN_GROUP_BYTES, constructor.room(*head));
            if size >= least && opened <= spare {
                (spare, is_taken[*head as usize]) = (spare - opened, true);
            }
        }
        for ((head, ..), wanted) in pieces.iter_mut().zip(heats.iter().map(head_for)) {
            if is_taken[wanted as usize] {
                *head = wanted;
            }
        }
        Ok(is_taken.contains(&true))
    }
}
