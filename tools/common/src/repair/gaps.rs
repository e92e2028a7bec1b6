// SPDX-License-Identifier: GPL-2.0

//! Keeping the name of a file that has lost extents.
//!
//! Descriptors say where in the file a block was written, which may not be where it is now. So the
//! file gets blocks that fail where its extents are lost, and a copy in `lost+found` gets that guess.

use super::catalog::Catalog;
use super::plan::{new_file, Plan};
use super::rebuild::next_block;
use crate::survey::File;
use ssdfs_core::format::fork::{ExtentState, Mapping};
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::format::{Extent, BLOCK_SIZE};
use ssdfs_core::{private, Feature};
use std::ops::Range;

/// The holes of `file` in which a lost fork can start, or all if it `has_lost_records`.
fn gaps(file: &File, has_lost_records: bool) -> Vec<Range<u64>> {
    let (mappings, end) = (&file.mappings, file.inode.size.div_ceil(BLOCK_SIZE as u64));
    let first = u64::from(file.inline.is_some());
    let starts = [first]
        .into_iter()
        .chain(mappings.items.iter().map(Mapping::end));
    let ends = mappings
        .items
        .iter()
        .map(|it| it.index.min(end))
        .chain([end]);
    let holes = starts.zip(ends).map(|(start, end)| start..end);
    let is_lost =
        |hole: &Range<u64>| has_lost_records || mappings.trail.has_lost(hole.start..=hole.end - 1);
    holes
        .filter(|hole| !hole.is_empty() && is_lost(hole))
        .collect()
}

impl Plan {
    /// Adds a file with all that salvage has made of `guess`, which shares its blocks.
    fn add_copy(&mut self, guess: File) {
        let ino = Ino(self.next_ino);
        self.next_ino += 1;
        let mut copy = new_file(ino, FileType::Regular, self.now);
        (copy.inode.size, copy.inline) = (guess.inode.size, guess.inline);
        copy.mappings.items = guess.mappings.items;
        if Feature::Encryption.marks(&guess.inode) {
            let attributes = guess.attributes.items.into_iter();
            copy.attributes.items = attributes
                .filter(|it| it.name == private::CONTEXT)
                .collect();
            copy.inode.flags = Feature::Encryption.flag();
        }
        let mappings = &mut copy.mappings.items;
        mappings.retain(|it| it.state != ExtentState::Preallocated);
        self.files.insert(ino, copy);
        self.copies.insert(ino, guess.inode.ino);
    }

    /// Takes each of the `incomplete` files as it was before salvage, and fills its gaps.
    ///
    /// One whose gaps are too long to mark stays damaged.
    pub fn fill_gaps(&mut self, catalog: &Catalog<'_>, incomplete: Vec<File>) {
        let mut fresh = next_block(catalog);
        for mut file in incomplete {
            let ino = file.inode.ino;
            let gaps = gaps(&file, self.may_have_lost(ino));
            let len: u64 = gaps.iter().map(|gap| gap.end - gap.start).sum();
            let fits = Extent { start: fresh, len }.is_valid() && Ino(self.next_ino + 1).is_valid();
            if len > catalog.most_missing() - self.missing.len() as u64 || (len > 0 && !fits) {
                continue;
            }
            let known = file.count_blocks();
            for gap in gaps {
                let len = gap.end - gap.start;
                file.mappings.items.push(Mapping {
                    index: gap.start,
                    extent: Extent { start: fresh, len },
                    state: ExtentState::Written,
                });
                self.missing.extend((0..len).map(|nth| fresh.plus(nth)));
                fresh = fresh.plus(len);
            }
            file.mappings.items.sort_by_key(|mapping| mapping.index);
            self.damaged.remove(&ino);
            self.patched.insert(ino);
            let guess = self.files.insert(ino, file);
            if let Some(guess) = guess.filter(|it| it.count_blocks() > known) {
                self.add_copy(guess);
            }
        }
    }
}
