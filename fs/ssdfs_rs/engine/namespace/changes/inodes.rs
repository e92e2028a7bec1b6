// SPDX-License-Identifier: GPL-2.0

//! Finding the inodes that differ between two views.
//!
//! A block is overwritten, and a node is changed, with no change to what points to it. So each inode
//! is looked at, but only the offset table is asked about its blocks.

use super::super::Volume;
use super::pair::{to_the_end, Pair, Side};
use crate::engine::btree::Tree;
use crate::engine::format::inode::{Ino, Inode, Part, INODE_TREE_ROOT};
use crate::engine::format::node::{Node, Value};
use crate::engine::format::{fork, Extent};
use crate::engine::{Change, Error, Result, View};
use crate::platform::Vec;
use core::ops::{ControlFlow, Range};

const INODES_AT_ONCE: usize = 128;

/// The records of some inodes that follow each other.
#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    /// Each inode, and where its parts are in those.
    inodes: Vec<(Ino, [Range<usize>; Part::ALL.len()])>,
    /// The inode that follows, if any does.
    next: Option<Ino>,
}

type Records<'a> = [&'a [u8]; Part::ALL.len()];

impl Batch {
    #[inline(never)]
    fn read(volume: &Volume, view: View, from: Ino) -> Result<Self> {
        volume.inspect(view, |txn| {
            let (mut batch, keys) = (Self::default(), from.key(Part::Core)..=u64::MAX);
            Tree::at_block(INODE_TREE_ROOT).scan(txn, keys, |key, value| {
                let Some((ino, part)) = Ino::of_key(key) else {
                    return Ok(ControlFlow::Continue(()));
                };
                if batch.inodes.last().is_none_or(|last| last.0 != ino) {
                    if batch.inodes.len() == INODES_AT_ONCE {
                        batch.next = Some(ino);
                        return Ok(ControlFlow::Break(()));
                    }
                    batch.inodes.push((ino, Default::default()))?;
                }
                let (start, last) = (batch.bytes.len(), batch.inodes.len() - 1);
                batch.inodes[last].1[part as usize] = start..start + value.len();
                batch
                    .bytes
                    .extend_from_slice(value)
                    .map(ControlFlow::Continue)
            })?;
            Ok(batch)
        })
    }

    fn records(&self, ino: Ino) -> Option<Records<'_>> {
        let nth = self.inodes.binary_search_by_key(&ino, |it| it.0).ok()?;
        Some(self.inodes[nth].1.clone().map(|part| &self.bytes[part]))
    }
}

/// The inode of `records`, if it has a name.
fn named(ino: Ino, records: Option<&Records<'_>>) -> Result<Option<Inode>> {
    let inode = records.map(|it| Inode::decode(ino, it[Part::Core as usize]));
    Ok(inode.transpose()?.filter(|it| it.links > 0))
}

/// Whether both `views` have the same versions of all of `extent`.
fn is_untouched(volume: &Volume, views: [View; 2], mut extent: Extent) -> Result<bool> {
    while extent.len > 0 {
        let index = &volume.store.parts.index;
        let (true, len) = index.read(|state| state.compare(views, extent))? else {
            return Ok(false);
        };
        (extent.start, extent.len) = (extent.start.plus(len), extent.len - len);
    }
    Ok(true)
}

/// Whether an inode that has `records` in both `views` is the same, if they are enough to tell.
#[inline(never)]
fn is_plainly_same(
    volume: &Volume,
    views: [View; 2],
    inode: &Inode,
    records: &Records<'_>,
) -> Result<bool> {
    let mut mappings = Vec::new();
    for part in [Part::Content, Part::Xattrs] {
        let root = records[part as usize];
        if root.is_empty() {
            continue;
        }
        crate::engine::btree::check_root(root)?;
        for entry in Node(root).entries() {
            let is_same = match entry.value {
                Value::Data(value) if part == Part::Content && !inode.is_directory() => {
                    fork::decode(entry.key, value, &mut mappings).map(|()| true)?
                }
                Value::Data(_) => true,
                // A leaf of names leads nowhere.
                Value::Index(start) if inode.is_directory() && Node(root).level() == 1 => {
                    is_untouched(volume, views, Extent { start, len: 1 })?
                }
                Value::Index(_) => false,
            };
            if !is_same {
                return Ok(false);
            }
        }
    }
    let mut stored = mappings
        .iter()
        .filter(|it| it.state != fork::ExtentState::Preallocated);
    stored.try_fold(true, |all, it| {
        Ok(all && is_untouched(volume, views, it.extent)?)
    })
}

/// Whether anything but the attributes of an inode differs.
#[inline(never)]
fn has_changes(volume: &Volume, old: &Side, new: &Side) -> Result<bool> {
    // It stands for the first change, and goes no further than this function.
    const FOUND: Error = Error::Exists;
    let (pair, reverse) = (
        Pair::new(volume, Some(old), new),
        Pair::new(volume, Some(new), old),
    );
    let mut next_blocks = |from| match pair.step(from)? {
        step if step.is_changed => Err(FOUND),
        step => Ok(step.next()),
    };
    let compared = to_the_end(&mut next_blocks)
        .and_then(|()| to_the_end(&mut |from| pair.xattrs(from, &mut |_| Err(FOUND))))
        .and_then(|()| to_the_end(&mut |from| pair.new_entries(from, &mut |_| Err(FOUND))))
        .and_then(|()| to_the_end(&mut |from| reverse.new_entries(from, &mut |_| Err(FOUND))));
    match compared {
        Err(FOUND) => Ok(true),
        same => same.map(|()| false),
    }
}

/// Whether `ino`, which has the same `records` in both `views`, is the same or has no name.
#[inline(never)]
fn is_same(volume: &Volume, views: [View; 2], ino: Ino, records: &Records<'_>) -> Result<bool> {
    let Some(inode) = &named(ino, Some(records))? else {
        return Ok(true);
    };
    let side = |view| Side {
        view,
        inode: *inode,
    };
    Ok(is_plainly_same(volume, views, inode, records)?
        || !has_changes(volume, &side(views[0]), &side(views[1]))?)
}

/// Appends what has become of `ino`, which differs.
#[inline(never)]
fn append(ino: Ino, [old, new]: &[Option<Records<'_>>; 2], out: &mut Vec<u8>) -> Result<()> {
    match named(ino, new.as_ref())? {
        Some(inode) => Change::Inode(inode).encode(ino, out),
        None if named(ino, old.as_ref())?.is_some() => Change::Gone.encode(ino, out),
        None => Ok(()),
    }
}

/// Appends the inodes from `from` on that are new, changed or gone, as far as it gets in one step.
/// Returns where to go on.
#[inline(never)]
pub(super) fn describe(
    volume: &Volume,
    (old, new): (Option<View>, View),
    from: u64,
    out: &mut Vec<u8>,
) -> Result<Option<u64>> {
    let (from, views) = (
        Ino(from).clamp(Ino::ROOT, Ino::END),
        [old.unwrap_or(new), new],
    );
    let before = old.map(|old| Batch::read(volume, old, from)).transpose()?;
    let both = [before.unwrap_or_default(), Batch::read(volume, new, from)?];
    let (end, mut done) = (both.iter().filter_map(|it| it.next).min(), [0; 2]);
    loop {
        let heads = [0, 1].map(|nth| both[nth].inodes.get(done[nth]).map(|it| it.0));
        let first = heads.into_iter().flatten().min();
        let Some(ino) = first.filter(|ino| end.is_none_or(|end| *ino < end)) else {
            return Ok(end.map(|ino| ino.0));
        };
        done = [0, 1].map(|nth| done[nth] + usize::from(heads[nth] == first));
        match &[both[0].records(ino), both[1].records(ino)] {
            [Some(old), Some(new)] if old == new && is_same(volume, views, ino, old)? => {}
            records => append(ino, records, out)?,
        }
    }
}
