// SPDX-License-Identifier: GPL-2.0

//! Files and directories, on b-trees over logical blocks. Each of [`Volume`]'s operations has a
//! file here.
//!
//! Lock order: the caller's locks, then a [`FileHandle`], then those of the
//! [`segment`](super::segment) layer. The engine takes none of the caller's.

pub(super) mod accounts;
mod attributes;
mod authors;
mod cached_file;
mod candidates;
mod changes;
mod clone;
mod dedup;
mod defrag;
pub(super) mod dictionary;
mod directory;
mod encryption;
pub(super) mod extents;
mod file;
mod fsync;
mod invalidation;
mod lifecycle;
mod orphans;
mod preallocate;
mod projects;
mod quotas;
mod ranges;
mod read;
mod reclaim;
mod records;
mod rename;
mod reserve;
mod root_reserve;
mod seek;
mod sharing;
mod shortage;
pub(super) mod slots;
mod stored;
mod swap;
mod truncate;
mod unbuffered;
mod unchanged;
mod verity;
mod volume;
mod write;
mod write_order;
mod xattrs;

#[cfg(not(MODULE))]
pub use accounts::decode_project;
pub use attributes::Attributes;
pub use cached_file::CachedFile;
#[cfg(not(MODULE))]
pub use changes::Receiver;
pub use changes::{Occasion, Plans, Question, Topic};
pub use defrag::{Defrag, DefragMode, Defragged};
pub use directory::{Created, DirEntry, NewInode, Unlinked};
pub use file::{FileHandle, FileView};
pub use lifecycle::Blueprint;
pub use read::{BlockSink, Span};
#[cfg_attr(MODULE, allow(unreachable_pub))] // For `offline`.
pub use records::Inodes;
pub use rename::{RenameMode, Renamed};
pub use root_reserve::RootReserve;
pub use seek::FileExtent;
pub use stored::StoredSize;
pub use volume::{Usage, Volume};
pub use write::{DirtyBlock, MAX_BATCH};
pub use write_order::Emptied;
pub use xattrs::XattrMode;
