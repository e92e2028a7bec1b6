// SPDX-License-Identifier: GPL-2.0

//! Who writes to each file, and the ioctl behind `ssdfsctl top`.
//!
//! Writeback comes later and in another task, so an inode keeps its last writer until then.

use super::ioctl::{copy_in, copy_out, zeroed};
use super::{File, Inode};
use crate::engine::{self, Author, Cost, Program, SyncMode};
use crate::linux::task::{self, NoFsScope};
use crate::platform::{new_mutex, Arc, Mutex};
use crate::uapi;
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};

/// No process has this number.
const NOBODY: u32 = 0;

/// The last process that wrote to an inode, or else the last that synced it.
pub(super) struct LastAuthor {
    /// Lets the next write see with no lock that it is the same.
    pid: Atomic<u32>,
    /// It is taken before the engine's locks.
    author: Mutex<Option<Arc<Author>>>,
}

impl LastAuthor {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            pid: Atomic::new(NOBODY),
            author: new_mutex!(None)?,
        })
    }
}

/// The current task, writing to `inode`.
#[inline(never)]
fn current_author(inode: &Inode) -> Option<Arc<Author>> {
    let _scope = NoFsScope::enter();
    let program = Program {
        name: task::process_name(),
        pid: task::process_id(),
        uid: task::user_id(),
    };
    inode.with_path(|path| Author::new(program, path))?.ok()
}

/// Comes before the current task changes the contents of `inode`.
pub(super) fn note_writer(inode: &Inode) {
    let (last, pid) = (&inode.data().last_author, task::process_id());
    if last.pid.load(Relaxed) != pid {
        let author = current_author(inode);
        let mut slot = last.author.lock();
        *slot = author;
        last.pid.store(pid, Relaxed);
    }
}

/// Comes before the engine gets blocks of `inode`.
pub(super) fn note_writeback(inode: &Inode) {
    if let Some(author) = &*inode.data().last_author.author.lock() {
        inode.mount().volume.engine.note_write(inode.ino(), author);
    }
}

/// Comes before the engine syncs for the current task. The file's changes are written back, so the
/// task can take their writer's place.
pub(super) fn note_sync(inode: &Inode, mode: SyncMode) {
    // A worker ends an asynchronous write for the program that has made it.
    if !task::is_kernel_thread() || inode.data().last_author.pid.load(Relaxed) == NOBODY {
        note_writer(inode);
    }
    if let Some(author) = &*inode.data().last_author.author.lock() {
        inode.mount().volume.engine.note_sync(author, mode);
    }
}

/// Follows the renaming of `inode`, while a file that it has `replaced` still has the name.
#[inline(never)]
pub(super) fn note_rename(engine: &engine::Volume, inode: &Inode, replaced: Option<&Inode>) {
    let last = &inode.data().last_author;
    last.pid.store(NOBODY, Relaxed);
    let author = last.author.lock().clone();
    if let (Some(author), Some(replaced)) = (author, replaced) {
        let _scope = NoFsScope::enter();
        replaced.with_path(|path| engine.note_replacement(inode.ino(), &author, path));
    }
}

fn describe(kind: u32, author: Option<&Author>, cost: &Cost) -> uapi::Cost {
    let mut entry = uapi::Cost {
        bytes: cost.bytes,
        padding_bytes: cost.padding,
        syncs: cost.syncs,
        missed_bytes: cost.missed,
        kind,
        ..zeroed()
    };
    if let Some(Author { program, .. }) = author {
        (entry.program, entry.pid, entry.uid) = (program.name, program.pid, program.uid);
    }
    if let Some(author) = author.filter(|_| kind == uapi::COST_FILE) {
        entry.path[..author.path.len()].copy_from_slice(&author.path);
        entry.flags = if author.is_cut {
            uapi::COST_PATH_CUT
        } else {
            0
        };
    }
    entry
}

#[inline(never)]
pub(super) fn list(file: &File, argument: UserPtr) -> Result {
    let list: uapi::List = copy_in(argument)?;
    if list.flags != 0 {
        return Err(EINVAL);
    }
    let report = file.inode().mount().reader()?.admin().costs()?;
    let (entries, mut count) = (usize::try_from(list.entries)?, 0);
    let mut add = |kind, author: Option<&Author>, cost: &Cost| {
        let address = entries.checked_add(count as usize * size_of::<uapi::Cost>());
        count += 1;
        match count <= list.count {
            true => copy_out(
                UserPtr::from_addr(address.ok_or(EFAULT)?),
                &describe(kind, author, cost),
            ),
            false => Ok(()),
        }
    };
    for (kind, bytes) in [
        (uapi::COST_METADATA, report.metadata_bytes),
        (uapi::COST_MIGRATION, report.migration_bytes),
        (uapi::COST_CHECKPOINTS, report.checkpoint_bytes),
    ] {
        add(
            kind,
            None,
            &Cost {
                bytes,
                ..Cost::default()
            },
        )?;
    }
    for (kind, ranked) in [
        (uapi::COST_PROGRAM, &report.programs),
        (uapi::COST_FILE, &report.files),
    ] {
        for (author, cost) in ranked.iter() {
            add(kind, Some(author), cost)?;
        }
    }
    copy_out(argument, &uapi::List { count, ..list })
}
