// SPDX-License-Identifier: GPL-2.0

//! What passes between snapshots and the live volume: plans, streams and reflinks.

use super::ioctl::{copy_in, copy_out};
use super::mount::Mount;
use super::space::with_space;
use super::{fsync, File, Inode};
use crate::engine::format::inode::Ino;
use crate::engine::format::wire::resize_zeroed;
use crate::engine::{self, Device, FileBlock, Occasion, Plan, Plans, Question, Topic, View};
use crate::platform::Vec;
use crate::uapi;
use kernel::prelude::*;
use kernel::uaccess::UserSlice;

const _: () = assert!(size_of::<uapi::Plan>() == Plan::MAX_LEN);

/// Follows a fresh read-write mount. A plan that fails leaves the volume as it was, and usable.
#[inline(never)]
pub(super) fn follow_plan(mount: &Mount) -> engine::Result<()> {
    let (engine, disk) = (&mount.volume.engine, &mount.volume.disk);
    match Plans(engine).advance(Occasion::Mount) {
        Ok(None) => {}
        Ok(Some(plan)) => {
            // A name is ASCII.
            let name = core::str::from_utf8(&plan.snapshot).unwrap_or_default();
            match plan.is_switch {
                true => disk.report(format_args!("switched, and kept the old tree as {name}")),
                false => disk.report(format_args!("rolled back to {name}")),
            }
        }
        Err(error) if !engine.is_writable() => return Err(error),
        Err(error) => disk.report(format_args!(
            "the planned rollback or switch has failed: {error}"
        )),
    }
    Ok(())
}

pub(super) fn get_plan(file: &File, argument: UserPtr) -> Result {
    let plan = Plans(file.inode().mount().reader()?).get()?;
    let mut bytes = plan.map(|it| it.encode()).transpose()?.unwrap_or_default();
    resize_zeroed(&mut bytes, Plan::MAX_LEN)?;
    copy_out(argument, &bytes[..])
}

pub(super) fn set_plan(file: &File, argument: UserPtr) -> Result {
    let mut bytes = Vec::new();
    resize_zeroed(&mut bytes, Plan::MAX_LEN)?;
    (UserSlice::new(argument, bytes.len()).reader()).read_slice(&mut bytes)?;
    let (plan, _writable) = (Plan::decode(&bytes)?, file.want_write()?);
    Ok(Plans(file.inode().mount().writer()?).set(plan.as_ref())?)
}

pub(super) fn describe(file: &File, argument: UserPtr) -> Result {
    let mut request: uapi::Changes = copy_in(argument)?;
    request.flags &= !uapi::CHANGES_MORE;
    let is_known = request.flags & !uapi::CHANGES_FROM_NOTHING == 0 && request.reserved == 0;
    if !is_known || (request.length as usize) < Question::MAX_ANSWER {
        return Err(EINVAL);
    }
    let question = Question {
        old: (request.flags == 0).then_some(View(request.old)),
        new: View(request.new),
        topic: Topic::decode(request.topic.try_into()?).or(Err(EINVAL))?,
        ino: Ino(request.inode),
        position: request.position,
    };
    let mut records = Vec::new();
    let next = (file.inode().mount().reader()?).describe(&question, &mut records)?;
    let room = UserPtr::from_addr(request.records.try_into()?);
    (UserSlice::new(room, request.length as usize).writer()).write_slice(&records)?;
    (request.length, request.position) = (records.len() as u32, next.unwrap_or(0));
    request.flags |= next.map_or(0, |_| uapi::CHANGES_MORE);
    copy_out(argument, &request)
}

/// Gives `file` whole blocks of `source`, which has to be in a snapshot of its volume. Returns how many
/// bytes that were. What is left is copied.
pub(super) fn borrow(source: &Inode, from: u64, file: &File, to: u64, length: u64) -> Result<u64> {
    let (lender, mount) = (source.mount(), file.inode().mount());
    if lender.is_live() || !core::ptr::eq(lender.reader()?, mount.writer()?) {
        return Err(EXDEV);
    }
    let target = file.inode().lock();
    // The zeros after the source's end must not replace anything.
    let takes_tail = from + length == source.size() && to + length >= target.size();
    let length = if takes_tail {
        length
    } else {
        length - length % FileBlock::SIZE
    };
    let is_plain = |inode: &Inode| !inode.has_verity() && !inode.is_encrypted();
    if length == 0 || (from | to) % FileBlock::SIZE != 0 || !is_plain(source) || !is_plain(&target)
    {
        return Ok(0);
    }
    target.check_mutable()?;
    let (handle, _faults) = (target.file()?, target.block_faults());
    file.mark_modified(&target)?;
    let (range, blocks) = (
        FileBlock::covering(from..from + length),
        FileBlock::covering(to..to + length),
    );
    // All before it too, as the size never runs ahead of the data.
    target.write_back(0..u64::MAX)?;
    let size = target.size().max(to + length);
    if size > target.size() {
        target.prepare_growth();
    }
    target.drop_cache(blocks.start.offset()..blocks.end.offset())?;
    let borrowed = with_space(target.super_block(), |engine| {
        engine.borrow_range(
            (lender.view(), source.ino()),
            range.clone(),
            (handle, blocks.start),
            size,
        )
    });
    target.forget_block_count();
    // One that failed part of the way has still made the file longer.
    let stored = borrowed.map(|()| size);
    let stored = stored.or_else(|_| {
        mount
            .volume
            .engine
            .inode(View::LIVE, target.ino())
            .map(|it| it.size)
    })?;
    target.set_size(target.size().max(stored));
    target.mark_dirty();
    borrowed?;
    if file.is_synchronous() {
        target.store_attributes()?;
        fsync::finish(file)?;
    }
    Ok(length)
}
