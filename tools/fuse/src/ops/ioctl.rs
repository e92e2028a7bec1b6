// SPDX-License-Identifier: GPL-2.0

//! Ioctls: those that Linux's file systems share, and those of `linux/ssdfs_rs.h`.

use super::health;
use crate::caller::Caller;
use crate::control;
use crate::convert::{now, padded, require, Failure, Result};
use crate::mount::Mount;
use crate::uapi::{self, IOCTL_TYPE as OURS};
use fuser::Errno;
use ssdfs_core::format::anchor::Identity;
use ssdfs_core::format::inode::{flags, FileType, Ino};
use ssdfs_core::format::Segment;
use ssdfs_core::{Defrag, DefragMode, FileBlock, Plan, Plans, View};
use zerocopy::{FromBytes, IntoBytes};

/// An ioctl's type and number. The size in it is left out, as the kernel's `long` may not be ours.
type Command = (u8, u8);

const FS_IOC_GETFLAGS: Command = (b'f', 1);
const FS_IOC_SETFLAGS: Command = (b'f', 2);
const FS_IOC_FSGETXATTR: Command = (b'X', 31);
const FS_IOC_FSSETXATTR: Command = (b'X', 32);
const FITRIM: Command = (b'X', 121);
const FS_IOC_GETFSLABEL: Command = (0x94, 49);
const FS_IOC_SETFSLABEL: Command = (0x94, 50);

/// `struct fsxattr`: the flags, and then what ssdfs_rs does not have.
type FsXattr = [u32; 7];
type Label = [u8; 256];

/// The flags that an [`FsXattr`] has too, each with its value there.
const EXTENDED_FLAGS: [(u32, u32); 5] = [
    (flags::IMMUTABLE, 0x08),
    (flags::APPEND, 0x10),
    (flags::SYNC, 0x20),
    (flags::NO_ATIME, 0x40),
    (flags::NO_DUMP, 0x80),
];

pub fn decode<T: FromBytes>(input: &[u8]) -> Result<T> {
    T::read_from_bytes(input).or(Err(Failure(Errno::EINVAL)))
}

pub fn unpadded(field: &[u8]) -> &[u8] {
    field.split(|byte| *byte == 0).next().unwrap_or_default()
}

fn snapshot_name(input: &[u8]) -> Result<Vec<u8>> {
    let request: uapi::SnapshotRequest = decode(input)?;
    require(request.flags == 0, Errno::EINVAL).map(|()| unpadded(&request.name).into())
}

impl Mount {
    /// Carries out `command`, and returns what it gives back.
    pub(super) fn ioctl(
        &self,
        caller: Caller<'_>,
        ino: Ino,
        command: u32,
        input: &[u8],
    ) -> Result<Vec<u8>> {
        let nothing = |()| Vec::new();
        let privileged = match ((command >> 8) as u8, command as u8) {
            FS_IOC_GETFLAGS => return Ok(self.inode(ino)?.flags.as_bytes().into()),
            FS_IOC_SETFLAGS => {
                let new = decode(input.get(..size_of::<u32>()).unwrap_or_default())?;
                return self.set_flags(caller, ino, new).map(nothing);
            }
            FS_IOC_FSGETXATTR => return Ok(self.extended_flags(ino)?.as_bytes().into()),
            FS_IOC_FSSETXATTR => {
                return self
                    .set_extended_flags(caller, ino, decode(input)?)
                    .map(nothing)
            }
            FS_IOC_GETFSLABEL => {
                let label: Label = padded(self.reader().admin().identity().label());
                return Ok(label.into());
            }
            (OURS, uapi::GET_COMPRESSION) => return self.compression(),
            (OURS, uapi::GET_STORED_SIZE) => return self.stored_size(ino),
            (OURS, uapi::GET_HEALTH) => {
                return Ok(health::describe(self.reader()).as_bytes().into())
            }
            (OURS, uapi::GET_FSYNC) => return self.sync_mode(ino),
            (OURS, uapi::SET_FSYNC) => return self.set_sync_mode(caller, ino, input).map(nothing),
            (OURS, control::MESSAGE) => return self.answer(caller, ino, decode(input)?),
            (OURS, uapi::DEFRAG) => {
                require(caller.is_administrator(), Errno::EPERM)?;
                return self.defrag(ino, decode(input)?);
            }
            FITRIM => Self::trim,
            FS_IOC_SETFSLABEL => Self::set_label,
            (OURS, uapi::CREATE_SNAPSHOT) => Self::create_snapshot,
            (OURS, uapi::DELETE_SNAPSHOT) => Self::delete_snapshot,
            (OURS, uapi::SCRUB_VIEW) => Self::scrub_view,
            (OURS, uapi::RESIZE) => Self::resize,
            (OURS, uapi::SCRUB) => Self::scrub,
            (OURS, uapi::CHECK_PARITY) => Self::check_parity,
            (OURS, uapi::HEAL) => Self::heal,
            (OURS, uapi::ENABLE_PARITY) => Self::enable_parity,
            (OURS, uapi::ENABLE_DELTAS) => Self::enable_deltas,
            (OURS, uapi::ENABLE_FEATURES) => Self::enable_features,
            (OURS, uapi::GET_PLAN) => Self::get_plan,
            (OURS, uapi::SET_PLAN) => Self::set_plan,
            _ => return Err(Errno::ENOTTY.into()),
        };
        require(caller.is_administrator(), Errno::EPERM)?;
        privileged(self, input)
    }

    fn extended_flags(&self, ino: Ino) -> Result<FsXattr> {
        let own = self.inode(ino)?.flags;
        let set = EXTENDED_FLAGS.iter().filter(|it| own & it.0 != 0);
        Ok([set.map(|it| it.1).sum(), 0, 0, 0, 0, 0, 0])
    }

    fn set_extended_flags(
        &self,
        caller: Caller<'_>,
        ino: Ino,
        [mut given, rest @ ..]: FsXattr,
    ) -> Result<()> {
        let mut new = self.inode(ino)?.flags;
        for (own, extended) in EXTENDED_FLAGS {
            new = new & !own | if given & extended != 0 { own } else { 0 };
            given &= !extended;
        }
        require(given == 0 && rest == [0; 6], Errno::EOPNOTSUPP)?;
        self.set_flags(caller, ino, new)
    }

    fn compression(&self) -> Result<Vec<u8>> {
        let (plain_bytes, stored_bytes) = self.reader().admin().sample_compression()?;
        let sums = uapi::Compression {
            plain_bytes,
            stored_bytes,
        };
        Ok(sums.as_bytes().into())
    }

    fn stored_size(&self, ino: Ino) -> Result<Vec<u8>> {
        require(self.inode(ino)?.kind == FileType::Regular, Errno::EINVAL)?;
        let it = self.reader().measure(self.view, ino)?;
        Ok([it.plain_bytes, it.stored_bytes, it.shared_bytes, 0]
            .as_bytes()
            .into())
    }

    fn trim(&self, input: &[u8]) -> Result<Vec<u8>> {
        let [start, len, shortest]: [u64; 3] = decode(input)?;
        let size = self.reader().admin().geometry().size();
        let is_sensible = start < size && len >= FileBlock::SIZE && shortest <= size;
        require(is_sensible, Errno::EINVAL)?;
        self.change(|engine| {
            let trim = || engine.admin().trim(start..start.saturating_add(len));
            let trimmed = self.volume.device.with_discards(trim)?;
            // The collector's reserve is trimmed too, but programs compare the answer with `df`.
            let free = engine.usage(self.view)?.free_blocks * FileBlock::SIZE;
            Ok([start, trimmed.min(free), shortest].as_bytes().into())
        })
    }

    fn set_label(&self, input: &[u8]) -> Result<Vec<u8>> {
        self.change(|engine| {
            let identity = Identity::new(engine.admin().identity().uuid, unpadded(input))?;
            engine.admin().set_identity(identity)?;
            Ok(Vec::new())
        })
    }

    fn get_plan(&self, _: &[u8]) -> Result<Vec<u8>> {
        let plan = Plans(self.reader()).get()?.map(|it| it.encode());
        let mut bytes = plan.transpose()?.map_or(Vec::new(), |it| it.to_vec());
        bytes.resize(Plan::MAX_LEN, 0);
        Ok(bytes)
    }

    fn set_plan(&self, input: &[u8]) -> Result<Vec<u8>> {
        let plan = Plan::decode(input)?;
        self.change(|engine| Ok(Plans(engine).set(plan.as_ref())?))?;
        Ok(Vec::new())
    }

    fn create_snapshot(&self, input: &[u8]) -> Result<Vec<u8>> {
        let name = snapshot_name(input)?;
        self.nodes.await_releases();
        self.volume.while_frozen(|| {
            self.writer()?.admin().create_snapshot(&name, now())?;
            Ok(Vec::new())
        })
    }

    fn delete_snapshot(&self, input: &[u8]) -> Result<Vec<u8>> {
        let name = snapshot_name(input)?;
        let views = self.volume.views.lock();
        self.change(|engine| {
            let is_mounted = views.contains(&engine.admin().open_view(&name)?);
            require(!is_mounted, Errno::EBUSY)?;
            engine.admin().delete_snapshot(&name)?;
            Ok(Vec::new())
        })
    }

    fn resize(&self, input: &[u8]) -> Result<Vec<u8>> {
        let request: uapi::Resize = decode(input)?;
        require(request.flags == 0, Errno::EINVAL)?;
        self.change(|engine| Ok(engine.admin().resize(request.bytes)?))?;
        Ok(Vec::new())
    }

    fn defrag(&self, ino: Ino, given: uapi::Defrag) -> Result<Vec<u8>> {
        let request = Defrag::from_ioctl(given.flags, given.zstd_level)?;
        require(self.inode(ino)?.kind == FileType::Regular, Errno::EINVAL)?;
        require(self.view == View::LIVE, Errno::EROFS)?;
        let step = |engine: &ssdfs_core::Volume| {
            let node = self.nodes.get(ino)?;
            let file = node.lock();
            Ok(engine.defrag_step(&file, FileBlock(given.block), request)?)
        };
        let done = match request.mode {
            DefragMode::Rewrite => self.change(|engine| {
                let done = step(engine)?;
                self.publish(&[]).map(|()| done)
            }),
            _ => step(self.reader()),
        }?;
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
        Ok(reply.as_bytes().into())
    }

    fn scrub_view(&self, input: &[u8]) -> Result<Vec<u8>> {
        let request: uapi::ScrubView = decode(input)?;
        require(request.flags == 0, Errno::EINVAL)?;
        let view = match request.snapshot {
            0 => self.view,
            id => View(id),
        };
        let blocks = u128::from(request.damaged[1]) << 64 | u128::from(request.damaged[0]);
        let admin = self.reader().admin();
        let found = admin.scrub_view(view, Segment(request.segment), blocks)?;
        let damaged = [found as u64, (found >> 64) as u64];
        Ok(uapi::ScrubView { damaged, ..request }.as_bytes().into())
    }

    fn scrub(&self, input: &[u8]) -> Result<Vec<u8>> {
        let request: uapi::Scrub = decode(input)?;
        require(request.flags == 0, Errno::EINVAL)?;
        let found = self.reader().admin().scrub_step(Segment(request.segment))?;
        let found = found.ok_or(Errno::ENOENT)?;
        let reply = uapi::Scrub {
            segment: found.segment.0,
            flags: 0,
            bytes: found.bytes,
            damaged: [found.damaged as u64, (found.damaged >> 64) as u64],
        };
        Ok(reply.as_bytes().into())
    }
}
