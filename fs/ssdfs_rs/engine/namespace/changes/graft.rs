// SPDX-License-Identifier: GPL-2.0

//! Moving whole folders within a detour: from its home into a snapshot that is returned to, and from
//! below the root to the root.

use super::super::{FileHandle, Inodes};
use super::blocks::Step;
use super::borrow::Borrower;
use super::pair::{to_the_end, Pair, Side};
use super::restorer::Restorer;
use crate::engine::format::change::SealedRun;
use crate::engine::format::feature::has_sealed_blocks;
use crate::engine::format::inode::{FileType, Ino};
use crate::engine::format::piece::LOSS_MARKER;
use crate::engine::format::BLOCK_SIZE;
use crate::engine::map::{Key, Map};
use crate::engine::segment::Budget;
use crate::engine::{Error, Feature, Plan, Result, View};
use crate::platform::{check_not_killed, relax, Vec};

impl Key for Ino {
    fn bits(self) -> u64 {
        self.0
    }
}

const NO_INODE: Error = Error::Corrupt("a name leads to no inode");

/// The inode that has `name` in `dir`, if any has, and whether that is a directory.
#[inline(never)]
fn child(restorer: Restorer<'_>, view: View, dir: Ino, name: &[u8]) -> Result<Option<(Ino, bool)>> {
    match restorer.volume.lookup(view, dir, name) {
        Err(Error::NotFound) => Ok(None),
        inode => inode.map(|it| Some((it.ino, it.is_directory()))),
    }
}

/// The folder that `names` lead to from `dir`, if they lead to one.
#[inline(never)]
pub(super) fn resolve<'n>(
    restorer: Restorer<'_>,
    (view, mut dir): (View, Ino),
    names: impl Iterator<Item = &'n [u8]>,
) -> Result<Option<Ino>> {
    for name in names {
        if Feature::Encryption.marks(&restorer.volume.inode(view, dir)?) {
            return Err(Error::NO_KEY);
        }
        match child(restorer, view, dir, name)? {
            Some((ino, true)) => dir = ino,
            _ => return Ok(None),
        }
    }
    Ok(Some(dir))
}

/// Copies folders of a detour's home to the live volume.
pub(super) struct Grafter<'a> {
    restorer: Restorer<'a>,
    home: View,
    /// The snapshot that the live volume was when the detour began.
    base: View,
    /// What the files that have several names have become.
    linked: Map<Ino, Ino>,
}

impl<'a> Grafter<'a> {
    pub(super) fn new(restorer: Restorer<'a>, home: View, base: View) -> Self {
        let linked = Map::default();
        Self {
            restorer,
            home,
            base,
            linked,
        }
    }

    fn attach(&self, dir: Ino, name: &[u8], ino: Ino) -> Result<()> {
        self.restorer
            .volume
            .aside(&mut || self.restorer.attach(dir, name, ino))
    }

    fn detach(&self, dir: Ino, name: &[u8]) -> Result<Ino> {
        let (restorer, mut ino) = (self.restorer, dir);
        restorer
            .volume
            .aside(&mut || restorer.detach(dir, name).map(|it| ino = it))?;
        Ok(ino)
    }

    /// Takes every name out of `dir`, and out of the folders that were in it.
    #[inline(never)]
    fn empty(&self, dir: Ino) -> Result<()> {
        let mut folders = Vec::copy_of(&[dir])?;
        while let Some(dir) = folders.pop() {
            to_the_end(&mut |from| {
                let entries = self.restorer.volume.list(View::LIVE, dir, from)?;
                for entry in entries.iter() {
                    self.detach(dir, &entry.name)?;
                    if entry.kind == FileType::Directory {
                        folders.push(entry.ino)?;
                    }
                }
                check_not_killed().map(|()| entries.last().map(|it| it.position + 1))
            })?;
        }
        Ok(())
    }

    /// Takes `name` out of `dir`, if it is there, and all names below it.
    fn remove(&self, dir: Ino, name: &[u8]) -> Result<()> {
        let Some((ino, is_directory)) = child(self.restorer, View::LIVE, dir, name)? else {
            return Ok(());
        };
        self.detach(dir, name)?;
        match is_directory {
            true => self.empty(ino),
            false => Ok(()),
        }
    }

    fn side(&self, ino: Ino) -> Result<Side> {
        Side::find(self.restorer.volume, self.home, ino)?.ok_or(NO_INODE)
    }

    #[inline(never)]
    fn copy_step(&self, pair: &Pair<'_>, step: &Step, target: &FileHandle) -> Result<()> {
        let (restorer, ino, blocks) = (self.restorer, target.ino(), &step.new.blocks);
        if !step.new.has_data() || has_sealed_blocks(&pair.new.inode) {
            return pair.describe(step, &mut |change| restorer.apply(ino, &change));
        }
        // A pre-allocated block could be one that is freed to hide a source.
        if !step.had_data {
            restorer.punch(ino, blocks.clone())?;
        }
        let (source, size, is_alone) = (pair.new, pair.new.inode.size, true);
        Borrower {
            restorer,
            source,
            target,
            size,
            is_alone,
        }
        .borrow(&step.new, blocks.start)
    }

    /// Damage must not keep a volume from returning, so a block that cannot be read stays such a block.
    #[inline(never)]
    fn copy_blocks(&self, pair: &Pair<'_>, ino: Ino) -> Result<()> {
        let (target, mut singly_until) = (FileHandle::new(ino)?, 0);
        to_the_end(&mut |index| {
            let mut step = pair.step(index)?;
            if index < singly_until {
                step.new.cut(index + 1);
            }
            let copy = &mut || self.copy_step(pair, &step, &target);
            match step.is_changed.then(|| self.restorer.volume.aside(copy)) {
                Some(Err(error)) if error.is_damage() && self.restorer.volume.is_writable() => {
                    if index >= singly_until {
                        singly_until = step.new.blocks.end;
                        return Ok(Some(index));
                    }
                    let (kept, bytes) = (BLOCK_SIZE as u16, &LOSS_MARKER[..]);
                    let lost = SealedRun {
                        index,
                        blocks: 1,
                        used: 1,
                        kept,
                        bytes,
                    };
                    self.restorer
                        .volume
                        .aside(&mut || self.restorer.put_piece(ino, &lost))?;
                }
                copied => copied.unwrap_or(Ok(()))?,
            }
            check_not_killed().map(|()| step.next())
        })
    }

    /// Makes `ino`, which is `old` if it is there, like `new` in all but names.
    #[inline(never)]
    fn copy_inode(&self, old: Option<&Side>, new: &Side, ino: Ino) -> Result<()> {
        let (restorer, pair) = (self.restorer, Pair::new(self.restorer.volume, old, new));
        restorer
            .volume
            .aside(&mut || restorer.put_inode(ino, &new.inode))?;
        restorer.volume.aside(&mut || {
            to_the_end(&mut |from| pair.xattrs(from, &mut |change| restorer.apply(ino, &change)))
        })?;
        self.copy_blocks(&pair, ino)
    }

    #[inline(never)]
    fn next_ino(&self) -> Result<Ino> {
        let totals = (self.restorer.volume).inspect(View::LIVE, |txn| txn.totals())?;
        Ok(Ino(totals.next_ino.get()))
    }

    /// Copies the home's inode `source`, with its number unless a file that stays has that.
    #[inline(never)]
    fn adopt(&mut self, source: Ino) -> Result<Ino> {
        if let Some(ino) = self.linked.get(source) {
            return Ok(*ino);
        }
        let (new, mut old, mut ino) = (self.side(source)?, None, source);
        self.restorer.volume.aside(&mut || {
            match self.restorer.find(ino)? {
                Some(_) if !self.restorer.is_free_for(&new.inode)? => ino = self.next_ino()?,
                Some(_) => {
                    let (view, inode) = (self.base, self.restorer.volume.inode(self.base, ino)?);
                    old = Some(Side { view, inode });
                }
                None => {}
            }
            Ok(())
        })?;
        self.copy_inode(old.as_ref(), &new, ino)?;
        if new.inode.links > 1 && !new.inode.is_directory() {
            self.linked.insert(source, ino)?;
        }
        Ok(ino)
    }

    /// Makes a new, empty folder that is like the home's `model`.
    #[inline(never)]
    fn imitate(&self, model: Ino) -> Result<Ino> {
        let ino = self.next_ino()?;
        self.copy_inode(None, &self.side(model)?, ino).map(|()| ino)
    }

    /// The folder below `root` that is to hold the home's `path`, and the name in it. Folders that are
    /// missing on the way are made as the home has them.
    #[inline(never)]
    fn make_way<'p>(&self, root: Ino, path: &'p [u8]) -> Result<(Ino, &'p [u8])> {
        let (mut names, mut dir, mut model) = (Plan::names(path), root, Ino::ROOT);
        let last = names.next_back().unwrap_or_default();
        for name in names {
            model = child(self.restorer, self.home, model, name)?
                .ok_or(NO_INODE)?
                .0;
            dir = match resolve(self.restorer, (View::LIVE, dir), [name].into_iter())? {
                Some(found) => found,
                None => {
                    self.remove(dir, name)?;
                    let ino = self.imitate(model)?;
                    self.attach(dir, name, ino).map(|()| ino)?
                }
            };
        }
        self.remove(dir, last).map(|()| (dir, last))
    }

    #[inline(never)]
    fn copy_folder(&mut self, source: Ino, (dir, name): (Ino, &[u8])) -> Result<()> {
        let top = self.adopt(source)?;
        self.attach(dir, name, top)?;
        let mut folders = Vec::copy_of(&[(source, top)])?;
        while let Some((source, copy)) = folders.pop() {
            to_the_end(&mut |from| {
                let entries = self.restorer.volume.list(self.home, source, from)?;
                for entry in entries.iter() {
                    let ino = self.adopt(entry.ino)?;
                    self.attach(copy, &entry.name, ino)?;
                    if entry.kind == FileType::Directory {
                        // Only then is no folder entered twice.
                        let parent = self.side(entry.ino)?.inode.parent;
                        (parent == source && entry.ino != source)
                            .then_some(())
                            .ok_or(NO_INODE)?;
                        folders.push((entry.ino, ino))?;
                    }
                    relax();
                }
                Ok(entries.last().map(|it| it.position + 1))
            })?;
        }
        Ok(())
    }

    fn in_home(&self, path: &[u8]) -> Result<Option<Ino>> {
        resolve(self.restorer, (self.home, Ino::ROOT), Plan::names(path))
    }

    /// Makes the folders that `plan` keeps what they are in the home. One that is gone there stays as the
    /// snapshot has it.
    #[inline(never)]
    pub(super) fn keep(&mut self, plan: &Plan) -> Result<()> {
        let volume = self.restorer.volume;
        // No number is given to a second file.
        let next_ino = volume
            .inspect(self.home, |txn| txn.totals())?
            .next_ino
            .get();
        self.restorer.volume.aside(&mut || {
            volume.change(Budget::Paid, |txn| {
                let mut totals = txn.totals()?;
                totals.next_ino = totals.next_ino.get().max(next_ino).into();
                txn.put_totals(&totals)
            })
        })?;
        // All are cleared first, so that a file which went from one to another keeps its number.
        let mut places = Vec::new();
        for path in plan.kept() {
            if let Some(source) = self.in_home(path)? {
                places.push((source, self.make_way(Ino::ROOT, path)?))?;
            }
        }
        (places.iter()).try_for_each(|(source, place)| self.copy_folder(*source, *place))?;
        self.restorer
            .volume
            .aside(&mut || self.restorer.release_unnamed())
    }

    /// Takes the folder at `path` out of the tree, with all that is in it.
    fn lift(&self, path: &[u8]) -> Result<Ino> {
        let mut names = Plan::names(path);
        let name = names.next_back().unwrap_or_default();
        let dir = resolve(self.restorer, (View::LIVE, Ino::ROOT), names)?;
        self.detach(dir.ok_or(Error::NotFound)?, name)
    }

    /// Makes what is in the folder `path` the whole volume, with the folders that `plan` keeps.
    #[inline(never)]
    pub(super) fn switch(&self, path: &[u8], plan: &Plan) -> Result<()> {
        let top = self.in_home(path)?.ok_or(Error::NotFound)?;
        self.lift(path)?;
        for path in plan.kept() {
            if self.in_home(path)?.is_some() {
                let (dir, name) = self.make_way(top, path)?;
                self.attach(dir, name, self.lift(path)?)?;
            }
        }
        self.empty(Ino::ROOT)?;
        self.replace_root(top)?;
        to_the_end(&mut |from| {
            let entries = self.restorer.volume.list(View::LIVE, top, from)?;
            for entry in entries.iter() {
                let ino = self.detach(top, &entry.name)?;
                self.attach(Ino::ROOT, &entry.name, ino)?;
            }
            Ok(entries.last().map(|it| it.position + 1))
        })?;
        self.restorer
            .volume
            .aside(&mut || self.restorer.release_unnamed())
    }

    #[inline(never)]
    fn replace_root(&self, top: Ino) -> Result<()> {
        let (old, new) = (self.side(Ino::ROOT)?, self.side(top)?);
        match Feature::Encryption.marks(&new.inode) {
            true => Err(Error::NO_KEY),
            false => self.copy_inode(Some(&old), &new, Ino::ROOT),
        }
    }
}
