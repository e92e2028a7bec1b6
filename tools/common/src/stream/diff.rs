// SPDX-License-Identifier: GPL-2.0

//! The paths that differ between two views.

use super::source::Comparison;
use super::Source;
use anyhow::Result;
use ssdfs_core::format::inode::{Ino, Inode};
use ssdfs_core::{Change, Topic, View};
use std::collections::{BTreeMap, BTreeSet};

/// What has become of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Difference {
    /// Only the new view has it.
    Added,
    /// Only the old one has.
    Removed,
    /// It is another file, or its contents or attributes differ in more than the time of access.
    Changed,
}

/// Every path of `view`. An inode does not know its names.
fn paths(source: &dyn Source, view: View) -> Result<BTreeMap<Vec<u8>, Ino>> {
    let all = Comparison {
        source,
        old: None,
        new: view,
    };
    let inodes = all.inodes()?.into_iter().filter_map(|(_, inode)| inode);
    let mut unseen = BTreeSet::from_iter(inodes.filter(Inode::is_directory).map(|it| it.ino));
    let (mut found, mut waiting) = (BTreeMap::new(), vec![(Vec::new(), Ino::ROOT)]);
    while let Some((path, ino)) = waiting.pop() {
        if unseen.remove(&ino) {
            all.changes(Topic::Links, ino, &mut |_, change| {
                if let Change::Link(name, ino) = change {
                    waiting.push(([&path[..], b"/", name].concat(), ino));
                }
            })?;
        }
        found.insert(if path.is_empty() { b"/".into() } else { path }, ino);
    }
    Ok(found)
}

/// The inodes of both views that have changed.
fn changed(source: &dyn Source, old: View, new: View) -> Result<BTreeSet<Ino>> {
    let between = |old, new| Comparison {
        source,
        old: Some(old),
        new,
    };
    let (before, mut changed) = (
        BTreeMap::from_iter(between(new, old).inodes()?),
        BTreeSet::new(),
    );
    for (ino, now) in between(old, new).inodes()? {
        let (Some(Some(before)), Some(now)) = (before.get(&ino), now) else {
            continue;
        };
        let mut differs = now
            != Inode {
                atime: now.atime,
                ..*before
            };
        for topic in [Topic::Unlinks, Topic::Links, Topic::Xattrs, Topic::Blocks] {
            if !differs {
                between(old, new).changes(topic, ino, &mut |_, _| differs = true)?;
            }
        }
        changed.extend(differs.then_some(ino));
    }
    Ok(changed)
}

/// Those paths, in order, from the volume's root. A file that has moved is removed and added.
pub fn diff(source: &dyn Source, old: View, new: View) -> Result<BTreeMap<Vec<u8>, Difference>> {
    let (mut before, changed) = (paths(source, old)?, changed(source, old, new)?);
    let mut found = BTreeMap::new();
    for (path, ino) in paths(source, new)? {
        match before.remove(&path) {
            None => found.insert(path, Difference::Added),
            Some(old) if old != ino || changed.contains(&ino) => {
                found.insert(path, Difference::Changed)
            }
            Some(_) => None,
        };
    }
    found.extend(before.into_keys().map(|path| (path, Difference::Removed)));
    Ok(found)
}
