// SPDX-License-Identifier: GPL-2.0

//! Where a read puts the blocks of a file.

use crate::engine::FileBlock;

/// Flash pages that follow each other on the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transfer {
    /// The first byte.
    pub offset: u64,
    /// The length in flash pages.
    pub pages: u32,
    /// The first of the blocks that they are. With none they are a gap, which is only read so that
    /// the transfers on both sides make one request.
    pub target: Option<FileBlock>,
}

/// Takes a block that the device has read, and returns whether it has its checksum.
pub type BlockCheck<'a> = dyn FnMut(FileBlock, &[u8]) -> bool + 'a;

/// The memory that a read fills. A closure is one that takes copies.
pub trait Destination {
    /// Takes a prefix of a block's contents. The rest of the block is zeros.
    fn put(&mut self, index: FileBlock, bytes: &[u8]);

    /// Whether the device can reach this memory, so that [`Destination::transfer`] works.
    fn takes_transfers(&self) -> bool {
        false
    }

    /// Submits all of `transfers` to the volume's device and waits for them. It then shows their
    /// blocks to `check`, in order, and keeps those that pass. It may stop at any point, and need
    /// not say why: the rest is read again in a way that deals with faults, and is put.
    fn transfer(&mut self, _transfers: &[Transfer], _check: &mut BlockCheck<'_>) {}
}

impl<F: FnMut(FileBlock, &[u8])> Destination for F {
    fn put(&mut self, index: FileBlock, bytes: &[u8]) {
        self(index, bytes);
    }
}
