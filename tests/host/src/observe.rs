// SPDX-License-Identifier: GPL-2.0

//! Reads a volume back into the form of the model, through the calls that a VFS makes.

use crate::content::{is_zeros, Bytes, Data};
use crate::keys::keyed;
use crate::model::{Model, Node, Tree};
use ssdfs_core::format::inode::{FileType, Ino, Inode, VolumeRecord};
use ssdfs_core::format::{Extent, Segment};
use ssdfs_core::offline::{Inodes, Inspector};
use ssdfs_core::{private, Error, Feature, FileBlock, QuotaKind, Result, View, Volume};
use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::rc::Rc;

/// The size of a block of a Merkle tree.
pub const MERKLE_BLOCK: usize = 1024;

/// All of `volume`. What equals `likely` shares its memory, which makes comparing cheap.
pub fn volume(volume: &Volume, likely: &Model) -> Result<Model> {
    let mut snapshots = BTreeMap::new();
    for snapshot in volume.admin().snapshots()?.iter() {
        let name = Bytes::from(snapshot.name());
        let view = volume.admin().open_view(&name)?;
        let seen = tree(
            volume,
            view,
            likely.snapshots.get(&name).map_or(&likely.live, |it| it),
        );
        snapshots.insert(name, Rc::new(seen?));
    }
    Ok(Model {
        live: tree(volume, View::LIVE, &likely.live)?,
        snapshots,
    })
}

/// The inodes that the root or the list of orphans leads to.
pub fn tree(volume: &Volume, view: View, likely: &Tree) -> Result<Tree> {
    let (totals, mut waiting) = Inspector(volume).inspect(view, |txn| {
        let mut roots = vec![Ino::ROOT];
        txn.tree(VolumeRecord::Orphans as u64)?
            .scan(txn, 0..=u64::MAX, |ino, _| {
                roots.push(Ino(ino));
                Ok(ControlFlow::Continue(()))
            })?;
        Ok((txn.totals()?, roots))
    })?;
    let mut tree = Tree {
        next_ino: totals.next_ino.get(),
        nodes: BTreeMap::new(),
        limits: limits(volume, view)?,
    };
    while let Some(ino) = waiting.pop() {
        if tree.nodes.contains_key(&ino) {
            continue;
        }
        let likely = likely.nodes.get(&ino);
        let seen = node(volume, view, ino, likely.map(|it| &**it))?;
        waiting.extend(seen.entries.values());
        let same = likely.filter(|likely| ***likely == seen).cloned();
        tree.nodes
            .insert(ino, same.unwrap_or_else(|| Rc::new(seen)));
    }
    assert_eq!(
        totals.inodes.get(),
        tree.nodes.len() as u64,
        "inodes counted and reachable"
    );
    Ok(tree)
}

/// The hard limits of quotas.
fn limits(volume: &Volume, view: View) -> Result<BTreeMap<(QuotaKind, u32), [u64; 2]>> {
    let mut limits = BTreeMap::new();
    for kind in QuotaKind::ALL
        .iter()
        .copied()
        .filter(|_| volume.has_quotas())
    {
        let mut from = Some(0);
        while let Some((id, it)) = from.map_or(Ok(None), |id| volume.next_quota(view, kind, id))? {
            limits.insert((kind, id), [it.space.hard, it.inodes.hard]);
            from = id.checked_add(1);
        }
    }
    limits.retain(|_, hard| *hard != [0, 0]);
    Ok(limits)
}

/// The private attributes of `inode`. The first block of a Merkle tree stands for all.
fn private_xattrs(volume: &Volume, view: View, inode: &Inode) -> Result<Vec<(Bytes, Bytes)>> {
    let (handle, mut found) = (keyed(inode.ino)?, Vec::new());
    for name in [private::CONTEXT, private::PROJECT] {
        match volume.xattr(view, inode.ino, name) {
            Err(Error::NoAttribute) => {}
            value => found.push((name.into(), value?[..].into())),
        }
    }
    if Feature::Verity.marks(inode) {
        let descriptor = volume.verity_descriptor(&handle.in_view(view))?;
        found.push((private::DESCRIPTOR.into(), descriptor[..].into()));
    }
    let mut block = [0; MERKLE_BLOCK];
    volume.read_merkle(&handle.in_view(view), 0, &mut block)?;
    found.extend((!is_zeros(&block)).then(|| (private::MERKLE.into(), block[..].into())));
    Ok(found)
}

/// One inode.
pub fn node(volume: &Volume, view: View, ino: Ino, likely: Option<&Node>) -> Result<Node> {
    let inode = volume.inode(view, ino)?;
    let mut node = Node {
        inode: Inode {
            blocks: 0,
            spare: Extent::default(),
            ..inode
        },
        entries: BTreeMap::new(),
        xattrs: BTreeMap::new(),
        blocks: BTreeMap::new(),
    };
    let names = volume.list_xattrs(view, ino)?;
    for name in names
        .split(|byte| *byte == 0)
        .filter(|name| !name.is_empty())
    {
        let old = node
            .xattrs
            .insert(name.into(), volume.xattr(view, ino, name)?[..].into());
        assert!(old.is_none(), "{ino:?} lists an attribute twice");
    }
    if Feature::Verity.is_in(volume.admin().features()) {
        node.xattrs.extend(private_xattrs(volume, view, &inode)?);
    }
    match inode.kind {
        FileType::Directory => node.entries = entries(volume, view, ino)?,
        FileType::Regular => node.blocks = blocks(volume, view, &inode, likely)?,
        FileType::Symlink => {
            _ = node
                .blocks
                .insert(0, Data::padded(&volume.read_link(view, ino)?))
        }
        _ => {}
    }
    Ok(node)
}

/// The names in a directory.
pub fn entries(volume: &Volume, view: View, dir: Ino) -> Result<BTreeMap<Bytes, Ino>> {
    let (mut entries, mut position) = (BTreeMap::new(), 0);
    loop {
        let listed = volume.list(view, dir, position)?;
        if listed.is_empty() {
            return Ok(entries);
        }
        for entry in listed {
            let found = volume.lookup(view, dir, &entry.name)?;
            assert_eq!(
                (found.ino, found.kind),
                (entry.ino, entry.kind),
                "lookup and listing"
            );
            let is_new = entries.insert(entry.name[..].into(), entry.ino).is_none();
            assert!(
                is_new && entry.position >= position,
                "{dir:?} lists a name twice"
            );
            position = entry.position + 1;
        }
    }
}

/// The runs of blocks of a file that are not holes.
pub fn mapped(volume: &Volume, view: View, ino: Ino) -> Result<Vec<Range<u64>>> {
    let mut runs: Vec<Range<u64>> = Vec::new();
    let mut next = FileBlock(0);
    while let Some(span) = volume.next_span(view, ino, next)? {
        next = span.index + span.len;
        match runs.last_mut() {
            Some(last) if last.end == span.index.0 => last.end = next.0,
            _ => runs.push(span.index.0..next.0),
        }
    }
    Ok(runs)
}

/// The blocks that are not zeros, those past the end of the file included.
fn blocks(
    volume: &Volume,
    view: View,
    inode: &Inode,
    likely: Option<&Node>,
) -> Result<BTreeMap<u64, Data>> {
    /// Holes up to this long are read too.
    const GAP: u64 = 16;
    let runs = mapped(volume, view, inode.ino)?;
    let count: u64 = runs.iter().map(|run| run.end - run.start).sum();
    assert_eq!(
        inode.blocks, count,
        "blocks counted and mapped in {:?}",
        inode.ino
    );

    let (mut blocks, file) = (BTreeMap::new(), keyed(inode.ino)?);
    for near in runs.chunk_by(|left, right| right.start - left.end <= GAP) {
        let range = FileBlock(near[0].start)..FileBlock(near[near.len() - 1].end);
        volume.read_into(
            &file.in_view(view),
            range,
            &mut |FileBlock(index), bytes: &[u8]| {
                if !is_zeros(bytes) {
                    let same = likely
                        .and_then(|it| it.blocks.get(&index))
                        .filter(|it| it.is(bytes));
                    blocks.insert(index, same.cloned().unwrap_or_else(|| Data::padded(bytes)));
                }
            },
        )?;
    }
    Ok(blocks)
}

/// The contents of a file that is small.
pub fn read_all(volume: &Volume, view: View, ino: Ino) -> Vec<u8> {
    let mut bytes = vec![0; volume.inode(view, ino).expect("an inode").size as usize];
    let file = keyed(ino).expect("a handle");
    assert_eq!(
        volume.read_bytes(&file.in_view(view), 0, &mut bytes),
        Ok(bytes.len())
    );
    bytes
}

/// The links from deltas to their sources.
pub fn count_links(volume: &Volume) -> usize {
    let (inspector, mut from, mut links) = (Inspector(volume), Segment(0), 0);
    while let Ok(Some(segment)) = inspector.next_segment(from) {
        let ties = inspector.ties(segment).unwrap_or_default();
        links += ties.iter().filter(|tie| tie.source().is_some()).count();
        from = Segment(segment.0 + 1);
    }
    links
}
