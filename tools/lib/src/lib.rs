// SPDX-License-Identifier: GPL-2.0

//! **Deprecated.** The interface that the library of mkfs, fsck and `ssdfsctl` had in release 0.1,
//! over today's code. The file system itself is in [`ssdfs_engine`].
//!
//! It keeps working, and gains nothing.

// There is no `#[deprecated]`, as that would break the programs that deny warnings.
#![deny(unsafe_code)]

include!(concat!(env!("OUT_DIR"), "/declaration.rs"));

pub mod disk;

pub use disk::{Access, Disk};

use ssdfs_engine::internal::convert;

/// Checks a volume without changing it.
pub mod check {
    use crate::common::check as inner;
    use crate::convert::{engine_volume, store_volume};
    use crate::survey::Blocks;
    use ssdfs_engine::format::BlockNo;
    use ssdfs_engine::segment::{Decoded, Store, View};
    use ssdfs_engine::{Result, Volume};

    pub use inner::{Kind, Problem, Report, Settings};

    /// The blocks of one view, as they are stored.
    pub struct Stored<'a>(pub &'a Store, pub View);

    impl Blocks for Stored<'_> {
        fn read(&self, block: BlockNo, sink: &mut dyn FnMut(Decoded<'_>)) -> Result<()> {
            inner::Stored(store_volume(self.0), self.1).read(block, sink)
        }
    }

    /// Checks everything, the checksums of all data included.
    ///
    /// Nothing may change the volume meanwhile. A writable one is committed first.
    pub fn check(volume: &Volume) -> Report {
        inner::check(engine_volume(volume))
    }

    /// Like [`check`], as `settings` say.
    pub fn check_with(volume: &Volume, settings: &Settings) -> Report {
        inner::check_with(engine_volume(volume), settings)
    }
}

/// The engine's settings for this machine.
pub mod machine {
    pub use crate::common::machine::options;
}

/// Manual pages and shell completions.
pub mod manual {
    pub use crate::common::manual::{parse, write_if_asked};
}

/// Making a volume.
pub mod mkfs {
    use crate::common::mkfs as inner;
    use crate::convert::released_volume;
    use anyhow::Result;
    use ssdfs_engine::Volume;
    use std::path::Path;

    pub use inner::{now, Request};

    /// Formats `path`, which is created as an image if it is missing, and returns the volume.
    ///
    /// The volume is writable, and valid once its store is closed. A refusal changes nothing.
    pub fn format(path: &Path, request: &Request) -> Result<Volume> {
        Ok(released_volume(inner::format(path, request)?)?)
    }

    /// Formats `path` as [`format`] does, and copies the directory `root` into the volume.
    ///
    /// A copy that fails leaves no volume, as half a tree could be taken for a whole one.
    pub fn format_from(
        path: &Path,
        request: &Request,
        root: &Path,
        owner: Option<(u32, u32)>,
    ) -> Result<Volume> {
        Ok(released_volume(inner::format_from(
            path, request, root, owner,
        )?)?)
    }
}

/// A progress bar.
pub mod progress {
    pub use crate::common::progress::Progress;
}

/// Repair and salvage.
pub mod repair {
    use crate::common::repair as inner;
    use crate::convert::{engine_device, released_volume};
    use crate::progress::Progress;
    use ssdfs_engine::device::Device;
    use ssdfs_engine::format::inode::Timestamp;
    use ssdfs_engine::platform::Arc;
    use ssdfs_engine::{Result, Volume};

    pub use inner::MAY_BE_STALE;

    /// Repairs the volume on `device`, and returns what was done, a sentence each.
    ///
    /// Whether that left the volume clean is for a [check](crate::check) to say.
    pub fn repair(
        device: Arc<dyn Device>,
        now: Timestamp,
        progress: &Progress,
    ) -> Result<Vec<String>> {
        inner::repair(engine_device(device), now, progress)
    }

    /// Opens the volume as a repair that keeps all it can would leave it. Nothing is written.
    pub fn salvage(
        device: Arc<dyn Device>,
        now: Timestamp,
        progress: &Progress,
    ) -> Result<(Volume, Vec<String>)> {
        let (volume, actions) = inner::salvage(engine_device(device), now, progress)?;
        Ok((released_volume(volume)?, actions))
    }
}

/// What else a device may hold.
pub mod signatures {
    pub use crate::common::signatures::{identify, wipe};
}

/// Reading all b-trees of a view, damaged or not.
pub mod survey {
    pub use crate::common::survey::{
        survey, Assembler, Attribute, Blocks, Branch, Detached, Entry, File, Forest, Outline,
        Spelling, Trail,
    };
}

/// Sizes and names as text.
pub mod text {
    pub use crate::common::text::{escape, parse_size, Size};
}

/// Copying a tree of files into a volume, or out of one.
pub mod tree {
    use crate::common::tree as inner;
    use crate::convert::engine_volume;
    use anyhow::Result;
    use ssdfs_engine::segment::View;
    use ssdfs_engine::Volume;
    use std::path::Path;

    pub use inner::{check_source, Exported, Stamping};

    /// Copies `view` to `target`, which is empty or missing. It goes on past damage.
    pub fn export(volume: &Volume, view: View, target: &Path) -> Result<Exported> {
        inner::export(engine_volume(volume), view, target)
    }

    /// Copies all that is in `root`, and its own attributes, to an empty volume.
    pub fn import(volume: &Volume, root: &Path, stamping: Stamping) -> Result<()> {
        inner::import(engine_volume(volume), root, stamping)
    }
}
