// SPDX-License-Identifier: GPL-2.0

//! The file system without an operating system. The kernel and the tools run this same source.
//!
//! [`Volume`] is the files, [`Admin`] the volume as a whole, and [`Device`] what they are stored
//! on. With the on-disk [`format`](mod@format) that is all that shows, except that a host also has
//! `offline`, for fsck and repair. Behind them, a layer calls only those below it:
//!
//! | Layer | Job |
//! | --- | --- |
//! | `namespace` | Inodes, directories, extents, extended attributes |
//! | `btree` | One hybrid b-tree over logical blocks |
//! | `segment` | Logical blocks: transactions, the offset table, the collector, space, snapshots |
//! | `flash` | Erase blocks: the PEB mapping table, the segment constructor, recovery |
//! | `media` | The device, by erase block |
//! | `format` | Every on-disk structure, with its validation |
//! | `platform` | Memory, locks and codecs, which differ on a host |

mod admin;
mod btree;
mod cipher;
mod costs;
pub mod counters;
mod error;
mod few;
mod flash;
// The kernel's `zerocopy` has the derives in a crate apart, so a name imported for one is unused.
#[cfg_attr(MODULE, allow(unused_imports))]
pub mod format;
mod map;
mod media;
pub mod mount_options;
mod namespace;
#[cfg(not(MODULE))]
pub mod offline;
pub mod options;
mod policy;
mod quota_holds;
mod segment;
mod service;
mod sort;
mod sync_mode;
mod trace;
mod units;

pub use admin::{Admin, PebStatus};
pub use cipher::Cipher;
pub use costs::{Author, Cost, CostReport, Program};
pub use error::{retry_alloc, Error, Result};
pub use flash::census::Census;
pub use flash::mender::Parity;
pub use flash::recovery::Fallback;
pub use flash::wear::Wear;
#[cfg_attr(MODULE, allow(unused_imports))]
pub use format::change::{Change, SealedRun};
pub use format::feature::{private, Feature};
pub use format::geometry::Zones;
pub use format::health::{Fault, Health, Incident};
pub use format::layout::Layout;
pub use format::plan::Plan;
pub use format::quota::{Account, Allowance, Grace, QuotaKind, Terms};
pub use media::{BlockCheck, Destination, Transfer};
pub use media::{Device, IoError, IoResult, PendingReads, PendingWrite, ReadRequest, Stack};
pub use namespace::{
    Attributes, BlockSink, Blueprint, Created, DirEntry, DirtyBlock, FileHandle, NewInode,
    RenameMode, Renamed, Span, Unlinked, Usage, Volume, XattrMode, MAX_BATCH,
};
pub use namespace::{CachedFile, Defrag, DefragMode, Defragged, Emptied, FileExtent};
pub use namespace::{FileView, Occasion, Plans, Question, RootReserve, StoredSize, Topic};
pub use options::{Options, ZstdLevel};
pub use policy::Policy;
pub use quota_holds::Owners;
pub use segment::heat::Lifetime;
pub use segment::lending::Loan;
pub use segment::scrub::Scrubbed;
pub use segment::space::{Credit, Reservation, Space};
pub use segment::View;
pub use service::{Milliseconds, Pace, Service};
pub use sync_mode::SyncMode;
pub use trace::Event;
pub use units::{FileBlock, FlashPage};

// Only in the deprecated crate `ssdfs-engine`.
#[cfg(facade)]
#[path = "../../../tools/lib/engine/mod.rs"]
pub(crate) mod facade;
