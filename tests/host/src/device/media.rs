// SPDX-License-Identifier: GPL-2.0

//! What the flash holds. It is sparse, and a copy shares its pages.

use super::Shape;
use fastrand::Rng;
use ssdfs_core::format::{Geometry, Peb, PAGE_SIZE};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

pub(super) type Page = Arc<[u8; PAGE_SIZE]>;

/// The pages that a card programs, and can ruin, at once.
pub const NAND_PAGES: usize = 4;
const SECTOR_SIZE: usize = 512;

#[derive(Clone, Default)]
struct EraseBlock {
    /// An absent page reads as zeros.
    pages: Vec<Option<Page>>,
    /// The page after the last that was programmed since the erase.
    written: usize,
    /// Whether it has been erased, and not finished since.
    is_open: bool,
    /// After a card has lied, the engine can take any page from here to `written` for the next.
    doubtful_from: Option<usize>,
    /// The pages that cannot be read until they are written or erased.
    unreadable: BTreeSet<usize>,
}

/// What an erase block reads as after a discard.
#[derive(Clone, Copy)]
pub(super) enum Leftovers {
    Zeros,
    Old,
    /// Old pages, some of them in other places, among zeros and noise.
    Scrambled(u64),
}

/// A request to one erase block.
#[derive(Clone)]
pub(super) enum Change {
    Write(usize, Vec<Page>),
    /// A write that failed, and the seed of the part that landed.
    Torn(usize, Vec<Page>, u64),
    Erase(Leftovers),
    Finish,
    /// The next write goes to this page. Like `Skip` it only serves the rules, so no cut loses it.
    Seek(usize),
    /// The pages before this one count as written, though they may not be.
    Skip(usize),
}

impl Change {
    /// The pages of a write.
    pub(super) fn pages(&self) -> Option<Range<usize>> {
        match self {
            Self::Write(first, pages) | Self::Torn(first, pages, _) => {
                Some(*first..first + pages.len())
            }
            _ => None,
        }
    }
}

/// The contents of a device that has no power.
#[derive(Clone)]
pub struct Image {
    pub(super) shape: Shape,
    pub(super) geometry: Geometry,
    blocks: BTreeMap<Peb, Arc<EraseBlock>>,
}

fn noise(rng: &mut Rng) -> Page {
    let mut page = [0; PAGE_SIZE];
    rng.fill(&mut page);
    Arc::new(page)
}

impl EraseBlock {
    fn program(&mut self, at: usize, page: Page) {
        if self.pages.len() <= at {
            self.pages.resize(at + 1, None);
        }
        self.pages[at] = Some(page);
        self.written = self.written.max(at + 1);
        self.unreadable.remove(&at);
    }

    fn page(&self, at: usize) -> [u8; PAGE_SIZE] {
        self.pages
            .get(at)
            .and_then(Option::as_deref)
            .copied()
            .unwrap_or([0; PAGE_SIZE])
    }

    fn scramble(&mut self, rng: &mut Rng) {
        let noise = noise(rng);
        for at in 0..self.pages.len() {
            self.pages[at] = match rng.u8(..6) {
                0 => None,
                1 => Some(noise.clone()),
                2 => self.pages[rng.usize(..self.pages.len())].clone(),
                _ => continue,
            };
        }
    }
}

impl Image {
    /// A device of zeros, none of which counts as erased.
    pub fn blank(shape: Shape) -> Self {
        Self {
            shape,
            geometry: shape.geometry(),
            blocks: BTreeMap::new(),
        }
    }

    /// The size and the erase blocks.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// The erase block that holds byte `offset`, and the page within it.
    pub fn locate(&self, offset: u64) -> (Peb, usize) {
        let peb = Peb(((offset + self.geometry.shift) / self.geometry.stride) as u32);
        (
            peb,
            (offset - self.geometry.span(peb).0) as usize / PAGE_SIZE,
        )
    }

    /// Fills whole pages from `offset`.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) {
        for (nth, room) in buffer.chunks_mut(PAGE_SIZE).enumerate() {
            let (peb, at) = self.locate(offset + (nth * PAGE_SIZE) as u64);
            match self
                .blocks
                .get(&peb)
                .and_then(|block| block.pages.get(at)?.as_deref())
            {
                Some(page) => room.copy_from_slice(page),
                None => room.fill(0),
            }
        }
    }

    /// Flips the bits of `mask` in the byte at `offset`.
    pub fn flip(&mut self, offset: u64, mask: u8) {
        let (peb, at) = self.locate(offset);
        let block = self.block(peb);
        let (mut page, written) = (block.page(at), block.written);
        page[offset as usize % PAGE_SIZE] ^= mask;
        block.program(at, Arc::new(page));
        block.written = written;
    }

    /// Replaces all that `peb` holds with noise.
    pub fn destroy(&mut self, peb: Peb, rng: &mut Rng) {
        self.block(peb).pages.fill(Some(noise(rng)));
    }

    /// Those of `pages` that `peb` has.
    fn within(&self, peb: Peb, pages: Range<usize>) -> Range<usize> {
        let bytes = self.geometry.peb_size.min(self.geometry.span(peb).1);
        pages.start..pages.end.min(bytes as usize / PAGE_SIZE)
    }

    /// Replaces `pages` of `peb` with noise.
    pub fn ruin_pages(&mut self, peb: Peb, pages: Range<usize>, rng: &mut Rng) {
        let (pages, block) = (self.within(peb, pages), self.block(peb));
        let written = block.written;
        pages.for_each(|at| block.program(at, noise(rng)));
        block.written = written;
    }

    /// Makes `pages` of `peb` unreadable until they are written or erased.
    pub fn hide_pages(&mut self, peb: Peb, pages: Range<usize>) {
        let pages = self.within(peb, pages);
        self.block(peb).unreadable.extend(pages);
    }

    /// Whether all pages from `offset` can be read.
    pub(super) fn is_readable(&self, offset: u64, pages: usize) -> bool {
        let [(first, start), (last, end)] =
            [0, pages - 1].map(|nth| self.locate(offset + (nth * PAGE_SIZE) as u64));
        let is_read = |at| ((first, start)..=(last, end)).contains(&at);
        let mut blocks = self.blocks.range(first..=last);
        blocks.all(|(peb, it)| !it.unreadable.iter().any(|page| is_read((*peb, *page))))
    }

    /// Lets the next write to `peb` start anywhere from `page` to its write pointer.
    pub(super) fn doubt_pointer(&mut self, peb: Peb, page: usize) {
        let from = &mut self.block(peb).doubtful_from;
        *from = Some(from.map_or(page, |from| from.min(page)));
    }

    /// Whether `page` may be the next of `peb`, for all that the engine can know.
    pub(super) fn may_be_next(&self, peb: Peb, page: usize) -> bool {
        let block = self.blocks.get(&peb).filter(|it| it.is_open);
        block
            .is_some_and(|it| (it.doubtful_from.unwrap_or(it.written)..=it.written).contains(&page))
    }

    fn block(&mut self, peb: Peb) -> &mut EraseBlock {
        Arc::make_mut(self.blocks.entry(peb).or_default())
    }

    /// The page at which `peb` takes its next write, if it takes one.
    pub(super) fn write_pointer(&self, peb: Peb) -> Option<usize> {
        self.blocks
            .get(&peb)
            .filter(|block| block.is_open)
            .map(|block| block.written)
    }

    /// The page after the last that `peb` has taken.
    pub(super) fn written(&self, peb: Peb) -> usize {
        self.blocks.get(&peb).map_or(0, |block| block.written)
    }

    /// The erase blocks that are partly written and not finished.
    pub(super) fn active(&self) -> impl Iterator<Item = Peb> + '_ {
        let partly = 1..self.geometry.peb_pages() as usize;
        let blocks = self.blocks.iter();
        blocks
            .filter(move |(_, it)| it.is_open && partly.contains(&it.written))
            .map(|(peb, _)| *peb)
    }

    pub(super) fn apply(&mut self, peb: Peb, change: &Change) {
        let block = self.block(peb);
        match change {
            Change::Write(first, pages) => {
                block.doubtful_from = None;
                for (at, page) in (*first..).zip(pages) {
                    block.program(at, page.clone());
                }
            }
            Change::Torn(first, pages, seed) => {
                let write = Change::Write(*first, pages.clone());
                self.tear(peb, &write, &mut Rng::with_seed(*seed));
            }
            Change::Seek(page) => {
                (block.written, block.is_open, block.doubtful_from) = (*page, true, None);
            }
            Change::Skip(page) => block.written = block.written.max(*page),
            Change::Erase(leftovers) => {
                (block.written, block.is_open, block.doubtful_from) = (0, true, None);
                block.unreadable.clear();
                match leftovers {
                    Leftovers::Zeros => block.pages.clear(),
                    Leftovers::Old => {}
                    Leftovers::Scrambled(seed) => block.scramble(&mut Rng::with_seed(*seed)),
                }
            }
            Change::Finish => block.is_open = false,
        }
    }

    /// Applies a part of `change`. A zone takes only a start of a write, and is reset atomically.
    pub(super) fn tear(&mut self, peb: Peb, change: &Change, rng: &mut Rng) {
        const SECTORS: usize = PAGE_SIZE / SECTOR_SIZE;
        let is_zoned = self.shape.zones.is_some();
        let block = self.block(peb);
        let (first, pages) = match change {
            Change::Write(first, pages) => (*first, pages),
            Change::Erase(_) if !is_zoned => {
                block.is_open = false;
                return block.scramble(rng);
            }
            _ => return,
        };
        let edge = rng.usize(..pages.len() * SECTORS);
        let style = if is_zoned { 0 } else { rng.u8(..4) };
        for (nth, new) in pages.iter().enumerate() {
            let (mut page, mut is_touched) = (block.page(first + nth), false);
            for sector in 0..SECTORS {
                let lands = match style {
                    0 => nth * SECTORS + sector < edge,
                    1 => nth * SECTORS + sector > edge,
                    2 => nth * SECTORS + sector != edge,
                    _ => rng.bool(),
                };
                if lands {
                    let bytes = sector * SECTOR_SIZE..(sector + 1) * SECTOR_SIZE;
                    page[bytes.clone()].copy_from_slice(&new[bytes]);
                    is_touched = true;
                }
            }
            if is_touched {
                block.program(first + nth, Arc::new(page));
            }
        }
    }

    /// Applies nothing or a part of a write that the device has acknowledged.
    pub(super) fn lose(&mut self, peb: Peb, write: &Change, rng: &mut Rng) {
        if rng.bool() {
            self.tear(peb, write, rng);
        }
        self.apply(peb, &Change::Skip(write.pages().map_or(0, |it| it.end)));
    }

    /// What a power cut leaves of this, and of the `unflushed` changes that came after it.
    pub(super) fn cut<'a>(
        &self,
        unflushed: impl ExactSizeIterator<Item = (Peb, &'a Change)>,
        rng: &mut Rng,
    ) -> Self {
        let mut image = self.clone();
        // Losing few requests reaches deep into a chain of logs, and losing many tests its start.
        let count = unflushed.len() as u32;
        let lose_one_in = crate::pick(rng, &[1, 2, 4, count.max(1), count.max(1), u32::MAX]);
        let mut stopped_zones = Vec::new();
        for (peb, change) in unflushed {
            if stopped_zones.contains(&peb) {
                continue;
            }
            if matches!(change, Change::Seek(_) | Change::Skip(_))
                || !crate::one_in(rng, lose_one_in)
            {
                image.apply(peb, change);
                continue;
            }
            if rng.bool() {
                image.tear(peb, change, rng);
            }
            if self.shape.zones.is_some() {
                stopped_zones.push(peb);
            }
        }
        image
    }
}
