// SPDX-License-Identifier: GPL-2.0

//! The kernel's requests. Each is put in the engine's terms here, and carried out in a file beside.

mod costs;
mod directory;
mod file;
mod fsync;
pub mod health;
mod inode;
mod ioctl;
mod message;
mod ranges;
mod xattr;

use crate::caller::Caller;
use crate::convert::{attributes, ino, now, timestamp, Failure, Result};
use crate::mount::Mount;
use directory::Wish;
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyIoctl,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxAttr,
    StatxMask, TimeOrNow, WriteFlags,
};
use rustix::fs::{FallocateFlags, XattrFlags};
use ssdfs_core::format::dentry::MAX_NAME;
use ssdfs_core::format::inode::{FileType, Inode};
use ssdfs_core::{Attributes, FileBlock, XattrMode};
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

/// How long the kernel may trust a name. Every change passes through it, so none goes stale.
const NAME_TTL: Duration = Duration::from_secs(86_400);
/// The same for attributes, where it misses the time that `chattr` sets.
const TTL: Duration = Duration::from_secs(1);
/// No inode number is used twice within a mount.
const GENERATION: Generation = Generation(0);
/// An open file has no state of its own.
const NO_HANDLE: FileHandle = FileHandle(0);
/// The largest write that the kernel sends by default.
const MAX_WRITE: u32 = 1 << 20;

/// Sends the error of `$result`, or else runs `$send` on its value.
macro_rules! respond {
    ($reply:ident, $result:expr) => {
        respond!($reply, $result, () => $reply.ok())
    };
    ($reply:ident, $result:expr, $value:pat => $send:expr) => {
        match $result {
            Ok($value) => $send,
            Err(Failure(errno)) => $reply.error(errno),
        }
    };
}

/// A mount, as the kernel calls it.
pub struct Files {
    mount: Mount,
    checks_permissions: bool,
}

impl Files {
    pub fn new(mount: Mount, checks_permissions: bool) -> Self {
        Self {
            mount,
            checks_permissions,
        }
    }

    fn send_entry(&self, inode: Result<Inode>, reply: ReplyEntry) {
        respond!(reply, inode, inode => {
            self.mount.nodes.remember(&inode);
            reply.entry_with_ttls(&TTL, &NAME_TTL, &attributes(&inode), GENERATION);
        });
    }

    fn make(&self, parent: INodeNo, name: &OsStr, wish: Wish<'_>) -> Result<Inode> {
        self.mount.create(ino(parent), Some(name.as_bytes()), wish)
    }

    fn send_opened(&self, inode: Result<Inode>, how: OpenFlags, reply: ReplyCreate) {
        respond!(reply, inode, inode => {
            self.mount.nodes.remember(&inode);
            self.mount.nodes.count_open(inode.ino, how, 1);
            let (attributes, flags) = (attributes(&inode), FopenFlags::FOPEN_KEEP_CACHE);
            reply.created_with_ttls(&TTL, &NAME_TTL, &attributes, GENERATION, NO_HANDLE, flags);
        });
    }
}

/// A `room` of 0 asks only for the length.
fn send_xattr(value: Result<Vec<u8>>, room: u32, reply: ReplyXattr) {
    respond!(reply, value, value => match room as usize {
        0 => reply.size(value.len() as u32),
        room if room < value.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    });
}

impl Filesystem for Files {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let mut wanted = InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HAS_IOCTL_DIR
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS;
        // This one turns the kernel's checks on.
        let enforces_acls = self.mount.options.settings.acls && self.checks_permissions;
        wanted.set(InitFlags::FUSE_POSIX_ACL, enforces_acls);
        let _ = config.set_max_write(MAX_WRITE);
        config
            .add_capabilities(wanted)
            .map_err(|missing| io::Error::other(format!("the kernel lacks {missing:?}")))
    }

    fn destroy(&self) {
        if let Err(error) = self.mount.finish() {
            let _ = self.mount.volume.close_failure.set(error);
        }
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.send_entry(self.mount.lookup((ino(parent), name.as_bytes())), reply);
    }

    fn forget(&self, _: &Request, node: INodeNo, count: u64) {
        let release = || self.mount.release(ino(node));
        self.mount.nodes.forget(ino(node), count, release);
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        respond!(reply, self.mount.inode(ino(node)), it => reply.attr(&TTL, &attributes(&it)));
    }

    fn statx(
        &self,
        _: &Request,
        node: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        respond!(reply, self.mount.inode(ino(node)), inode => {
            let mut all = StatxAttr::from(attributes(&inode));
            all.btime = Some(all.attr.crtime);
            reply.statx(&TTL, &all);
        });
    }

    fn setattr(
        &self,
        _: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let now = now();
        let resolve = |time| match time {
            TimeOrNow::SpecificTime(time) => timestamp(time),
            TimeOrNow::Now => now,
        };
        let changes = Attributes {
            permissions: mode.map(|mode| mode as u16),
            uid,
            gid,
            atime: atime.map(resolve),
            mtime: mtime.map(resolve),
            ctime: Some(now),
            ..Attributes::default()
        };
        let changed = self.mount.set_attributes(ino(node), changes, size);
        respond!(reply, changed, inode => reply.attr(&TTL, &attributes(&inode)));
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        let target = self.mount.read_link(ino(node));
        respond!(reply, target, target => reply.data(&target));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let Ok(kind) = FileType::decode((mode >> 12) as u8) else {
            return reply.error(Errno::EINVAL);
        };
        let mut wish = Wish::new(kind, mode, umask, owner);
        wish.inode.device = device;
        self.send_entry(self.make(parent, name, wish), reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let wish = Wish::new(FileType::Directory, mode, umask, owner);
        self.send_entry(self.make(parent, name, wish), reply);
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let mut wish = Wish::new(FileType::Symlink, 0o777, 0, owner);
        wish.inode.target = target.as_os_str().as_bytes();
        self.send_entry(self.make(parent, name, wish), reply);
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        how: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let wish = Wish::new(FileType::Regular, mode, umask, owner);
        self.send_opened(self.make(parent, name, wish), OpenFlags(how), reply);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        how: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let wish = Wish::new(FileType::Regular, mode, umask, owner);
        let made = self.mount.create(ino(parent), None, wish);
        self.send_opened(made, OpenFlags(how), reply);
    }

    fn link(&self, _: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let place = (ino(parent), name.as_bytes());
        self.send_entry(self.mount.link(place, ino(node)), reply);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let place = (ino(parent), name.as_bytes());
        respond!(reply, self.mount.remove(place, false));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let place = (ino(parent), name.as_bytes());
        respond!(reply, self.mount.remove(place, true));
    }

    fn rename(
        &self,
        _: &Request,
        old_parent: INodeNo,
        old_name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let from = (ino(old_parent), old_name.as_bytes());
        let to = (ino(new_parent), new_name.as_bytes());
        respond!(reply, self.mount.rename(from, to, flags, owner));
    }

    fn readdir(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        at: u64,
        mut reply: ReplyDirectory,
    ) {
        respond!(reply, self.mount.list(ino(node), at, &mut reply));
    }

    fn open(&self, _: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let opened = self.mount.open(ino(node), flags);
        respond!(reply, opened, caching => reply.opened(NO_HANDLE, caching));
    }

    fn release(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        how: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.mount.nodes.count_open(ino(node), how, -1);
        reply.ok();
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        respond!(reply, self.mount.read(ino(node), offset, len), bytes => reply.data(&bytes));
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let is_mapped = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        self.mount.note_write(Caller(request), ino(node));
        let written = self.mount.write(ino(node), offset, data, is_mapped);
        respond!(reply, written, len => reply.written(len));
    }

    fn lseek(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        at: i64,
        how: i32,
        reply: ReplyLseek,
    ) {
        respond!(reply, self.mount.seek(ino(node), at, how), found => reply.offset(found));
    }

    fn fallocate(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let (range, mode) = (
            offset..offset + len,
            FallocateFlags::from_bits_retain(mode as u32),
        );
        respond!(reply, self.mount.allocate(ino(node), range, mode));
    }

    fn copy_file_range(
        &self,
        _: &Request,
        source: INodeNo,
        _: FileHandle,
        source_offset: u64,
        target: INodeNo,
        _: FileHandle,
        target_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (from, to) = ((ino(source), source_offset), (ino(target), target_offset));
        respond!(reply, self.mount.clone_range(from, to, len), len => reply.written(len));
    }

    fn fsync(&self, request: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        respond!(reply, self.mount.fsync(Caller(request), ino(node)));
    }

    fn fsyncdir(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        respond!(reply, self.mount.fsync(Caller(request), ino(node)));
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        respond!(reply, self.mount.sync_all());
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.mount.settle_space();
        let usage = self.mount.volume.engine.usage(self.mount.view);
        respond!(reply, usage.map_err(Failure::from), usage => {
            // It is an estimate, and a total beyond 32 bits would fail `statfs` in 32-bit programs.
            let spare = usage.free_inodes.min(u64::from(u32::MAX).saturating_sub(usage.inodes));
            let (total, free, inodes) = (usage.total_blocks, usage.free_blocks, usage.inodes + spare);
            let block = FileBlock::SIZE as u32;
            reply.statfs(total, free, free, inodes, spare, block, MAX_NAME as u32, block);
        });
    }

    fn getxattr(&self, _: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        send_xattr(self.mount.xattr(ino(node), name.as_bytes()), room, reply);
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let names = self.mount.list_xattrs(Caller(request), ino(node));
        send_xattr(names, room, reply);
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let mode = match XattrFlags::from_bits_retain(flags as u32) {
            XattrFlags::CREATE => XattrMode::Create,
            XattrFlags::REPLACE => XattrMode::Replace,
            flags if flags.is_empty() => XattrMode::Any,
            _ => return reply.error(Errno::EINVAL),
        };
        let (caller, key) = (Caller(request), (ino(node), name.as_bytes()));
        respond!(reply, self.mount.set_xattr(caller, key, Some(value), mode));
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (caller, key) = (Caller(request), (ino(node), name.as_bytes()));
        respond!(
            reply,
            self.mount.set_xattr(caller, key, None, XattrMode::Replace)
        );
    }

    fn ioctl(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        room: u32,
        reply: ReplyIoctl,
    ) {
        let output = self.mount.ioctl(Caller(request), ino(node), command, input);
        respond!(reply, output, output => match output.len() <= room as usize {
            true => reply.ioctl(0, &output),
            false => reply.error(Errno::EINVAL),
        });
    }
}
