// SPDX-License-Identifier: GPL-2.0

//! What `-v` adds to a report.

use serde::Serialize;
use ssdfs_common::check::Stored;
use ssdfs_common::survey::{survey, File};
use ssdfs_common::text::{escape, Size};
use ssdfs_core::format::inode::FileType;
use ssdfs_core::offline::Inspector;
use ssdfs_core::{View, Volume};
use std::fmt;
use uuid::Uuid;

/// A volume's layout, and the live files that can be read.
#[derive(Default, Serialize)]
pub struct Statistics {
    label: String,
    uuid: String,
    volume_bytes: u64,
    peb_bytes: u64,
    pebs: u32,
    clean_pebs: u32,
    bad_pebs: u32,
    regular_files: u64,
    /// These four are of the regular files.
    file_bytes: u64,
    inline_files: u64,
    extents: u64,
    /// Their names beyond the first.
    hard_links: u64,
    directories: u64,
    symbolic_links: u64,
    device_files: u64,
    pipes_and_sockets: u64,
    extended_attributes: u64,
}

impl Statistics {
    pub fn of(volume: &Volume) -> Self {
        let admin = volume.admin();
        let (identity, geometry, census) = (admin.identity(), admin.geometry(), admin.census());
        let mut sums = Self {
            label: escape(identity.label()),
            uuid: Uuid::from_bytes(identity.uuid).to_string(),
            volume_bytes: geometry.size(),
            peb_bytes: geometry.peb_size,
            pebs: geometry.pebs,
            clean_pebs: census.clean,
            bad_pebs: census.bad,
            ..Self::default()
        };
        let seed = Inspector(volume).seed();
        survey(&Stored(volume, View::LIVE), seed, &mut |file| {
            sums.add(&file)
        });
        sums
    }

    fn add(&mut self, file: &File) {
        self.extended_attributes += file.attributes.items.len() as u64;
        *match file.inode.kind {
            FileType::Regular => &mut self.regular_files,
            FileType::Directory => &mut self.directories,
            FileType::Symlink => &mut self.symbolic_links,
            FileType::CharDevice | FileType::BlockDevice => &mut self.device_files,
            FileType::Fifo | FileType::Socket => &mut self.pipes_and_sockets,
        } += 1;
        if file.inode.kind == FileType::Regular {
            self.file_bytes = self.file_bytes.saturating_add(file.inode.size);
            self.inline_files += u64::from(file.inline.is_some());
            self.extents += file.mappings.items.len() as u64;
            self.hard_links += u64::from(file.inode.links.saturating_sub(1));
        }
    }
}

impl fmt::Display for Statistics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [size, peb, files] = [self.volume_bytes, self.peb_bytes, self.file_bytes].map(Size);
        writeln!(
            f,
            "\nVolume \"{}\" of {size}, UUID {}",
            self.label, self.uuid
        )?;
        let counts = [
            (self.pebs.into(), &*format!("erase blocks of {peb}")),
            (self.clean_pebs.into(), "  clean"),
            (self.bad_pebs.into(), "  bad"),
            (
                self.regular_files,
                &format!("regular files, of {files} in all"),
            ),
            (self.inline_files, "  kept among the inodes"),
            (self.extents, "  extents"),
            (self.hard_links, "  further hard links"),
            (self.directories, "directories"),
            (self.symbolic_links, "symbolic links"),
            (self.device_files, "device files"),
            (self.pipes_and_sockets, "pipes and sockets"),
            (self.extended_attributes, "extended attributes"),
        ];
        counts
            .iter()
            .try_for_each(|(count, what)| writeln!(f, "{count:>12} {what}"))
    }
}
