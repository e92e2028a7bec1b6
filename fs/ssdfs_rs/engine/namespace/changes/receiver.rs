// SPDX-License-Identifier: GPL-2.0

//! Making a snapshot out of changes that are not trusted. Hosts only.

use super::super::{FileHandle, Volume};
use super::restorer::Restorer;
use crate::engine::format::change::{SealedRun, MAX_DATA_BLOCKS};
use crate::engine::format::feature::has_sealed_blocks;
use crate::engine::format::inode::{flags, FileType, Ino, Inode, Timestamp};
use crate::engine::format::piece::{Form, LOSS_MARKER};
use crate::engine::format::sealed::{is_sealed, Front};
use crate::engine::format::{diff, Codec, BLOCK_SIZE};
use crate::engine::segment::detour::{Detour, Start};
use crate::engine::segment::piece::sealer::SEAL_BYTES;
use crate::engine::segment::snapshots::check_name;
use crate::engine::segment::Budget;
use crate::engine::{private, Change, Error, Feature, FileBlock, Result, View};

fn require(condition: bool, complaint: &'static str) -> Result<()> {
    condition.then_some(()).ok_or(Error::Invalid(complaint))
}

/// A snapshot in the making. The live volume is as it was once this has ended, or after a cut.
pub struct Receiver<'a> {
    restorer: Restorer<'a>,
    detour: Detour<'a>,
    /// The inode of the last [`Change::Inode`]. Its attributes and its blocks follow that.
    current: Option<(Inode, FileHandle)>,
}

impl<'a> Receiver<'a> {
    /// Starts from the snapshot `parent`, or from nothing, towards one called `name`.
    pub fn begin(volume: &'a Volume, parent: Option<&[u8]>, name: &[u8]) -> Result<Self> {
        check_name(&volume.store.parts.index.lock_shared().history, name)?;
        let detour = Detour::begin(&volume.store, parent.map_or(Start::Empty, Start::Snapshot))?;
        let planted = match parent {
            Some(_) => Ok(()),
            None => volume.plant_root((0, 0), Timestamp::default()),
        };
        if let Err(error) = planted.and_then(|()| volume.load_reserves()) {
            return volume.abandon(&detour).and(Err(error));
        }
        let budget = Budget::Growing;
        Ok(Self {
            restorer: Restorer { volume, budget },
            detour,
            current: None,
        })
    }

    fn check_inode(&self, inode: &Inode) -> Result<()> {
        let (features, kind) = (
            self.restorer.volume.store.parts.flash.features(),
            inode.kind,
        );
        let has = |feature: Feature| feature.marks(inode);
        let known = flags::ALL | Feature::FIXED_FLAGS | Feature::FOLDER_FLAGS;
        require(inode.flags & !known == 0, "a file has unknown flags")?;
        let is_covered = Feature::ALL
            .into_iter()
            .all(|it| !has(it) || it.is_in(features));
        require(
            is_covered,
            "a file uses a feature that the stream does not name",
        )?;
        let has_contents = [FileType::Regular, FileType::Symlink].contains(&kind);
        let is_fitting = (inode.is_directory() || inode.flags & Feature::FOLDER_FLAGS == 0)
            && (kind == FileType::Regular || !has(Feature::Verity))
            && !(has(Feature::Encryption) && (has(Feature::CaseFolding) || inode.ino == Ino::ROOT))
            && (has_contents || inode.size == 0);
        require(is_fitting, "a file's flags or size contradict its type")
    }

    /// Checks the inode whose changes have ended.
    fn close_current(&mut self) -> Result<()> {
        let (volume, Some((inode, _))) = (self.restorer.volume, self.current.take()) else {
            return Ok(());
        };
        for (feature, name) in [
            (Feature::Encryption, private::CONTEXT),
            (Feature::Verity, private::DESCRIPTOR),
        ] {
            let has_it = match volume.xattr(View::LIVE, inode.ino, name) {
                Err(Error::NoAttribute) => false,
                value => value.map(|_| true)?,
            };
            require(
                has_it == feature.marks(&inode),
                "a file's flags contradict its attributes",
            )?;
        }
        if inode.kind == FileType::Symlink {
            let mut target = std::vec![0; inode.size as usize];
            volume.read_at(View::LIVE, inode.ino, 0, &mut target)?;
            let is_text = !target.contains(&0) || Feature::Encryption.marks(&inode);
            require(is_text && !target.is_empty(), "a link has no target")?;
        }
        Ok(())
    }

    fn check_run(&self, run: &SealedRun<'_>) -> Result<()> {
        let form = Form {
            codec: Codec::Zstd,
            ..Form::PLAIN
        };
        let most = usize::from(run.blocks) * BLOCK_SIZE + SEAL_BYTES;
        let is_sound = is_sealed(form, run.bytes)
            && run.bytes.len() <= most
            && Front::decode(run.bytes).is_ok();
        require(
            is_sound || run.blocks == 1 && run.bytes == LOSS_MARKER,
            "an encrypted run is malformed",
        )?;
        let most = self.restorer.volume.store.parts.space.limits().max_piece;
        match run.bytes.len() <= most.max(BLOCK_SIZE + SEAL_BYTES) {
            true => Ok(()),
            false => Err(Error::Unsupported(
                "encrypted files need erase blocks as large as the sender's, or of 2 MiB",
            )),
        }
    }

    fn write(&self, (inode, file): &(Inode, FileHandle), change: &Change<'_>) -> Result<()> {
        let (volume, mut patched) = (self.restorer.volume, [0; BLOCK_SIZE]);
        let (index, bytes) = match *change {
            Change::Data(index, bytes) => (index, bytes),
            Change::Patch(index, patch) => {
                let len = volume.read_at(
                    View::LIVE,
                    inode.ino,
                    FileBlock(index).offset(),
                    &mut patched,
                )?;
                diff::apply(patch, &mut patched[..len])
                    .or(Err(Error::Invalid("a patch is malformed")))?;
                (index, &patched[..len])
            }
            _ => (0, &[][..]),
        };
        let (start, len) = (FileBlock(index).offset(), bytes.len() as u64);
        let fits =
            (1..=MAX_DATA_BLOCKS * FileBlock::SIZE).contains(&len) && start + len <= inode.size;
        require(fits, "data is past the end of its file")?;
        volume.write_at(file, start, bytes)
    }

    /// Makes `change` to `ino`. All names are lost first, and gained last.
    pub fn apply(&mut self, ino: Ino, change: &Change<'_>) -> Result<()> {
        match change {
            Change::Inode(image) => {
                self.close_current()?;
                self.check_inode(image)?;
                self.current = Some((*image, FileHandle::new(ino)?));
            }
            Change::Unlink(_) | Change::Link(..) | Change::Gone => self.close_current()?,
            _ => {
                let current = self.current.as_ref().filter(|it| it.0.ino == ino);
                let current = current.ok_or(Error::Invalid("a record is out of place"))?;
                let is_sealed = has_sealed_blocks(&current.0);
                match change {
                    Change::Data(..) | Change::Patch(..) if !is_sealed => {
                        return self.write(current, change)
                    }
                    Change::Sealed(run) => {
                        require(is_sealed, "a plain file has an encrypted run")?;
                        self.check_run(run)?;
                    }
                    Change::Preallocated(_) => require(
                        current.0.kind == FileType::Regular,
                        "a link is pre-allocated",
                    )?,
                    Change::Xattr(private::PLAN, _) => require(false, "a stream has a plan")?,
                    Change::Xattr(private::PROJECT, Some(it)) => {
                        require(it.len() == 4, "a project is not four bytes")?
                    }
                    _ => {}
                }
            }
        }
        self.restorer.apply(ino, change)
    }

    /// Keeps what has been made as the snapshot `name`, taken at `time`. After an error nothing is kept.
    pub fn finish(mut self, name: &[u8], time: Timestamp) -> Result<()> {
        let volume = self.restorer.volume;
        let done = (self.close_current())
            .and_then(|()| self.restorer.release_unnamed())
            .and_then(|()| self.detour.leave_snapshot(name, time));
        match done {
            Ok(()) => volume.reload(),
            Err(error) => volume.abandon(&self.detour).and(Err(error)),
        }
    }

    /// Drops what has been made.
    pub fn abandon(self) -> Result<()> {
        self.restorer.volume.abandon(&self.detour)
    }
}
