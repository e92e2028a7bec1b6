// SPDX-License-Identifier: GPL-2.0

//! Inodes against their contents, their names, the orphans and the totals.

use super::{Kind, Problem, Report};
use crate::survey::{find_paths, Blocks, File, Outline};
use ssdfs_core::format::fork::ExtentState;
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::format::BLOCK_SIZE;
use std::ops::Range;

/// What is kept of an inode.
struct InodeSummary {
    ino: Ino,
    kind: FileType,
    links: u32,
    parent: Ino,
    /// Its entries, in [`Names::entries`].
    entries: Range<usize>,
}

/// The inodes of one view, by number, and what their directories lead to.
#[derive(Default)]
pub(super) struct Names {
    inodes: Vec<InodeSummary>,
    entries: Vec<(Ino, FileType)>,
}

fn check_contents(file: &File, report: &mut Report) {
    let (inode, ino) = (&file.inode, Some(file.inode.ino.0));
    let faults = [
        ("entries", file.entries.fault()),
        ("extents", file.mappings.fault()),
        ("extended attributes", file.attributes.fault()),
    ];
    for (what, error) in faults
        .iter()
        .filter_map(|(what, fault)| Some((what, (*fault)?)))
    {
        report.add(Kind::Tree, ino, format_args!("{what} are lost: {error}"));
    }
    if file.mappings.fault().is_none() {
        report.compare(ino, "the block count", inode.blocks, file.count_blocks());
    }
    if inode.is_directory() && file.entries.fault().is_none() {
        report.compare(
            ino,
            "the count of entries",
            inode.size,
            file.entries.items.len() as u64,
        );
    }
    let mut written = file
        .mappings
        .items
        .iter()
        .filter(|it| it.state != ExtentState::Preallocated);
    let is_past_end = written
        .next_back()
        .is_some_and(|it| it.end() > inode.size.div_ceil(BLOCK_SIZE as u64));
    if is_past_end
        || file
            .inline
            .as_ref()
            .is_some_and(|inline| inline.len() as u64 > inode.size)
    {
        report.add(Kind::Data, ino, "there is data past the end of the file");
    }
    if file.inline.is_some()
        && file
            .mappings
            .items
            .first()
            .is_some_and(|first| first.index == 0)
    {
        report.add(
            Kind::Data,
            ino,
            "the first block is both inline and in an extent",
        );
    }
    if inode.kind == FileType::Symlink && (inode.size == 0 || file.count_blocks() != 1) {
        report.add(Kind::Data, ino, "the symbolic link has no target");
    }
}

impl Names {
    pub fn count(&self) -> u64 {
        self.inodes.len() as u64
    }

    /// Checks the next file by itself, and keeps what the others are checked against.
    pub fn add(&mut self, file: &File, report: &mut Report) {
        check_contents(file, report);
        let (inode, first) = (&file.inode, self.entries.len());
        self.entries.extend(
            file.entries
                .items
                .iter()
                .map(|entry| (entry.ino, entry.kind)),
        );
        self.inodes.push(InodeSummary {
            ino: inode.ino,
            kind: inode.kind,
            links: inode.links,
            parent: inode.parent,
            entries: first..self.entries.len(),
        });
    }

    fn find(&self, ino: Ino) -> Option<usize> {
        self.inodes
            .binary_search_by_key(&ino, |inode| inode.ino)
            .ok()
    }

    fn entries_of(&self, inode: &InodeSummary) -> &[(Ino, FileType)] {
        &self.entries[inode.entries.clone()]
    }

    /// The number of names of each inode.
    fn count_names(&self, report: &mut Report) -> Vec<u64> {
        let mut names = vec![0; self.inodes.len()];
        for directory in &self.inodes {
            for (ino, kind) in self.entries_of(directory) {
                let Some(nth) = self.find(*ino) else {
                    report.add(Kind::Name, Some(ino.0), "it has a name, and does not exist");
                    continue;
                };
                names[nth] += 1;
                let inode = &self.inodes[nth];
                if inode.kind != *kind {
                    let message = format!("it is a {:?}, and is named as a {kind:?}", inode.kind);
                    report.add(Kind::Name, Some(ino.0), message);
                } else if *kind == FileType::Directory {
                    report.compare(Some(ino.0), "the parent", inode.parent.0, directory.ino.0);
                }
            }
        }
        names
    }

    fn reachable(&self, root: Option<usize>) -> Vec<bool> {
        let mut is_reached = vec![false; self.inodes.len()];
        let mut pending = Vec::from_iter(root);
        while let Some(nth) = pending.pop() {
            if !std::mem::replace(&mut is_reached[nth], true) {
                let entries = self.entries_of(&self.inodes[nth]);
                pending.extend(entries.iter().filter_map(|(ino, _)| self.find(*ino)));
            }
        }
        is_reached
    }

    /// Checks the inodes against each other.
    pub fn check(&self, outline: &Outline, report: &mut Report) {
        self.check_outline(outline, report);
        let root = self
            .find(Ino::ROOT)
            .filter(|nth| self.inodes[*nth].kind == FileType::Directory);
        match root {
            Some(nth) => report.compare(
                Some(Ino::ROOT.0),
                "the parent",
                self.inodes[nth].parent.0,
                Ino::ROOT.0,
            ),
            None => report.add(Kind::Name, None, "the root directory is lost"),
        }
        let (names, is_reached) = (self.count_names(report), self.reachable(root));
        for ((inode, names), is_reached) in self.inodes.iter().zip(names).zip(is_reached) {
            let ino = Some(inode.ino.0);
            let is_orphan = inode.links == 0 && !is_reached;
            if is_orphan != outline.orphans.items.binary_search(&inode.ino).is_ok() {
                report.add(Kind::Count, ino, "the list of orphans is wrong about it");
            }
            if is_orphan && names == 0 && inode.entries.is_empty() {
                continue;
            }
            if !is_reached {
                report.add(Kind::Name, ino, "no path leads to it");
            } else if inode.kind != FileType::Directory {
                report.compare(ino, "the link count", inode.links.into(), names);
            } else {
                let entries = self.entries_of(inode).iter();
                let below = entries
                    .filter(|(_, kind)| *kind == FileType::Directory)
                    .count();
                report.compare(ino, "the link count", inode.links.into(), 2 + below as u64);
                if names > 1 {
                    report.add(
                        Kind::Name,
                        ino,
                        format_args!("the directory has {names} names"),
                    );
                }
            }
        }
    }

    fn check_outline(&self, outline: &Outline, report: &mut Report) {
        for (keys, error) in &outline.trail.lost {
            let [first, last] = [keys.start(), keys.end()].map(|key| key >> 3);
            let last = if *keys.end() == u64::MAX {
                "the end".into()
            } else {
                last.to_string()
            };
            let message = format!("the records of inodes {first} to {last} are lost: {error}");
            report.add(Kind::Tree, None, message);
        }
        let queued = outline.queue.items.iter();
        let queued = queued.flat_map(|tree| [&tree.mappings.trail, &tree.attributes.trail]);
        let queued = queued.map(|trail| ("a deleted file", trail));
        for (what, trail) in outline.branches().into_iter().chain(queued) {
            if let Some((_, error)) = trail.lost.first() {
                report.add(
                    Kind::Tree,
                    None,
                    format_args!("records of {what} are lost: {error}"),
                );
            }
        }
        for ino in outline
            .orphans
            .items
            .iter()
            .filter(|ino| self.find(**ino).is_none())
        {
            report.add(
                Kind::Count,
                Some(ino.0),
                "it is listed as an orphan, and does not exist",
            );
        }
        let Some(totals) = outline.totals else {
            return report.add(Kind::Count, None, "the volume's totals are missing");
        };
        report.compare(
            None,
            "the count of inodes",
            totals.inodes.get(),
            self.count(),
        );
        let last = self.inodes.last().map_or(Ino::ROOT, |inode| inode.ino);
        if !(last.0 + 1..Ino::END.0).contains(&totals.next_ino.get()) {
            report.compare(
                None,
                "the next inode number",
                totals.next_ino.get(),
                last.0 + 1,
            );
        }
    }
}

/// Finds a path for each inode that has a problem. A clean volume does not pay for this.
pub(super) fn add_paths<'a>(
    blocks: &dyn Blocks,
    seed: u64,
    problems: impl Iterator<Item = &'a mut Problem>,
) {
    let problems = Vec::from_iter(problems);
    let wanted = problems.iter().filter_map(|it| it.inode.map(Ino));
    let paths = find_paths(blocks, seed, &wanted.collect());
    for problem in problems {
        problem.path = problem.inode.and_then(|ino| paths.get(&Ino(ino)).cloned());
    }
}
