// SPDX-License-Identifier: GPL-2.0

//! Reading, writing, syncing and cloning open files.

use super::inode::while_growing;
use super::space::with_space;
use super::{costs, extents, fallocate, fsync, ioctl, uncached, File, Inode, Ssdfs};
use crate::engine::FileBlock;
use crate::linux::fs::{Allocation, FileOperations, Kiocb, Remap, Sought};
use core::ops::Range;
use kernel::iov::{IovIterDest, IovIterSource};
use kernel::prelude::*;

/// A direct write of this many bytes waits for the device. A smaller one joins the running batch,
/// as a log of its own would add a page to the few that it has.
const DIRECT_WAIT: usize = 64 << 10;

#[inline(never)]
fn clone(request: &Remap<'_, Ssdfs>) -> Result {
    let Remap {
        source,
        target,
        length,
        ..
    } = *request;
    // The clone's blocks would never be verified.
    if source.has_verity() {
        return Err(EOPNOTSUPP);
    }
    let end = request.target_offset + length;
    let from = FileBlock::covering(request.source_offset..request.source_offset + length);
    let to = FileBlock::covering(request.target_offset..end);
    let (source_file, target_file) = (source.file()?, target.file()?);
    let _unchanging = source.data().cloning.lock();
    request.admit_readers();
    let mount = target.mount();
    let attributes = mount.reader()?.prepare_size::<Inode>(target, Some(end))?;
    if end > target.size() {
        target.prepare_growth();
    }
    target.drop_cache(to.start.offset()..to.end.offset())?;
    let cloned = with_space(target.super_block(), |engine| {
        engine.clone_range(
            source_file,
            from.clone(),
            target_file,
            to.start,
            &attributes,
        )
    });
    target.forget_block_count();
    // A clone that failed part of the way has still made the file longer.
    let stored = cloned.or_else(|_| mount.volume.engine.inode(mount.view(), target.ino()))?;
    target.set_size(target.size().max(stored.size));
    cloned.map(drop)
}

impl FileOperations for Ssdfs {
    fn read(request: &mut Kiocb<'_, Self>, destination: &mut IovIterDest<'_>) -> Result<usize> {
        let inode = request.file().inode();
        inode.mount().reader()?;
        if inode.has_verity() {
            // Only what passes through the page cache is verified.
            request.read_cached(destination)
        } else if request.is_direct() {
            uncached::read(request, destination, u64::MAX)
        } else {
            uncached::read_with_fallback(request, destination)
        }
    }

    fn write(request: &mut Kiocb<'_, Self>, source: &mut IovIterSource<'_>) -> Result<usize> {
        let file = request.file();
        let inode = file.inode().lock();
        inode.mount().writer()?;
        inode.check_mutable()?;
        if request.check_write(&inode, source)? == 0 {
            return Ok(0);
        }
        file.mark_modified(&inode)?;
        costs::note_writer(&inode);
        let start = request.position();
        let mut write = || uncached::write_with_fallback(request, &inode, source);
        match start > inode.size() {
            true => while_growing(&inode, write),
            false => write(),
        }
    }

    /// A direct write has gone through the page cache too, which keeps it coherent with every other
    /// reader and writer. Now it passes its folios on and drops them.
    fn end_write(request: &mut Kiocb<'_, Self>, count: usize) -> Result {
        if request.is_direct() {
            let (inode, end) = (request.file().inode(), request.position());
            let written = end.saturating_sub(count as u64)..end;
            inode.write_back(written.clone())?;
            // A folio that has been dirtied again stays, and is right.
            let _ = inode.invalidate(written);
            if count >= DIRECT_WAIT {
                inode.mount().as_root(&|engine| engine.write_out())?;
            }
        }
        request.sync_if_asked(count)
    }

    fn close_writer(inode: &Inode) {
        let engine = &inode.mount().volume.engine;
        // A failure is kept for the next `fsync`.
        let _ = engine.close_writer(inode, &inode.data().emptied);
    }

    fn check_mapping(file: &File, writes: bool) -> Result {
        // An error now is kinder than `SIGBUS` at the first access.
        let mount = file.inode().mount();
        if writes {
            mount.writer()
        } else {
            mount.reader()
        }
        .map(|_| ())
    }

    fn sync_file(file: &File, range: Range<u64>, data_only: bool) -> Result {
        let inode = file.inode();
        file.write_back(range)?;
        // Each write to a synchronous file comes here for its data alone, but changes its times too.
        if (!data_only || inode.is_synchronous()) && inode.mount().writer().is_ok() {
            inode.store_attributes()?;
        }
        fsync::finish(file)
    }

    fn seek(inode: &Inode, offset: u64, sought: Sought) -> Result<u64> {
        extents::seek(inode, offset, sought)
    }

    fn allocate(file: &File, mode: Allocation, range: Range<u64>) -> Result {
        fallocate::run(file, mode, range)
    }

    fn remap(request: &Remap<'_, Self>) -> Result {
        clone(request)?;
        if request.target_file.is_synchronous() {
            request.target.store_attributes()?;
            fsync::finish(request.target_file)?;
        }
        Ok(())
    }

    fn copy_across(source: &Inode, from: u64, target: &File, to: u64, length: u64) -> Result<u64> {
        super::changes::borrow(source, from, target, to, length)
    }

    fn ioctl(file: &File, command: u32, argument: UserPtr) -> Result {
        ioctl::run(file, command, argument)
    }
}
