// SPDX-License-Identifier: GPL-2.0

//! The inodes that the kernel knows. One without a name lives until the kernel forgets it.

use fuser::{OpenAccMode, OpenFlags};
use parking_lot::{Condvar, Mutex};
use ssdfs_core::format::inode::{FileType, Ino, Inode};
use ssdfs_core::{platform, Author, FileHandle, Result};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

/// How long to wait for the kernel to forget a deleted file. An `O_PATH` descriptor can hold one.
const FORGET_TIME: Duration = Duration::from_millis(250);

/// Its lock is held while the inode is changed. The kernel's own lock would do, but for the
/// writeback of mappings.
pub type Node = Arc<Mutex<FileHandle>>;

/// The last thread that wrote or synced a file, and who is charged for that.
pub type LastAuthor = (u32, platform::Arc<Author>);

#[derive(Default)]
struct Entry {
    /// The replies that have named it, less those that the kernel has forgotten.
    lookups: u64,
    opens: u32,
    /// Those of them for reading and writing, which a shared mapping needs, and holds.
    mappable_opens: u32,
    /// Made at the first change.
    node: Option<Node>,
    /// The name by which the kernel last came to it, and the folder of that.
    place: Option<(Ino, Box<[u8]>)>,
    /// Whether it had no other then. A request does not say which name it came by.
    has_one_name: bool,
    author: Option<LastAuthor>,
}

#[derive(Default)]
struct Table {
    entries: HashMap<Ino, Entry>,
    /// Those without a name, each with its type.
    orphans: HashMap<Ino, FileType>,
}

#[derive(Default)]
pub struct Nodes {
    table: Mutex<Table>,
    released: Condvar,
}

impl Nodes {
    /// Counts a reply that names `inode`.
    pub fn remember(&self, inode: &Inode) {
        let mut table = self.table.lock();
        table.entries.entry(inode.ino).or_default().lookups += 1;
    }

    /// Takes in that the kernel knows `inode` by `name` in `folder`.
    pub fn note_place(&self, inode: &Inode, (folder, name): (Ino, &[u8])) {
        let mut table = self.table.lock();
        let entry = table.entries.entry(inode.ino).or_default();
        entry.place = Some((folder, name.into()));
        entry.has_one_name = inode.links <= 1;
        entry.author = None;
    }

    /// The path by which the kernel last came to `ino`.
    pub fn path(&self, mut ino: Ino) -> Vec<u8> {
        let (table, mut names) = (self.table.lock(), Vec::new());
        while let Some((folder, name)) = table.entries.get(&ino).and_then(|it| it.place.as_ref()) {
            // Two renames can be taken in out of order, and make a circle for a moment.
            if names.len() > table.entries.len() {
                break;
            }
            names.push(&name[..]);
            ino = *folder;
        }
        names.reverse();
        [&b"/"[..], &names.join(&b'/')].concat()
    }

    pub fn author(&self, ino: Ino) -> Option<LastAuthor> {
        self.table.lock().entries.get(&ino)?.author.clone()
    }

    pub fn set_author(&self, ino: Ino, author: LastAuthor) {
        self.table.lock().entries.entry(ino).or_default().author = Some(author);
    }

    /// The folder that a file is in, unless it may be in several.
    pub fn only_folder(&self, ino: Ino) -> Option<Ino> {
        let table = self.table.lock();
        let entry = table.entries.get(&ino).filter(|it| it.has_one_name)?;
        entry.place.as_ref().map(|(folder, _)| *folder)
    }

    /// Takes in that `inode` has gained or lost a name.
    pub fn note_links(&self, inode: &Inode) {
        let orphans = &mut self.table.lock().orphans;
        match inode.links {
            0 => orphans.insert(inode.ino, inode.kind),
            _ => orphans.remove(&inode.ino),
        };
    }

    /// Counts a file that is opened, or with -1 closed.
    pub fn count_open(&self, ino: Ino, how: OpenFlags, change: i32) {
        if let Some(entry) = self.table.lock().entries.get_mut(&ino) {
            entry.opens = entry.opens.saturating_add_signed(change);
            if how.acc_mode() == OpenAccMode::O_RDWR {
                entry.mappable_opens = entry.mappable_opens.saturating_add_signed(change);
            }
        }
    }

    /// Whether the kernel may hold stores to the file that it has not passed on.
    pub fn may_be_mapped(&self, ino: Ino) -> bool {
        let entries = &self.table.lock().entries;
        entries.get(&ino).is_some_and(|it| it.mappable_opens > 0)
    }

    pub fn get(&self, ino: Ino) -> Result<Node> {
        let mut table = self.table.lock();
        // The root is the one inode that the kernel knows without a reply.
        let entry = table.entries.entry(ino).or_default();
        let node = match entry.node.take() {
            Some(node) => node,
            None => Arc::new(Mutex::new(FileHandle::new(ino)?)),
        };
        Ok(entry.node.insert(node).clone())
    }

    /// Takes `count` replies back, and calls `release` if that is the end of an orphan.
    pub fn forget(&self, ino: Ino, count: u64, release: impl FnOnce()) {
        let mut table = self.table.lock();
        let Some(entry) = table.entries.get_mut(&ino) else {
            return;
        };
        entry.lookups = entry.lookups.saturating_sub(count);
        if entry.lookups > 0 {
            return;
        }
        table.entries.remove(&ino);
        if table.orphans.contains_key(&ino) {
            drop(table);
            release();
            self.table.lock().orphans.remove(&ino);
            self.released.notify_all();
        }
    }

    /// Waits for the release of the files that are deleted and closed. The kernel forgets them in
    /// the background, so a request that follows `rm` can come first.
    pub fn await_releases(&self) {
        let is_pending = |table: &mut Table| {
            let is_closed = |ino| table.entries.get(ino).is_none_or(|entry| entry.opens == 0);
            let mut orphans = table.orphans.iter();
            orphans.any(|(ino, kind)| *kind == FileType::Regular && is_closed(ino))
        };
        self.released
            .wait_while_for(&mut self.table.lock(), is_pending, FORGET_TIME);
    }

    /// Takes the orphans that are left at the unmount, when the kernel forgets nothing.
    pub fn take_orphans(&self) -> Vec<Ino> {
        let orphans = &mut self.table.lock().orphans;
        orphans.drain().map(|(ino, _)| ino).collect()
    }
}
