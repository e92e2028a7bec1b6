// SPDX-License-Identifier: GPL-2.0

//! Ageing by small files that are emptied and written anew.

use crate::{create, Aging, Cost, Pattern, Picker, BLOCK, SYNC_INTERVAL};
use ssdfs_core::{Attributes, Device, FileHandle, Lifetime, Result};

const FILE_BLOCKS: u64 = 16;
/// With hints, one file in this many is said to be short-lived, and the others long-lived.
const FILES_PER_SHORT: usize = 20;

/// What the files say of their lifetimes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Hints {
    /// Nothing.
    Unhinted,
    /// Whether they are among the most popular.
    Hinted,
}

fn save(aging: &mut Aging, file: &FileHandle) -> Result<()> {
    let len = (FILE_BLOCKS * BLOCK) as usize;
    let noise = &aging.noise[aging.rng.usize(..aging.noise.len() - len)..][..len];
    aging.volume.truncate(file, 0, &Attributes::default())?;
    aging.volume.write_at(file, 0, noise)?;
    while aging.volume.cleanup_step()? {}
    aging.discard()
}

impl Aging {
    /// Like [`Aging::measure`], with files of 64 KiB in place of blocks.
    pub fn measure_files(&mut self, pattern: Pattern, blocks: u64, hints: Hints) -> Result<Cost> {
        let names = (0..blocks / FILE_BLOCKS).map(|nth| nth.to_string());
        let files = names.map(|name| create(&self.volume, &name));
        let files = files.collect::<Result<Vec<_>>>()?;
        let mut picker = Picker::new(pattern, files.len() as u64, &mut self.rng);
        if hints == Hints::Hinted {
            for (rank, nth) in picker.by_rank().iter().enumerate() {
                files[*nth as usize].set_lifetime(match rank < files.len() / FILES_PER_SHORT {
                    true => Lifetime::Short,
                    false => Lifetime::Long,
                });
            }
        }
        files.iter().try_for_each(|file| save(self, file))?;
        let mut round = |aging: &mut Self| {
            let chosen = picker.pick_some(&mut aging.rng, SYNC_INTERVAL / FILE_BLOCKS);
            (chosen.into_iter()).try_for_each(|nth| save(aging, &files[nth as usize]))
        };
        let device_blocks = self.ssd.size() / BLOCK;
        self.cost_of(device_blocks, &mut round)?;
        self.cost_of(device_blocks / 2, round)
    }
}
