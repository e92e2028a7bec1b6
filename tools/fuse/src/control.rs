// SPDX-License-Identifier: GPL-2.0

//! The ioctls between `ssdfsctl` and the daemon. They are internal, and may change.
//!
//! The daemon answers those of `linux/ssdfs_rs.h` that hold no pointer, as FUSE cannot follow one.
//! A [`Message`] stands in for the others, for FIEMAP and for sysfs.

#![allow(unsafe_code)]

use crate::uapi::IOCTL_TYPE;
use rustix::io::{Errno, Result};
use rustix::ioctl::{ioctl, opcode, Opcode, Updater};
use std::fs::File;
use zerocopy::{FromBytes, FromZeros};

/// Every [`Peb`](crate::uapi::Peb).
pub const PEBS: &str = "peb_list";
/// Every [`Snapshot`](crate::uapi::Snapshot).
pub const SNAPSHOTS: &str = "snapshots";
/// The same, with the bytes that each holds.
pub const SNAPSHOTS_HELD: &str = "snapshots_held";
/// For each extent of a file, its first logical address and its end, as `u64`.
pub const EXTENTS: &str = "extents";
/// As text: the size of the device or the image.
pub const DISK_BYTES: &str = "disk_bytes";
/// Every [`Cost`](crate::uapi::Cost).
pub const COSTS: &str = "costs";
/// Mounts a snapshot, given options, NUL and a directory. The answer is why that failed, if it did.
pub(crate) const MOUNT_BESIDE: &str = "mount_beside";

/// Far from the numbers of the module's ioctls.
pub(crate) const MESSAGE: u8 = 0x80;
const OPCODE: Opcode = opcode::read_write::<Message>(IOCTL_TYPE, MESSAGE);
/// The most bytes in one message. An ioctl carries less than 16 KiB.
pub(crate) const CAPACITY: usize = 8192;

/// A question, which the daemon replaces with a part of its answer.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Message {
    /// One of the names above, or of a file in the module's sysfs folder, padded with NUL.
    pub topic: [u8; 32],
    /// Where the answer goes on. It is 0 in the first question, and in the last answer.
    pub position: u64,
    pub len: u64,
    pub data: [u8; CAPACITY],
}

impl Message {
    pub fn data(&self) -> &[u8] {
        &self.data[..self.len.min(CAPACITY as u64) as usize]
    }

    pub fn set_data(&mut self, data: &[u8]) -> Result<()> {
        let room = self.data.get_mut(..data.len()).ok_or(Errno::NAMETOOLONG)?;
        room.copy_from_slice(data);
        self.len = data.len() as u64;
        Ok(())
    }
}

/// Asks the daemon that serves `file`, and returns its whole answer.
pub fn ask(file: &File, topic: &str, argument: &[u8]) -> Result<Vec<u8>> {
    let (mut message, mut answer) = (Message::new_zeroed(), Vec::new());
    message.topic = std::array::from_fn(|at| topic.as_bytes().get(at).copied().unwrap_or(0));
    loop {
        message.set_data(argument)?;
        // SAFETY: The argument has the type in the request's number, which is all that FUSE lets
        // a daemon touch. Any bytes are a valid `Message`.
        unsafe { ioctl(file, Updater::<OPCODE, Message>::new(&mut message)) }?;
        answer.extend_from_slice(message.data());
        if message.position == 0 {
            return Ok(answer);
        }
    }
}

/// Like [`ask`], for an answer that is an array.
pub fn list<T: FromBytes>(file: &File, topic: &str) -> Result<Vec<T>> {
    let entry = |bytes| T::read_from_bytes(bytes).or(Err(Errno::PROTO));
    let answer = ask(file, topic, &[])?;
    answer.chunks(size_of::<T>()).map(entry).collect()
}
