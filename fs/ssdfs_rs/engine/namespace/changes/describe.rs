// SPDX-License-Identifier: GPL-2.0

//! Answering questions about the changes between two views. It keeps no state, so whoever asks puts a
//! stream together, on a host or through an ioctl.

use super::super::Volume;
use super::inodes;
use super::pair::{Pair, Side};
use crate::engine::format::inode::Ino;
use crate::engine::format::stored_enum;
use crate::engine::{Change, Result, View};
use crate::platform::{relax, Vec};

/// An answer ends once it is this long, or has taken this many steps.
const ENOUGH_BYTES: usize = 128 << 10;
const ENOUGH_STEPS: usize = 256;

stored_enum! {
    /// Which changes are wanted.
    Topic {
        /// The inodes that are new, changed in any way, or gone.
        Inodes = 0,
        /// The names that one directory has lost.
        Unlinks = 1,
        /// One inode's extended attributes.
        Xattrs = 2,
        /// One file's blocks.
        Blocks = 3,
        /// The names that one directory has gained.
        Links = 4,
    }
}

/// What is asked.
#[derive(Clone, Copy, Debug)]
pub struct Question {
    /// The view to start from. Without one, all is new.
    pub old: Option<View>,
    /// The view to arrive at. The live volume's is exact only while that is synced and at rest.
    pub new: View,
    /// Which changes.
    pub topic: Topic,
    /// Of which inode, unless it asks for the inodes.
    pub ino: Ino,
    /// 0, or what the last answer gave.
    pub position: u64,
}

impl Question {
    /// No answer is longer.
    pub const MAX_ANSWER: usize = 2 << 20;
}

#[inline(never)]
fn step(pair: &Pair<'_>, topic: Topic, from: u64, out: &mut Vec<u8>) -> Result<Option<u64>> {
    let sink = &mut |change: Change<'_>| change.encode(pair.new.inode.ino, out);
    match topic {
        Topic::Inodes => Ok(None),
        Topic::Unlinks => pair.new_entries(from, &mut |it| sink(Change::Unlink(&it.name))),
        Topic::Links => pair.new_entries(from, &mut |it| sink(Change::Link(&it.name, it.ino))),
        Topic::Xattrs => pair.xattrs(from, sink),
        Topic::Blocks => {
            let step = pair.step(from)?;
            pair.describe(&step, sink).map(|()| step.next())
        }
    }
}

#[inline(never)]
fn find_sides(
    volume: &Volume,
    views: [Option<View>; 2],
    ino: Ino,
    sides: &mut [Option<Side>; 2],
) -> Result<()> {
    for (side, view) in sides.iter_mut().zip(views) {
        *side = view.map_or(Ok(None), |view| Side::find(volume, view, ino))?;
    }
    Ok(())
}

impl Volume {
    /// Puts encoded changes in `answer`, maybe none, and returns the position to go on from, if any.
    pub fn describe(&self, question: &Question, answer: &mut Vec<u8>) -> Result<Option<u64>> {
        answer.clear();
        let views = (question.old, question.new);
        match question.topic {
            Topic::Inodes => inodes::describe(self, views, question.position, answer),
            _ => self.describe_inode(question, answer),
        }
    }

    #[inline(never)]
    fn describe_inode(&self, question: &Question, answer: &mut Vec<u8>) -> Result<Option<u64>> {
        let Question {
            old,
            new,
            topic,
            ino,
            position,
        } = *question;
        let mut sides = [None, None];
        // The names that are lost are those that going back would gain.
        let views = match topic {
            Topic::Unlinks => [Some(new), old],
            _ => [old, Some(new)],
        };
        find_sides(self, views, ino, &mut sides)?;
        let [old, Some(new)] = &sides else {
            return Ok(None);
        };
        let (pair, mut next) = (Pair::new(self, old.as_ref(), new), Some(position));
        for _ in 0..ENOUGH_STEPS {
            let Some(from) = next.filter(|_| answer.len() < ENOUGH_BYTES) else {
                break;
            };
            next = step(&pair, topic, from, answer)?;
            relax();
        }
        Ok(next)
    }
}
