// SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note

//! The ioctls of `linux/ssdfs_rs.h`, for Rust. That header documents them.
//!
//! The crate that includes this file has `#[macro_use] extern crate zerocopy_derive`.

/// The type in each ioctl's number.
pub const IOCTL_TYPE: u8 = 0xd5;
/// Writes a [`SnapshotRequest`].
pub const CREATE_SNAPSHOT: u8 = 1;
/// Writes a [`SnapshotRequest`].
pub const DELETE_SNAPSHOT: u8 = 2;
/// Writes and reads a [`List`] of [`Snapshot`].
pub const LIST_SNAPSHOTS: u8 = 3;
/// Writes and reads a [`List`] of [`Peb`].
pub const LIST_PEBS: u8 = 4;
/// Reads a [`Compression`].
pub const GET_COMPRESSION: u8 = 5;
/// Writes a [`Resize`].
pub const RESIZE: u8 = 6;
/// Writes and reads a [`Scrub`].
pub const SCRUB: u8 = 7;
/// Reads a [`Health`].
pub const GET_HEALTH: u8 = 8;
/// Writes and reads a [`ParityCheck`].
pub const CHECK_PARITY: u8 = 9;
/// Writes and reads a [`Heal`].
pub const HEAL: u8 = 10;
/// Writes an [`EnableParity`].
pub const ENABLE_PARITY: u8 = 11;
/// Writes and reads a [`ScrubView`].
pub const SCRUB_VIEW: u8 = 12;
/// Writes and reads a [`Defrag`].
pub const DEFRAG: u8 = 13;
/// Writes an [`EnableDeltas`].
pub const ENABLE_DELTAS: u8 = 18;
/// Writes an [`EnableFeatures`].
pub const ENABLE_FEATURES: u8 = 19;
/// Reads a [`Plan`].
pub const GET_PLAN: u8 = 20;
/// Writes a [`Plan`].
pub const SET_PLAN: u8 = 21;
/// Writes and reads a [`Changes`].
pub const GET_CHANGES: u8 = 22;
/// Reads a [`StoredSize`].
pub const GET_STORED_SIZE: u8 = 30;

/// In [`Defrag::flags`]: do all but the writing.
pub const DEFRAG_DRY_RUN: u32 = 1;
/// In [`Defrag::flags`]: neither write nor read contents.
pub const DEFRAG_ESTIMATE: u32 = 2;
/// In [`Defrag::flags`]: rewrite blocks that snapshots have too.
pub const DEFRAG_UNSHARE: u32 = 4;
/// Reads an [`FsyncState`].
pub const GET_FSYNC: u8 = 15;
/// Writes an [`FsyncRequest`].
pub const SET_FSYNC: u8 = 16;
/// Writes and reads a [`List`] of [`Cost`].
pub const LIST_COSTS: u8 = 17;

/// What one program has cost with one file.
pub const COST_FILE: u32 = 0;
/// What one program has cost with all.
pub const COST_PROGRAM: u32 = 1;
/// Commits that no program was charged for.
pub const COST_METADATA: u32 = 2;
/// The collector's copies.
pub const COST_MIGRATION: u32 = 3;
/// Checkpoints.
pub const COST_CHECKPOINTS: u32 = 4;
/// In [`Cost::flags`]: the path lacks its start.
pub const COST_PATH_CUT: u32 = 1;

/// The folder follows the one above it, or else the mount.
pub const FSYNC_INHERIT: u32 = 0;
/// An `fsync` waits for the device.
pub const FSYNC_DURABLE: u32 = 1;
/// An `fsync` only keeps changes in order.
pub const FSYNC_ORDERED: u32 = 2;

/// In [`List::flags`], asks for [`Snapshot::held_bytes`].
pub const LIST_HELD_BYTES: u32 = 1;

/// In [`Health::flags`]: the volume takes no writes, because of a fault.
pub const HEALTH_STOPPED: u64 = 1;
/// In [`Health::flags`]: a fault has stopped it since it was last checked.
pub const HEALTH_NEEDS_CHECK: u64 = 2;
/// In [`Health::flags`]: recovery has dropped flushed writes, which is not counted yet.
pub const HEALTH_FELL_BACK: u64 = 4;
/// In [`Health::flags`]: every log ends on a 16 KiB boundary.
pub const HEALTH_ALIGNED: u64 = 8;

/// A snapshot's name, padded with NUL.
pub type SnapshotName = [u8; 64];

/// In [`Changes::flags`]: there are more.
pub const CHANGES_MORE: u32 = 1;
/// In [`Changes::flags`]: there is no old view.
pub const CHANGES_FROM_NOTHING: u32 = 2;

/// What a volume is to do at its next mount.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Plan {
    /// The snapshot.
    pub name: SnapshotName,
    /// `SSDFS_RS_PLAN_*`.
    pub flags: u32,
    /// The boots of a trial.
    pub boots: u32,
    /// Those that have begun.
    pub boots_used: u32,
    /// The bytes that are used of `paths`.
    pub paths_length: u32,
    /// The folders.
    pub paths: [u8; 4096],
}

/// Asks for changes between two views.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Changes {
    /// The address of the buffer.
    pub records: u64,
    /// The inode.
    pub inode: u64,
    /// Where to start, and then where to go on.
    pub position: u64,
    /// The size of the buffer, and then the bytes in it.
    pub length: u32,
    /// `SSDFS_RS_CHANGES_OF_*`.
    pub topic: u32,
    /// The ID of the old snapshot.
    pub old: u32,
    /// That of the new one.
    pub new: u32,
    /// `CHANGES_*`.
    pub flags: u32,
    /// Zero.
    pub reserved: u32,
}

/// Names a snapshot to create or delete.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SnapshotRequest {
    /// The name.
    pub name: SnapshotName,
    /// Zero.
    pub flags: u64,
}

/// One snapshot of a list.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Snapshot {
    /// The name.
    pub name: SnapshotName,
    /// What deleting it alone would free.
    pub held_bytes: u64,
    /// When it was taken.
    pub seconds: i64,
    /// The rest of that time.
    pub nanoseconds: u32,
    /// A number that no other snapshot of the volume ever has.
    pub id: u32,
}

/// An array for the kernel to fill.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct List {
    /// Its address.
    pub entries: u64,
    /// Its length, and on return the number of entries that exist.
    pub count: u32,
    /// What to include.
    pub flags: u32,
}

/// One erase block of a list.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Peb {
    /// What it is used for, as checkpoints store it.
    pub state: u32,
    /// How often it has been erased.
    pub erases: u32,
    /// What is still needed in it.
    pub live_bytes: u32,
}

/// Sums over a sample of the files' blocks.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Compression {
    /// As programs see them.
    pub plain_bytes: u64,
    /// As they are stored.
    pub stored_bytes: u64,
}

/// The bytes of one file's contents.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct StoredSize {
    /// As programs see them, without holes.
    pub plain_bytes: u64,
    /// As they are stored.
    pub stored_bytes: u64,
    /// The part of those that another extent or a snapshot has too.
    pub shared_bytes: u64,
    /// Zero.
    pub reserved: u64,
}

/// A new size for the volume.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Resize {
    /// The size.
    pub bytes: u64,
    /// Zero.
    pub flags: u64,
}

/// One step of a scrub.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Scrub {
    /// The first segment to consider, and on return the one that was checked.
    pub segment: u64,
    /// Zero.
    pub flags: u64,
    /// The bytes that were checked.
    pub bytes: u64,
    /// A bit for each damaged block of the segment, lowest first.
    pub damaged: [u64; 2],
}

/// A test of some blocks of a segment, as one view has them.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ScrubView {
    /// The segment.
    pub segment: u64,
    /// A snapshot's ID, or 0 for what the mount shows.
    pub snapshot: u32,
    /// Zero.
    pub flags: u32,
    /// The blocks to read, as in [`Scrub::damaged`], and on return those that fail.
    pub damaged: [u64; 2],
}

/// One step of rewriting a file.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Defrag {
    /// The first block of 4 KiB, and on return that of the next step, or 0 at the file's end.
    pub block: u64,
    /// Any of the `DEFRAG_*` bits.
    pub flags: u32,
    /// Zero to compress as the mount does.
    pub zstd_level: u32,
    /// On return, the blocks that were looked at.
    pub blocks: u64,
    /// On return, those that were rewritten.
    pub rewritten_blocks: u64,
    /// On return, those that were left because of a snapshot.
    pub snapshot_blocks: u64,
    /// On return, those that were left for lack of space.
    pub no_space_blocks: u64,
    /// On return, about what the device is sent for them.
    pub written_bytes: u64,
    /// On return, the space that they take now.
    pub added_bytes: u64,
    /// On return, the space that they have given back.
    pub freed_bytes: u64,
}

/// One fault.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Incident {
    /// When it happened.
    pub seconds: i64,
    /// The erase block, the logs that were dropped, or 0.
    pub detail: u64,
    /// Its kind, as checkpoints store it.
    pub fault: u32,
    /// Zero.
    pub reserved: u32,
}

/// What protects a volume, and what has gone wrong with it.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Health {
    /// Any of the `HEALTH_*` bits.
    pub flags: u64,
    /// The parity that has been written.
    pub parity_bytes: u64,
    /// The bytes that a stripe can lose, or 0 without parity.
    pub parity_width: u32,
    /// The physical erase blocks in a PEB, or 0 without RAID.
    pub raid_members: u32,
    /// The erase blocks with data that is damaged, or has no parity yet.
    pub exposed_pebs: u32,
    /// How many of `incidents` are filled in.
    pub incident_count: u32,
    /// The number of faults of each kind.
    pub faults: [u64; 16],
    /// The last faults, oldest first.
    pub incidents: [Incident; 8],
}

/// A test of one erase block's parity.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct ParityCheck {
    /// The erase block.
    pub peb: u32,
    /// Zero.
    pub flags: u32,
    /// On return, the bytes that parity covers there.
    pub bytes: u64,
    /// On return, 1 if it could rebuild any of them, or 0.
    pub is_sound: u32,
    /// Zero.
    pub reserved: u32,
}

/// One step of migrating the exposed erase blocks.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Heal {
    /// Zero.
    pub flags: u64,
    /// On return, 0 once nothing more can be done.
    pub has_more: u32,
    /// On return, those that are left.
    pub exposed_pebs: u32,
}

/// A request to turn parity on.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct EnableParity {
    /// Zero.
    pub flags: u64,
}

/// A request to turn deltas on.
pub type EnableDeltas = EnableParity;

/// A request to turn on features that `mkfs -O` names.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct EnableFeatures {
    /// The sum of encryption 1, fs-verity 2, quotas 4 and case folding 8.
    pub features: u64,
    /// Zero.
    pub flags: u64,
}

/// What an `fsync` in a folder does.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct FsyncState {
    /// [`FSYNC_DURABLE`] or [`FSYNC_ORDERED`].
    pub mode: u32,
    /// Zero.
    pub reserved: u32,
    /// The inode of the folder whose setting that is, or 0 for the mount's.
    pub folder: u64,
}

/// A new setting for a folder.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct FsyncRequest {
    /// Any of the `FSYNC_*` values.
    pub mode: u32,
    /// Zero.
    pub flags: u32,
}

/// What something has cost since the mount.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Cost {
    /// Sent to the device.
    pub bytes: u64,
    /// Those of them that are headers, padding and parity.
    pub padding_bytes: u64,
    /// Calls of `fsync` and its like.
    pub syncs: u64,
    /// The most that can have been forgotten.
    pub missed_bytes: u64,
    /// What it is about: [`COST_FILE`] or one of those after it.
    pub kind: u32,
    /// [`COST_PATH_CUT`], or zero.
    pub flags: u32,
    /// The program's last process.
    pub pid: u32,
    /// Its user.
    pub uid: u32,
    /// Its name, padded with NUL.
    pub program: [u8; 16],
    /// From the volume's root, padded with NUL.
    pub path: [u8; 256],
}

const _: () = assert!(size_of::<Cost>() == 320);
const _: () = assert!(size_of::<FsyncState>() == 16 && size_of::<FsyncRequest>() == 8);
const _: () = assert!(
    size_of::<Health>() == 352 && size_of::<ParityCheck>() == 24 && size_of::<Heal>() == 16
);
const _: () = assert!(size_of::<StoredSize>() == 32);
const _: () = assert!(size_of::<Peb>() == 12 && size_of::<Scrub>() == 40);
const _: () = assert!(size_of::<ScrubView>() == 32 && size_of::<Defrag>() == 72);
const _: () = assert!(
    size_of::<SnapshotRequest>() == 72 && size_of::<Snapshot>() == 88 && size_of::<List>() == 16
);
