// SPDX-License-Identifier: GPL-2.0

//! Making the directories one tree again, with all that has no place in it under `lost+found`.

use super::plan::{new_file, Plan};
use crate::survey::Entry;
use crate::text::escape;
use ssdfs_core::format::dentry::MAX_NAME;
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::offline::Naming;
use std::collections::{BTreeMap, HashMap, HashSet};

/// The number of names of each inode that has been reached.
type Reached = HashMap<Ino, u32>;

/// The first of `wanted`, `wanted.1`, `wanted.2` and so on that `is_free` accepts.
fn free_name(wanted: &[u8], mut is_free: impl FnMut(&[u8]) -> bool) -> Vec<u8> {
    let stem = &wanted[..wanted.len().min(MAX_NAME - 12)];
    let numbered = (1_u32..).map(|nth| [stem, format!(".{nth}").as_bytes()].concat());
    [stem.to_vec()]
        .into_iter()
        .chain(numbered)
        .find(|name| is_free(name))
        .unwrap_or_default()
}

impl Plan {
    /// Goes down from `top`, and drops each name that cannot stay.
    fn reach(&mut self, top: Ino, reached: &mut Reached) {
        reached.insert(top, 1);
        let mut pending = vec![top];
        while let Some(directory) = pending.pop() {
            let Some(file) = self.files.get_mut(&directory) else {
                continue;
            };
            let mut entries = std::mem::take(&mut file.entries.items);
            entries.retain_mut(|entry| {
                let is_directory = match self.files.get(&entry.ino) {
                    _ if self.damaged.contains(&entry.ino) => return false,
                    Some(file)
                        if !file.inode.is_directory() || !reached.contains_key(&entry.ino) =>
                    {
                        entry.kind = file.inode.kind;
                        file.inode.is_directory()
                    }
                    other => {
                        let why = if other.is_some() {
                            "a directory's second name"
                        } else {
                            "which led nowhere"
                        };
                        let name = escape(&entry.name);
                        self.actions.push(format!(
                            "inode {}: removed the entry {name}, {why}",
                            directory.0
                        ));
                        return false;
                    }
                };
                *reached.entry(entry.ino).or_default() += 1;
                pending.extend(is_directory.then_some(entry.ino));
                true
            });
            self.files
                .entry(directory)
                .and_modify(|file| file.entries.items = entries);
        }
    }

    /// Finds or makes `lost+found`, and returns it with its name.
    fn lost_and_found(&mut self, reached: &mut Reached) -> (Ino, Vec<u8>) {
        let root = &self.files[&Ino::ROOT];
        let identity = |name: &[u8]| {
            Naming::of(&root.inode)
                .identity(name)
                .ok()
                .map(|it| it.to_vec())
        };
        let holder = |name: &[u8]| {
            let (mut top, wanted) = (root.entries.items.iter(), identity(name));
            top.find(|entry| identity(&entry.name) == wanted)
        };
        let is_plain = |entry: &Entry| {
            let inode = &self.files[&entry.ino].inode;
            inode.is_directory() && Naming::of(inode) == Naming::Plain
        };
        let name = free_name(b"lost+found", |name| holder(name).is_none_or(is_plain));
        if let Some(entry) = holder(&name) {
            return (entry.ino, name);
        }
        let (ino, kind) = (Ino(self.next_ino), FileType::Directory);
        self.next_ino += 1;
        self.files.insert(ino, new_file(ino, kind, self.now));
        reached.insert(ino, 1);
        let entry = Entry {
            name: name.clone(),
            ino,
            kind,
            word: None,
        };
        self.files
            .entry(Ino::ROOT)
            .and_modify(|root| root.entries.items.push(entry));
        (ino, name)
    }

    fn adopt_strays(&mut self, reached: &mut Reached) {
        // Ciphertext is no name outside its directory.
        let names = self.found.values().flat_map(|file| {
            let is_legible = Naming::of(&file.inode) != Naming::Encrypted;
            let entries = file.entries.items.iter();
            entries.map(move |entry| (entry.ino, is_legible.then(|| entry.name.clone())))
        });
        let old_names: BTreeMap<_, _> = names.collect();
        let mut strays: Vec<_> = self
            .files
            .keys()
            .copied()
            .filter(|ino| !reached.contains_key(ino))
            .collect();
        if strays.is_empty() {
            return;
        }
        // The tops of lost subtrees go first, and take all below them along.
        strays.sort_by_key(|ino| {
            (
                !self.files[ino].inode.is_directory(),
                old_names.contains_key(ino),
            )
        });
        let (home, home_name) = self.lost_and_found(reached);
        let present = self.files[&home].entries.items.iter();
        let mut taken: HashSet<_> = present.map(|entry| entry.name.clone()).collect();
        for ino in strays {
            if reached.contains_key(&ino) {
                continue;
            }
            let original = self.copies.get(&ino).copied().unwrap_or(ino);
            let mut name = format!("#{}", original.0).into_bytes();
            name.extend(
                old_names
                    .get(&original)
                    .and_then(Option::as_ref)
                    .map_or(Vec::new(), |old| [b"-", &old[..]].concat()),
            );
            let name = free_name(&name, |name| taken.insert(name.into()));
            let why = if original != ino {
                "has lost extents: a copy with the data that was found is"
            } else if self.damaged.contains(&ino) {
                "is damaged, with zeros where data is lost: it is now"
            } else {
                "had no path: it is now"
            };
            self.actions.push(format!(
                "inode {} {why} /{}/{}",
                original.0,
                escape(&home_name),
                escape(&name)
            ));
            let entry = Entry {
                name,
                ino,
                kind: self.files[&ino].inode.kind,
                word: None,
            };
            self.files
                .entry(home)
                .and_modify(|home| home.entries.items.push(entry));
            self.reach(ino, reached);
        }
    }

    pub fn mend_next_ino(&mut self) {
        // A number that a name still has is not free either.
        let named = self
            .found
            .values()
            .flat_map(|file| &file.entries.items)
            .map(|entry| entry.ino);
        let last = named
            .chain(self.files.keys().copied())
            .fold(Ino::ROOT, Ino::max);
        if !(last.0 + 1..Ino::END.0).contains(&self.next_ino) {
            self.next_ino = last.0 + 1;
        }
    }

    pub fn mend_names(&mut self) {
        if !self.files.get(&Ino::ROOT).is_some_and(|root| {
            root.inode.is_directory() && Naming::of(&root.inode) != Naming::Encrypted
        }) {
            let mut root = new_file(Ino::ROOT, FileType::Directory, self.now);
            root.inode.permissions = 0o755;
            self.files.insert(Ino::ROOT, root);
            self.actions.push("made a new root directory".into());
        }
        let mut reached = Reached::new();
        self.reach(Ino::ROOT, &mut reached);
        self.adopt_strays(&mut reached);

        let mut parents = HashMap::from([(Ino::ROOT, Ino::ROOT)]);
        for (ino, file) in &mut self.files {
            (file.inode.links, file.inode.blocks) = (reached[ino], file.count_blocks());
            if file.inode.is_directory() {
                (file.inode.links, file.inode.size) = (2, file.entries.items.len() as u64);
                for entry in file
                    .entries
                    .items
                    .iter()
                    .filter(|entry| entry.kind == FileType::Directory)
                {
                    file.inode.links += 1;
                    parents.insert(entry.ino, *ino);
                }
            }
        }
        for (ino, parent) in parents {
            self.files
                .entry(ino)
                .and_modify(|file| file.inode.parent = parent);
        }
    }
}
