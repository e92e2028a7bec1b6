// SPDX-License-Identifier: GPL-2.0

//! Rewriting a file on request, so that it takes less space and fewer requests to read.
//!
//! It goes a window of blocks at a time, and each is one ordinary overwrite with the same contents.
//! A block that other files share keeps its logical number, so it stays shared.

use super::extents::Extents;
use super::sharing::Sharing;
use super::write::codec_for;
use super::{FileHandle, Inodes, Volume};
use crate::engine::format::feature::has_sealed_blocks;
use crate::engine::format::fork::{ExtentState, Mapping};
use crate::engine::format::inode::{FileType, Ino, Inode, MAX_FILE_BLOCKS};
use crate::engine::format::piece::Class;
use crate::engine::format::record::Owner;
use crate::engine::format::{BlockNo, Codec, Extent};
use crate::engine::segment::rewrite::{are_untidy, pack_whole, Footprint};
use crate::engine::segment::space::Purpose;
use crate::engine::segment::{Budget, Staged, Transaction, View, BLOCK_RESERVE};
use crate::engine::{Error, FileBlock, Result, ZstdLevel};
use crate::platform::{check_not_killed, relax, Arc, Block, Codecs, Vec};

/// The blocks that are judged and rewritten together, and how many if space is short.
const WINDOW: usize = 64;
const SMALL_WINDOW: usize = 16;
/// A step ends after this many windows, or once it has packed this many blocks.
const STEP_WINDOWS: usize = 64;
const STEP_BLOCKS: u64 = 256;
/// A window gets new logical numbers if they jump this often where the file goes on.
const MIN_BREAKS: usize = 4;
/// Compressing a tidy window again has to save this fraction of it.
const MIN_SAVING_SHARE: u64 = 32;

/// How far [`Volume::defrag_step`] goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DefragMode {
    /// It reads no contents, and takes it that each block that it might rewrite keeps its size.
    Estimate,
    /// It does all but the writing.
    DryRun,
    /// It writes.
    Rewrite,
}

/// What [`Volume::defrag_step`] is to do.
#[derive(Clone, Copy, Debug)]
pub struct Defrag {
    /// How far it goes.
    pub mode: DefragMode,
    /// Compress with zstd at this level, and rewrite tidy blocks too if that makes them smaller.
    pub zstd_level: Option<ZstdLevel>,
    /// Rewrite blocks that snapshots have too, which are then stored twice.
    pub unshares: bool,
}

impl Defrag {
    /// The request that the fields of `struct ssdfs_rs_defrag` make.
    pub fn from_ioctl(flags: u32, zstd_level: u32) -> Result<Self> {
        const DRY_RUN: u32 = 1;
        const ESTIMATE: u32 = 2;
        const UNSHARE: u32 = 4;
        let mode = match flags & !UNSHARE {
            0 => DefragMode::Rewrite,
            DRY_RUN => DefragMode::DryRun,
            ESTIMATE => DefragMode::Estimate,
            _ => return Err(Error::Invalid("unknown flags, or two modes")),
        };
        let level = || ZstdLevel::new(zstd_level).ok_or(Error::Invalid("zstd has no such level"));
        Ok(Self {
            mode,
            zstd_level: (zstd_level != 0).then(level).transpose()?,
            unshares: flags & UNSHARE != 0,
        })
    }
}

/// What one [`Volume::defrag_step`] has done, or would do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Defragged {
    /// Where the next step starts, unless the file has ended.
    pub next: Option<FileBlock>,
    /// The blocks that were looked at.
    pub blocks: u64,
    /// Those that were rewritten.
    pub rewritten: u64,
    /// Those that were left as they are because of a snapshot.
    pub in_snapshots: u64,
    /// Those that were left for lack of space.
    pub without_room: u64,
    /// The bytes of the new pieces, which is about what the device is sent.
    pub written_bytes: u64,
    /// The space that they take.
    pub added_bytes: u64,
    /// The space that the old ones give back.
    pub freed_bytes: u64,
}

/// One block of a window.
#[derive(Clone, Copy)]
struct Member {
    index: u64,
    block: BlockNo,
    state: ExtentState,
    is_shared: bool,
}

impl Member {
    fn may_move(&self) -> bool {
        self.state == ExtentState::Written && !self.is_shared
    }
}

type Window = Vec<(Member, Footprint)>;

/// Up to `width` blocks with contents from file block `from` on, and where the search has ended.
#[inline(never)]
fn list(
    txn: &mut Transaction<'_>,
    inode: &Inode,
    from: u64,
    width: usize,
) -> Result<(Vec<Member>, u64)> {
    let listing = Extents::of(txn, inode)?.list(txn, from..MAX_FILE_BLOCKS, width)?;
    let (sharing, mut members) = (Sharing::load(txn)?, Vec::<Member>::with_capacity(width)?);
    let mappings = listing.mappings.iter();
    for mapping in mappings.filter(|it| it.state != ExtentState::Preallocated) {
        let mut rest = Some(*mapping);
        while let Some(Mapping {
            index,
            extent,
            state,
        }) = rest
        {
            let (alike, owners) = sharing.owners(txn, extent)?;
            let len = alike.len.clamp(1, width as u64);
            for (index, block) in (0..len).map(|nth| (index + nth, extent.start.plus(nth))) {
                if members.len() == width {
                    return Ok((members, index));
                }
                // A file can have one block in many places, and a transaction cannot.
                if members.iter().any(|it| it.block == block) {
                    return Ok((members, index + 1));
                }
                members.push(Member {
                    index,
                    block,
                    state,
                    is_shared: owners > 1,
                })?;
            }
            rest = mapping.clip(index + len, u64::MAX);
        }
    }
    Ok((members, listing.end))
}

/// Whether the logical numbers of `window` make its extents short, and keep it from having runs.
fn is_broken_up(window: &Window) -> bool {
    let is_break = |[(left, _), (right, _)]: [&(Member, Footprint); 2]| {
        left.may_move()
            && right.may_move()
            && left.index + 1 == right.index
            && left.block.plus(1) != right.block
    };
    window
        .windows(2)
        .filter(|pair| is_break([&pair[0], &pair[1]]))
        .count()
        >= MIN_BREAKS
}

fn is_untidy(window: &Window) -> Result<bool> {
    Ok(is_broken_up(window) || are_untidy(window.iter().map(|it| &it.1))?)
}

/// Maps the blocks of `window` that `staged` gives new logical numbers, and frees their old ones.
#[inline(never)]
fn remap(txn: &mut Transaction<'_>, ino: Ino, window: &Window, staged: &[Staged]) -> Result<()> {
    let mut mappings = Vec::<Mapping>::new();
    for ((old, _), new) in window
        .iter()
        .zip(staged)
        .filter(|(old, new)| old.0.block != new.block)
    {
        let mapping = Mapping {
            index: old.index,
            extent: Extent {
                start: new.block,
                len: 1,
            },
            state: old.state,
        };
        if !mappings
            .last_mut()
            .is_some_and(|last| last.absorb(&mapping))
        {
            mappings.push(mapping)?;
        }
    }
    if mappings.is_empty() {
        return Ok(());
    }
    let inode = txn.inode(ino)?;
    let (mut extents, mut sharing) = (Extents::of(txn, &inode)?, Sharing::load(txn)?);
    for mapping in mappings {
        for Mapping {
            extent: mut rest, ..
        } in extents.replace(txn, mapping.index..mapping.end(), &[mapping])?
        {
            while rest.len > 0 {
                let len = sharing.release(txn, rest)?.len.clamp(1, rest.len);
                (rest.start, rest.len) = (rest.start.plus(len), rest.len - len);
            }
        }
    }
    extents.save(txn, &inode)
}

/// One step on one file.
struct Step<'a> {
    volume: &'a Volume,
    ino: Ino,
    size: u64,
    request: Defrag,
    codec: Codec,
    codecs: &'a Codecs,
    /// The blocks that have been read and packed.
    packed: u64,
    done: Defragged,
}

impl Step<'_> {
    /// The window that starts at file block `from`, and where the next one starts.
    #[inline(never)]
    fn window(&self, from: u64) -> Result<(Window, u64)> {
        let store = &self.volume.store;
        let is_roomy = store.parts.space.space().available() >= WINDOW as u64 * BLOCK_RESERVE;
        let width = if is_roomy { WINDOW } else { SMALL_WINDOW };
        let (members, mut end) = self.volume.inspect(View::LIVE, |txn| {
            let inode = txn.inode(self.ino)?;
            list(txn, &inode, from, width)
        })?;
        store.commit_if_staged(members.iter().map(|it| it.block))?;
        let mut window = Window::with_capacity(members.len())?;
        for member in members {
            let footprint = store
                .parts
                .index
                .read(|state| Footprint::of(state, member.block))?;
            window.push((member, footprint))?;
        }
        // Rewriting half of a run would leave the other half untidy.
        if let Some(last) = window
            .last()
            .map(|it| it.1.base)
            .filter(|_| window.len() == width)
        {
            let run = window
                .iter()
                .rev()
                .take_while(|it| it.1.base.address == last.address);
            let kept = window.len() - run.count();
            if kept > 0 && last.part + 1 < last.form.blocks {
                end = window[kept].0.index;
                window.truncate(kept);
            }
        }
        Ok((window, end))
    }

    /// Rewrites as much of `window` as is wanted.
    #[inline(never)]
    fn tidy(&mut self, mut window: Window) -> Result<()> {
        self.done.blocks += window.len() as u64;
        window.retain(|it| !it.1.base.is_lost() && !it.1.is_whole_source());
        let recompresses = self.request.zstd_level.is_some() && self.codec != Codec::None;
        if !recompresses && !is_untidy(&window)? {
            return Ok(());
        }
        let count = window.len();
        window.retain(|it| !it.1.is_frozen || self.request.unshares);
        self.done.in_snapshots += (count - window.len()) as u64;
        let is_untidy = is_untidy(&window)?;
        if window.is_empty() || !recompresses && !is_untidy {
            return Ok(());
        }
        let held: u64 = window.iter().map(|it| it.1.charge).sum();
        let freed = window
            .iter()
            .filter(|it| it.1.is_replaceable())
            .map(|it| it.1.charge)
            .sum();
        let (mut written, mut added) = (held, held);
        if self.request.mode != DefragMode::Estimate {
            let mut staged = self.read(&window)?;
            (written, added) = pack_whole(&self.volume.store.parts, self.codecs, &mut staged)?;
            self.packed += staged.len() as u64;
            if !is_untidy && added + held / MIN_SAVING_SHARE >= held {
                return Ok(());
            }
            if self.request.mode == DefragMode::Rewrite
                && !self.write(&window, &staged, added > freed)?
            {
                self.done.without_room += window.len() as u64;
                return Ok(());
            }
        }
        self.done.rewritten += window.len() as u64;
        self.done.written_bytes += written;
        self.done.added_bytes += added;
        self.done.freed_bytes += freed;
        Ok(())
    }

    /// The blocks of `window`, each with the logical number that it is to have.
    #[inline(never)]
    fn read(&self, window: &Window) -> Result<Vec<Staged>> {
        let (mut blocks, mut contents) = (Vec::new(), Vec::new());
        for (member, _) in window.iter() {
            blocks.push(member.block)?;
            contents.push(Block::zeroed()?)?;
        }
        self.volume
            .store
            .reader()
            .read(View::LIVE, &blocks, &mut |nth, bytes| {
                contents[nth][..bytes.len()].copy_from_slice(bytes);
            })?;
        if is_broken_up(window) {
            let moving = || window.iter().map(|it| it.0.may_move());
            let count = moving().filter(|moves| *moves).count() as u64;
            let first = match self.request.mode {
                DefragMode::Rewrite => {
                    self.volume
                        .change(Budget::Paid, |txn| txn.allocate(count))?
                        .start
                }
                _ => BlockNo(0),
            };
            for (nth, (block, _)) in (0..).zip(blocks.iter_mut().zip(moving()).filter(|it| it.1)) {
                *block = first.plus(nth);
            }
        }
        self.stage(window, &blocks, contents)
    }

    #[inline(never)]
    fn stage(
        &self,
        window: &Window,
        blocks: &[BlockNo],
        contents: Vec<Block>,
    ) -> Result<Vec<Staged>> {
        let mut staged = Vec::with_capacity(window.len())?;
        for (((member, old), block), content) in window.iter().zip(blocks).zip(contents) {
            // A file that shares the block may have pre-allocated it.
            let class = match (member.state, old.base.form.class) {
                (ExtentState::Filled, _) | (_, Class::Reserved) => Class::Reserved,
                (_, Class::Data) => Class::Data,
                _ => return Err(Error::Corrupt("an extent maps a block that is not data")),
            };
            let owner = Owner {
                ino: self.ino.0,
                index: member.index,
            };
            let mut write = Staged::new(*block, Arc::new(content)?, class, owner, self.codec);
            write.is_verbatim =
                self.codec == Codec::None && FileBlock(member.index + 1).offset() <= self.size;
            staged.push(write)?;
        }
        Ok(staged)
    }

    /// Returns whether there was room. Unless it `grows`, it draws on the reserve for overwrites.
    #[inline(never)]
    fn write(&self, window: &Window, staged: &[Staged], grows: bool) -> Result<bool> {
        let (volume, count) = (self.volume, staged.len() as u64);
        let purpose = if grows {
            Purpose::Growth
        } else {
            Purpose::Overwrite
        };
        let mut reservation =
            match volume.with_space(|| volume.store.parts.space.reserve(purpose, count)) {
                Err(Error::NoSpace) => return Ok(false),
                reserved => reserved?,
            };
        volume.change(Budget::Paid, |txn| {
            remap(txn, self.ino, window, staged)?;
            txn.spend_reservation(count * BLOCK_RESERVE);
            staged
                .iter()
                .try_for_each(|write| txn.put_block(write.clone()))
        })?;
        (0..count).for_each(|_| reservation.spend());
        Ok(true)
    }

    fn run(&mut self, mut from: u64) -> Result<()> {
        for _ in 0..STEP_WINDOWS {
            if from >= MAX_FILE_BLOCKS || self.packed >= STEP_BLOCKS {
                break;
            }
            check_not_killed()?;
            let (window, end) = self.window(from)?;
            self.tidy(window)?;
            from = end.max(from + 1);
            relax();
        }
        self.done.next = (from < MAX_FILE_BLOCKS).then_some(FileBlock(from));
        Ok(())
    }
}

impl Volume {
    /// Rewrites a bounded part of a regular file, from block `from` on, where that is stored untidily.
    /// Its contents and its attributes stay as they are, and a fatal signal ends it. An encrypted file
    /// is left alone.
    ///
    /// The caller writes the file's dirty blocks first, and keeps it from being written and snapshots
    /// from being taken.
    pub fn defrag_step(
        &self,
        file: &FileHandle,
        from: FileBlock,
        request: Defrag,
    ) -> Result<Defragged> {
        let (parts, _extents) = (&self.store.parts, file.lock());
        if request.mode == DefragMode::Rewrite {
            parts.status.check_writable()?;
        }
        // These take their workspace with them when they go.
        let own = request
            .zstd_level
            .map(|level| Codecs::new().inspect(|it| it.set_zstd_level(level)));
        let own = own.transpose()?;
        let usual = own
            .as_ref()
            .map_or(parts.status.options().codec, |_| Codec::Zstd);
        let found = self.inspect_inode(View::LIVE, file.ino(), |txn| {
            match txn.inode(file.ino())? {
                inode if has_sealed_blocks(&inode) => Ok(None),
                inode if inode.kind == FileType::Regular => {
                    Ok(Some((inode.size, codec_for(&inode, usual))))
                }
                _ => Err(Error::Invalid("only a regular file can be defragmented")),
            }
        })?;
        let Some((size, codec)) = found else {
            return Ok(Defragged::default());
        };
        let mut step = Step {
            volume: self,
            ino: file.ino(),
            size,
            request,
            codec,
            codecs: own.as_ref().unwrap_or(&parts.codecs),
            packed: 0,
            done: Defragged::default(),
        };
        self.blame(file.ino(), step.run(from.0)).map(|()| step.done)
    }
}
