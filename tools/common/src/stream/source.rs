// SPDX-License-Identifier: GPL-2.0

//! Where changes come from: an open volume, or a mounted one.

use anyhow::{Context, Result};
use ssdfs_core::format::inode::{Ino, Inode};
use ssdfs_core::format::wire::Reader;
use ssdfs_core::{platform, Change, Question, Topic, View, Volume};

/// What answers the engine's questions.
pub trait Source {
    /// Gives `sink` the answer, and returns the position to go on from, if any.
    fn ask(
        &self,
        question: &Question,
        sink: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<Option<u64>>;
}

impl Source for Volume {
    fn ask(
        &self,
        question: &Question,
        sink: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<Option<u64>> {
        let mut answer = platform::Vec::new();
        let next = self.describe(question, &mut answer)?;
        sink(&answer).map(|()| next)
    }
}

/// Two views of a source.
#[derive(Clone, Copy)]
pub(super) struct Comparison<'a> {
    pub(super) source: &'a dyn Source,
    pub(super) old: Option<View>,
    pub(super) new: View,
}

impl Comparison<'_> {
    /// Gives `sink` all records of `topic`, some at a time.
    pub(super) fn records(
        self,
        topic: Topic,
        ino: Ino,
        sink: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let (Self { source, old, new }, mut next) = (self, Some(0));
        while let Some(position) = next {
            let asked = source.ask(
                &Question {
                    old,
                    new,
                    topic,
                    ino,
                    position,
                },
                sink,
            );
            next = match topic {
                Topic::Inodes => asked?,
                _ => asked.with_context(|| format!("inode {}", ino.0))?,
            };
        }
        Ok(())
    }

    pub(super) fn changes(
        self,
        topic: Topic,
        ino: Ino,
        visit: &mut dyn FnMut(Ino, Change<'_>),
    ) -> Result<()> {
        self.records(topic, ino, &mut |records| {
            let mut reader = Reader(records);
            while !reader.is_empty() {
                let (ino, change) = Change::decode(&mut reader)?;
                visit(ino, change);
            }
            Ok(())
        })
    }

    /// The inodes that differ, in order, each as it is now unless it is gone.
    pub(super) fn inodes(self) -> Result<Vec<(Ino, Option<Inode>)>> {
        let mut inodes = Vec::new();
        self.changes(Topic::Inodes, Ino::ROOT, &mut |ino, change| match change {
            Change::Inode(inode) => inodes.push((ino, Some(inode))),
            _ => inodes.push((ino, None)),
        })?;
        Ok(inodes)
    }
}
