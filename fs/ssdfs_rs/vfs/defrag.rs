// SPDX-License-Identifier: GPL-2.0

//! The ioctl behind `ssdfsctl defrag`.

use super::ioctl::{copy_in, copy_out};
use super::File;
use crate::engine::{Defrag, DefragMode, FileBlock, View};
use crate::linux::fs::FileType;
use crate::uapi;
use kernel::prelude::*;

pub(super) fn step(file: &File, argument: UserPtr) -> Result {
    let given: uapi::Defrag = copy_in(argument)?;
    let request = Defrag::from_ioctl(given.flags, given.zstd_level)?;
    let (inode, mount) = (file.inode(), file.inode().mount());
    if !inode.is(FileType::Regular) {
        return Err(EINVAL);
    }
    if mount.view() != View::LIVE {
        return Err(EROFS);
    }
    let from = FileBlock(given.block);
    let done = if request.mode == DefragMode::Rewrite {
        let _writable = file.want_write()?;
        let inode = inode.lock();
        if inode.is_swap_file() {
            return Err(ETXTBSY);
        }
        let _faults = inode.block_faults();
        // A dirty block may count on the room that its old contents take.
        inode.write_back(0..u64::MAX)?;
        mount.writer()?.defrag_step(inode.file()?, from, request)?
    } else {
        mount.reader()?.defrag_step(inode.file()?, from, request)?
    };
    let reply = uapi::Defrag {
        block: done.next.map_or(0, |next| next.0),
        blocks: done.blocks,
        rewritten_blocks: done.rewritten,
        snapshot_blocks: done.in_snapshots,
        no_space_blocks: done.without_room,
        written_bytes: done.written_bytes,
        added_bytes: done.added_bytes,
        freed_bytes: done.freed_bytes,
        ..given
    };
    copy_out(argument, &reply)
}
