// SPDX-License-Identifier: GPL-2.0

//! Reading all that can be read of a namespace, one file at a time.
//!
//! The engine stops at the first damage that it meets. Checking, repair and salvage go on.

mod paths;
mod quotas;
mod tree;

pub use paths::find_paths;
pub(crate) use quotas::{project_of, Quotas, Usage};
pub use tree::{Blocks, Forest, Trail};

use ssdfs_core::format::dentry::{bucket, Dentry, Name};
use ssdfs_core::format::dictionary::{member_key, stem_key, Word};
use ssdfs_core::format::fingerprint::{decode_lead, Run};
use ssdfs_core::format::fork::{self, Mapping, Shared};
use ssdfs_core::format::inode::{FileType, Ino, Inode, Part, Totals, VolumeRecord};
use ssdfs_core::format::inode::{INODE_TREE_ROOT, MAX_INLINE};
use ssdfs_core::format::wire::Reader;
use ssdfs_core::format::xattr::Xattr;
use ssdfs_core::format::{BlockNo, Extent};
use ssdfs_core::offline::{count_mapped, ensure, spell_name, Naming, QUOTA_TREE};
use ssdfs_core::{platform, Error, Result};
use std::collections::HashSet;

/// A b-tree whose root is in the inodes b-tree, decoded.
#[derive(Clone, Debug)]
pub struct Branch<T> {
    /// The records that could be read, by key.
    pub items: Vec<T>,
    /// The nodes, and what is lost.
    pub trail: Trail,
}

impl<T> Default for Branch<T> {
    fn default() -> Self {
        Self {
            items: Vec::new(),
            trail: Trail::default(),
        }
    }
}

impl<T> Branch<T> {
    /// Why records are lost, if any are.
    pub fn fault(&self) -> Option<Error> {
        self.trail.lost.first().map(|(_, error)| *error)
    }
}

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The name.
    pub name: Vec<u8>,
    /// The inode that has it.
    pub ino: Ino,
    /// That inode's type.
    pub kind: FileType,
    /// The name's key in the shared dictionary, if it is there.
    pub word: Option<u64>,
}

/// One name in the shared dictionary.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spelling {
    /// Its key.
    pub key: u64,
    /// The stored number of dentries that have it.
    pub uses: u64,
    /// All of the name.
    pub name: Vec<u8>,
}

/// One extended attribute.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attribute {
    /// The name.
    pub name: Vec<u8>,
    /// The blocks that hold the value, if any do.
    pub extent: Option<Extent>,
    /// The [`Xattr`], encoded.
    pub record: Vec<u8>,
}

/// An inode with all of its records.
#[derive(Clone, Debug)]
pub struct File {
    /// The attributes.
    pub inode: Inode,
    /// The start of block 0, where that is inline.
    pub inline: Option<Vec<u8>>,
    /// A directory's entries.
    pub entries: Branch<Entry>,
    /// A regular file's or a symbolic link's extents.
    pub mappings: Branch<Mapping>,
    /// The extended attributes.
    pub attributes: Branch<Attribute>,
}

impl File {
    /// A file with nothing in it.
    pub fn new(inode: Inode) -> Self {
        let (entries, mappings, attributes) = Default::default();
        Self {
            inode,
            inline: None,
            entries,
            mappings,
            attributes,
        }
    }

    /// The blocks that are mapped or inline.
    pub fn count_blocks(&self) -> u64 {
        count_mapped(&self.mappings.items) + u64::from(self.inline.is_some())
    }
}

/// A tree in the invalidation queue.
#[derive(Clone, Debug, Default)]
pub struct Detached {
    /// What is left of it, if it held extents.
    pub mappings: Branch<Mapping>,
    /// What is left of it, if it held extended attributes.
    pub attributes: Branch<Attribute>,
}

/// What a namespace has besides its files.
#[derive(Clone, Debug, Default)]
pub struct Outline {
    /// The inodes b-tree.
    pub trail: Trail,
    /// The stored sums.
    pub totals: Option<Totals>,
    /// The inodes that are listed as having no name.
    pub orphans: Branch<Ino>,
    /// The invalidation queue.
    pub queue: Branch<Detached>,
    /// The shared extents, each with its number of owners.
    pub shared: Branch<(Extent, u64)>,
    /// The runs of blocks that deduplication may share, each with its first block.
    pub candidates: Branch<(BlockNo, Run)>,
    /// The fingerprints, each with the first block of its run.
    pub fingerprints: Branch<(u64, BlockNo)>,
    /// The shared dictionary.
    pub dictionary: Branch<Spelling>,
}

impl Outline {
    /// The trees whose roots are the volume's own records, each with what it is called.
    pub fn branches(&self) -> [(&'static str, &Trail); 6] {
        [
            ("the orphans", &self.orphans.trail),
            ("the invalidation queue", &self.queue.trail),
            ("the shared extents", &self.shared.trail),
            ("the candidates for deduplication", &self.candidates.trail),
            ("the fingerprints", &self.fingerprints.trail),
            ("the dictionary", &self.dictionary.trail),
        ]
    }

    /// The name at `key` of the dictionary.
    pub fn spell(&self, key: u64) -> Result<&[u8]> {
        let words = &self.dictionary.items;
        let nth = words.binary_search_by_key(&key, |word| word.key);
        nth.map(|nth| &words[nth].name[..])
            .or(Err(Error::Corrupt("a name is missing from the dictionary")))
    }
}

/// The names so far that have one hash. Records come by key, so a twin can only be among these.
#[derive(Default)]
struct Bucket {
    first_key: u64,
    names: HashSet<Vec<u8>>,
}

/// Puts files together from the records of the inodes b-tree, which come in order.
pub struct Assembler<'a> {
    forest: &'a Forest<'a>,
    seed: u64,
    outline: Outline,
    quotas: Quotas,
    current: Option<File>,
    sink: &'a mut dyn FnMut(File),
}

/// Gives `sink` every file in `blocks`, by rising number. `seed` is the volume's.
pub fn survey(blocks: &dyn Blocks, seed: u64, sink: &mut dyn FnMut(File)) -> Outline {
    survey_with_quotas(blocks, seed, sink).0
}

/// The same, and the quota b-tree.
pub(crate) fn survey_with_quotas(
    blocks: &dyn Blocks,
    seed: u64,
    sink: &mut dyn FnMut(File),
) -> (Outline, Quotas) {
    let forest = Forest::new(blocks);
    let mut assembler = Assembler::new(&forest, seed, sink);
    let trail = forest.walk_block(INODE_TREE_ROOT, &mut |key, value| assembler.add(key, value));
    assembler.finish_with_quotas(trail)
}

impl<'a> Assembler<'a> {
    /// An assembler that gives each file to `sink`.
    pub fn new(forest: &'a Forest<'a>, seed: u64, sink: &'a mut dyn FnMut(File)) -> Self {
        Self {
            forest,
            seed,
            outline: Outline::default(),
            quotas: Quotas::default(),
            current: None,
            sink,
        }
    }

    /// Takes the next record.
    pub fn add(&mut self, key: u64, value: &[u8]) -> Result<()> {
        const STRAY: Error = Error::Corrupt("a record belongs to no inode");
        if key == QUOTA_TREE {
            self.quotas = Quotas(self.branch(value, Quotas::check_record));
            return self.quotas.0.fault().map_or(Ok(()), Err);
        }
        let Some((ino, part)) = Ino::of_key(key) else {
            return self.add_own(VolumeRecord::decode(key.try_into().or(Err(STRAY))?)?, value);
        };
        let mut file = self.current.take();
        if let Some(done) = file.take_if(|file| file.inode.ino != ino) {
            (self.sink)(done);
        }
        if part == Part::Core {
            file = Some(File::new(Inode::decode(ino, value)?));
        }
        let mut file = file.ok_or(STRAY)?;
        let added = self.add_part(&mut file, part, value);
        self.current = Some(file);
        added
    }

    /// Ends the last file. `trail` is that of the inodes b-tree.
    pub fn finish(self, trail: Trail) -> Outline {
        self.finish_with_quotas(trail).0
    }

    /// The same. The nodes of the quota b-tree count among those of `trail`.
    pub(crate) fn finish_with_quotas(self, mut trail: Trail) -> (Outline, Quotas) {
        self.current.into_iter().for_each(self.sink);
        trail.nodes.extend(&self.quotas.0.trail.nodes);
        let outline = Outline {
            trail,
            ..self.outline
        };
        (outline, self.quotas)
    }

    fn add_part(&self, file: &mut File, part: Part, value: &[u8]) -> Result<()> {
        use FileType::{Directory, Regular, Symlink};
        match (part, file.inode.kind) {
            (Part::Core, _) => {}
            (Part::Xattrs, _) => file.attributes = self.attributes(value),
            (Part::Content, Directory) => {
                file.entries = self.entries(value, Naming::of(&file.inode))
            }
            (Part::Content, Regular | Symlink) => file.mappings = self.mappings(value),
            (Part::Inline, Regular | Symlink) if value.len() <= MAX_INLINE => {
                file.inline = Some(value.into());
            }
            _ => return Err(Error::Corrupt("an inode has contents that it cannot have")),
        }
        Ok(())
    }

    fn add_own(&mut self, record: VolumeRecord, value: &[u8]) -> Result<()> {
        match record {
            VolumeRecord::Totals => self.outline.totals = Some(Reader(value).fixed()?),
            VolumeRecord::Orphans => {
                self.outline.orphans = self.branch(value, |key, _| Ok(Ino(key)))
            }
            VolumeRecord::SharedExtents => self.outline.shared = self.branch(value, Shared::decode),
            VolumeRecord::Candidates => {
                let decode = |key, value: &[u8]| Ok((BlockNo(key), Run::decode(key, value)?));
                self.outline.candidates = self.branch(value, decode);
            }
            VolumeRecord::Fingerprints => {
                let decode = |key, value: &[u8]| Ok((key, decode_lead(value)?));
                self.outline.fingerprints = self.branch(value, decode);
            }
            VolumeRecord::Dictionary => self.outline.dictionary = self.dictionary(value),
            VolumeRecord::Invalidations => {
                self.outline.queue = self.branch(value, |_, value| self.detached(value));
            }
        }
        Ok(())
    }

    fn branch<T>(&self, root: &[u8], mut decode: impl FnMut(u64, &[u8]) -> Result<T>) -> Branch<T> {
        let mut items = Vec::new();
        let mut visit = |key, value: &[u8]| decode(key, value).map(|item| items.push(item));
        let trail = self.forest.walk(root, &mut visit);
        Branch { items, trail }
    }

    fn dictionary(&self, root: &[u8]) -> Branch<Spelling> {
        // A group's records follow its stem's, so only the last stem is kept.
        let mut stem = None;
        self.branch(root, |key, value| {
            if key == stem_key(key) {
                stem = Some((key, value.to_vec()));
            }
            let word = Word::decode(key, value)?;
            let name = spell_name(key, |wanted, start| match &stem {
                _ if wanted == key => word.spell(start).map(Some),
                Some((key, value)) if *key == wanted => {
                    Word::decode(*key, value)?.spell(start).map(Some)
                }
                _ => Ok(None),
            })?;
            let member = member_key(self.seed, &name);
            ensure(
                [member, stem_key(member)].contains(&key),
                "a name is under the wrong hash",
            )?;
            Ok(Spelling {
                key,
                uses: word.uses,
                name: name.to_vec(),
            })
        })
    }

    fn detached(&self, value: &[u8]) -> Result<Detached> {
        let (mut reader, mut tree) = (Reader(value), Detached::default());
        match Part::decode(reader.byte()?)? {
            Part::Content => tree.mappings = self.mappings(reader.0),
            Part::Xattrs => tree.attributes = self.attributes(reader.0),
            _ => return Err(Error::Corrupt("what is queued to be freed is no tree")),
        }
        Ok(tree)
    }

    fn mappings(&self, root: &[u8]) -> Branch<Mapping> {
        let mut items = platform::Vec::new();
        let trail = self.forest.walk(root, &mut |key, value| {
            let before = items.len();
            fork::decode(key, value, &mut items).inspect_err(|_| items.truncate(before))
        });
        Branch {
            items: items.to_vec(),
            trail,
        }
    }

    /// Checks that a lookup of `name` finds the record at `key`.
    fn check_key(&self, key: u64, name: &[u8], earlier: &mut Bucket) -> Result<()> {
        let keys = bucket(self.seed, name);
        ensure(keys.contains(&key), "a name is under the wrong hash")?;
        if std::mem::replace(&mut earlier.first_key, keys.start) != keys.start {
            earlier.names.clear();
        }
        ensure(earlier.names.insert(name.into()), "a name is there twice")
    }

    fn entries(&self, root: &[u8], naming: Naming) -> Branch<Entry> {
        let mut earlier = Bucket::default();
        self.branch(root, |key, value| {
            let Dentry { ino, kind, name } = naming.decode(value)?;
            let (name, word) = match name {
                Name::Inline(name) => (name, None),
                Name::Shared(key) if naming == Naming::Plain => {
                    (self.outline.spell(key)?, Some(key))
                }
                Name::Shared(_) => {
                    return Err(Error::Corrupt("a name cannot be in the dictionary"))
                }
            };
            self.check_key(key, &naming.identity(name)?, &mut earlier)?;
            Ok(Entry {
                name: name.into(),
                ino,
                kind,
                word,
            })
        })
    }

    fn attributes(&self, root: &[u8]) -> Branch<Attribute> {
        let mut earlier = Bucket::default();
        self.branch(root, |key, record| {
            let Xattr { name, value } = Xattr::decode(record)?;
            self.check_key(key, name, &mut earlier)?;
            Ok(Attribute {
                name: name.into(),
                extent: value.extent(),
                record: record.into(),
            })
        })
    }
}
