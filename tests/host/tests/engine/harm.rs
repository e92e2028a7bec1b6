// SPDX-License-Identifier: GPL-2.0

//! Finding pages on a device, and ruining them.

use crate::support::noise;
use fastrand::Rng;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::format::{Peb, PAGE_SIZE};
use ssdfs_core::offline::Inspector;
use ssdfs_core::{View, Volume};
use ssdfs_tests::device::NAND_PAGES;
use ssdfs_tests::Image;
use std::ops::Range;

/// How pages are lost.
#[derive(Clone, Copy, Debug)]
pub enum Harm {
    Noise,
    Unreadable,
}

impl Harm {
    pub const ALL: [Self; 2] = [Self::Noise, Self::Unreadable];

    pub fn apply(self, image: &mut Image, peb: Peb, pages: Range<usize>) {
        match self {
            Self::Noise => image.ruin_pages(peb, pages, &mut Rng::new()),
            Self::Unreadable => image.hide_pages(peb, pages),
        }
    }

    /// Harms the NAND page that has byte `offset`.
    pub fn apply_at(self, image: &mut Image, offset: u64) {
        let (peb, page) = image.locate(offset);
        let first = page - page % NAND_PAGES;
        self.apply(image, peb, first..first + NAND_PAGES);
    }
}

/// Where the [`noise`] of block `index` is stored.
pub fn find_noise(image: &Image, salt: u64, index: u64) -> u64 {
    let (wanted, mut page) = (noise(salt, index), [0; PAGE_SIZE]);
    let mut offsets = (0..image.shape().size).step_by(PAGE_SIZE);
    let found = offsets.find(|offset| {
        image.read(*offset, &mut page);
        page[..] == wanted
    });
    found.expect("the block")
}

/// The inode of a name in the root directory.
pub fn ino_of(volume: &Volume, name: &str) -> Ino {
    let found = volume.lookup(View::LIVE, Ino::ROOT, name.as_bytes());
    found.expect("the file").ino
}

/// Tests all parity, and returns the erase blocks that fail.
pub fn unsound_pebs(volume: &Volume) -> Vec<Peb> {
    let pebs = Inspector(volume).pebs().map(|(peb, _)| peb);
    pebs.filter(|peb| !volume.admin().check_parity(*peb).unwrap().is_sound)
        .collect()
}

/// Heals all that waits for it, which has to come to an end.
pub fn heal(volume: &Volume) {
    let is_healed = |_| !volume.admin().heal_step().unwrap();
    assert!((0..100_000).any(is_healed), "healing never ends");
    assert_eq!(volume.admin().exposed_pebs(), 0);
}
