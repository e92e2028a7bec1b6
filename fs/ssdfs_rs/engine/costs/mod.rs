// SPDX-License-Identifier: GPL-2.0

//! Which files and programs have cost the most flash since the volume was opened.
//!
//! Each commit is divided up once it is written:
//!
//! | Part | Charged to |
//! | --- | --- |
//! | A file's pieces, as they are stored | The author whose blocks were last written back to it |
//! | B-tree nodes, which hold small files too | All who wrote or synced, evenly, up to a block each |
//! | Headers, padding and parity | Those who wait for it in a sync, or else all who wrote or synced |
//!
//! Nothing here can fail a write: what there is no memory for is charged to nobody.

mod author;
mod ranking;

pub use author::{Author, Program};
pub use ranking::Cost;

use super::format::inode::Ino;
use super::format::record::Descriptor;
use super::map::Map;
use super::{FileBlock, Result};
use crate::platform::{new_mutex, Arc, Mutex, Vec};
use ranking::Ranking;

/// The most files in each of the two generations of [`Accounts::authors`], and the most shares in a
/// commit. A batch has no more blocks.
const MAX_FILES: usize = 1024;
/// How far back an author's share is looked for. One that is missed gets a second.
const SHARES_SEARCHED: usize = 16;

/// What the device has been sent since the volume was opened.
pub struct CostReport {
    /// The costliest files, once for each program that wrote them.
    pub files: Vec<(Arc<Author>, Cost)>,
    /// The costliest programs.
    pub programs: Vec<(Arc<Author>, Cost)>,
    /// Commits that nobody was charged for, as of names and attributes.
    pub metadata_bytes: u64,
    /// The collector's copies.
    pub migration_bytes: u64,
    /// Checkpoints.
    pub checkpoint_bytes: u64,
}

/// An author who has a part in a batch.
struct Share {
    author: Arc<Author>,
    waits: bool,
}

#[derive(Default)]
struct Rankings {
    files: Ranking,
    programs: Ranking,
    /// The sum of all charges.
    charged: u64,
}

impl Rankings {
    fn add(&mut self, author: &Arc<Author>, cost: &Cost) {
        self.files.add(author.file_key, author, cost);
        self.programs.add(author.program_key, author, cost);
        self.charged += cost.bytes;
    }
}

#[derive(Default)]
struct Accounts {
    /// By inode, of the files that were lately written back. The second map is the older.
    authors: [Map<u64, Arc<Author>>; 2],
    running: Vec<Share>,
    committing: Vec<Share>,
    rankings: Rankings,
}

impl Accounts {
    fn set_author(&mut self, ino: Ino, author: &Arc<Author>) {
        let [newer, older] = &mut self.authors;
        if newer.get(ino.0).is_some_and(|it| Arc::ptr_eq(it, author)) {
            return;
        }
        if newer.len() >= MAX_FILES {
            *older = core::mem::take(newer);
        }
        let _ = newer.insert(ino.0, author.clone());
    }

    fn add_share(&mut self, author: &Arc<Author>, waits: bool) {
        let mut latest = self.running.iter_mut().rev().take(SHARES_SEARCHED);
        if let Some(share) = latest.find(|it| it.author.file_key == author.file_key) {
            share.waits |= waits;
        } else if waits || self.running.len() < MAX_FILES {
            self.running.truncate(MAX_FILES - 1);
            let author = author.clone();
            let _ = self.running.push(Share { author, waits });
        }
    }
}

/// The accounts. No other lock is taken under theirs.
pub(crate) struct Costs {
    accounts: Mutex<Accounts>,
    /// The totals of commits, migration and checkpoints when the volume was opened.
    earlier: [u64; 3],
}

impl Costs {
    #[inline(never)]
    pub(crate) fn new(earlier: [u64; 3]) -> Result<Self> {
        let accounts = new_mutex!(Accounts::default())?;
        Ok(Self { accounts, earlier })
    }

    pub(crate) fn note_write(&self, ino: Ino, author: &Arc<Author>) {
        let mut accounts = self.accounts.lock();
        accounts.set_author(ino, author);
        accounts.add_share(author, false);
    }

    pub(crate) fn note_sync(&self, author: &Arc<Author>, waits: bool) {
        let mut accounts = self.accounts.lock();
        let cost = Cost {
            syncs: 1,
            ..Cost::default()
        };
        accounts.rankings.add(author, &cost);
        accounts.add_share(author, waits);
    }

    /// Moves what `old` has cost, and what its file `ino` is about to, to the path of `new`.
    #[inline(never)]
    pub(crate) fn note_replacement(&self, ino: Ino, old: &Author, new: &Arc<Author>) {
        let accounts = &mut *self.accounts.lock();
        if let Some(cost) = accounts.rankings.files.remove(old.file_key) {
            accounts.rankings.files.add(new.file_key, new, &cost);
        }
        accounts.set_author(ino, new);
        let mut latest = accounts.running.iter_mut().rev().take(SHARES_SEARCHED);
        if let Some(share) = latest.find(|it| it.author.file_key == old.file_key) {
            share.author = new.clone();
        }
    }

    /// Says that a batch has been set aside. Who comes from now on has a part in the next.
    pub(crate) fn begin_commit(&self) {
        let accounts = &mut *self.accounts.lock();
        accounts.committing.clear();
        core::mem::swap(&mut accounts.running, &mut accounts.committing);
    }

    /// Divides up that batch, which took `bytes` for `pieces`.
    #[inline(never)]
    pub(crate) fn end_commit<'a>(&self, pieces: impl Iterator<Item = &'a Descriptor>, bytes: u64) {
        let Accounts {
            authors: [newer, older],
            committing,
            rankings,
            ..
        } = &mut *self.accounts.lock();
        let (mut pieces, mut padding, mut nodes) = (pieces.peekable(), bytes, 0);
        while let Some(first) = pieces.next() {
            let (ino, mut cost) = (first.owner.ino, Cost::default());
            cost.bytes = first.len.into();
            while let Some(next) = pieces.next_if(|next| next.owner.ino == ino) {
                cost.bytes += u64::from(next.len);
            }
            padding = padding.saturating_sub(cost.bytes);
            if ino == 0 {
                nodes += cost.bytes;
            } else if let Some(author) = newer.get(ino).or_else(|| older.get(ino)) {
                rankings.add(author, &cost);
            }
        }
        let count = committing.len() as u64;
        let waiting = committing.iter().filter(|it| it.waits).count() as u64;
        for Share { author, waits } in committing.iter() {
            let padding = match waiting {
                0 => padding / count,
                _ => padding / waiting * u64::from(*waits),
            };
            let cost = Cost {
                bytes: (nodes / count).min(FileBlock::SIZE) + padding,
                padding,
                ..Cost::default()
            };
            rankings.add(author, &cost);
        }
    }

    /// The report, given the totals of commits, migration and checkpoints as they are now.
    pub(crate) fn report(&self, totals: [u64; 3]) -> Result<CostReport> {
        let since = |nth: usize| totals[nth].wrapping_sub(self.earlier[nth]);
        let rankings = &self.accounts.lock().rankings;
        Ok(CostReport {
            files: rankings.files.list()?,
            programs: rankings.programs.list()?,
            metadata_bytes: since(0).saturating_sub(rankings.charged),
            migration_bytes: since(1),
            checkpoint_bytes: since(2),
        })
    }
}
