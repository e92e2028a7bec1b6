// SPDX-License-Identifier: GPL-2.0

//! Who writes to each file, and the list behind `ssdfsctl top`.

use crate::caller::Caller;
use crate::convert::{padded, Result};
use crate::mount::Mount;
use crate::uapi;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::platform::Arc;
use ssdfs_core::{Author, Cost};

fn describe(kind: u32, author: Option<&Author>, cost: &Cost) -> uapi::Cost {
    let program = author.map(|it| it.program).unwrap_or_default();
    let file = author.filter(|_| kind == uapi::COST_FILE);
    uapi::Cost {
        bytes: cost.bytes,
        padding_bytes: cost.padding,
        syncs: cost.syncs,
        missed_bytes: cost.missed,
        kind,
        flags: file
            .filter(|it| it.is_cut)
            .map_or(0, |_| uapi::COST_PATH_CUT),
        pid: program.pid,
        uid: program.uid,
        program: program.name,
        path: padded(file.map_or(&[], |it| &it.path)),
    }
}

impl Mount {
    /// `caller`, writing to `ino`. Nobody is named with the stores through a mapping, so those go
    /// to whoever was there last.
    pub(super) fn author(&self, caller: Caller<'_>, ino: Ino) -> Option<Arc<Author>> {
        let thread = caller.0.pid();
        match self.nodes.author(ino) {
            Some((last, author)) if thread == last || thread == 0 => Some(author),
            _ => {
                let author = Author::new(caller.program(), &self.nodes.path(ino)).ok()?;
                self.nodes.set_author(ino, (thread, author.clone()));
                Some(author)
            }
        }
    }

    pub(super) fn note_write(&self, caller: Caller<'_>, ino: Ino) {
        if let Some(author) = self.author(caller, ino) {
            self.volume.engine.note_write(ino, &author);
        }
    }

    pub(super) fn costs(&self) -> Result<Vec<uapi::Cost>> {
        let report = self.reader().admin().costs()?;
        let own = [
            (uapi::COST_METADATA, report.metadata_bytes),
            (uapi::COST_MIGRATION, report.migration_bytes),
            (uapi::COST_CHECKPOINTS, report.checkpoint_bytes),
        ];
        let own = own.map(|(kind, bytes)| {
            describe(
                kind,
                None,
                &Cost {
                    bytes,
                    ..Cost::default()
                },
            )
        });
        let mut entries = Vec::from(own);
        for (kind, ranked) in [
            (uapi::COST_PROGRAM, &report.programs),
            (uapi::COST_FILE, &report.files),
        ] {
            entries.extend(
                ranked
                    .iter()
                    .map(|(author, cost)| describe(kind, Some(author), cost)),
            );
        }
        Ok(entries)
    }
}
