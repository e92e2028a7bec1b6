// SPDX-License-Identifier: GPL-2.0

//! The parts of a store that readers and the writer share.

use super::cache::Cache;
use super::delta::recent::Recent;
use super::index::Index;
use super::scans::Scans;
use super::space::Accountant;
use super::staging::Staging;
use super::status::Status;
use crate::engine::costs::Costs;
use crate::engine::flash::Flash;
use crate::engine::format::checkpoint::Roots;
use crate::engine::quota_holds::QuotaHolds;
use crate::engine::sync_mode::SyncModeCache;
use crate::engine::{Feature, Options, Result};
use crate::platform::{new_mutex, Arc, Codecs, Mutex, Vec};

/// Space is short if it would not take the diffs of this many batches, which nothing has reserved.
const BATCHES_OF_DIFFS: u64 = 2;

/// Each part has its own lock. The [layer](super) gives their order.
pub(crate) struct Parts {
    pub(crate) flash: Arc<Flash>,
    pub(crate) staging: Staging,
    pub(crate) cache: Cache,
    pub(crate) index: Index,
    pub(crate) space: Accountant,
    pub(crate) status: Status,
    pub(crate) codecs: Codecs,
    pub(crate) scans: Scans,
    /// Room for an unpacked run, which saves clearing 64 KiB for each random read.
    pub(super) spare_run: Mutex<Vec<u8>>,
    pub(crate) sync_modes: SyncModeCache,
    pub(crate) costs: Costs,
    pub(crate) recent: Recent,
    pub(crate) holds: QuotaHolds,
    #[cfg(facade)]
    pub(crate) node_verifier: crate::engine::facade::Verifier,
}

impl Parts {
    /// The state as of the checkpoint that has `roots`.
    #[inline(never)]
    pub(super) fn new(flash: &Arc<Flash>, roots: Roots, options: Options) -> Result<Arc<Self>> {
        flash.chunks.set_limit(options.cache_blocks);
        Arc::new(Self {
            flash: flash.clone(),
            staging: Staging::new(roots.next_block)?,
            cache: Cache::new()?,
            index: Index::new(flash.clone(), roots, options.cache_fragments)?,
            space: Accountant::new(&flash.geometry(), flash.layout())?,
            status: Status::new(options)?,
            codecs: Codecs::new()?,
            scans: Scans::new()?,
            spare_run: new_mutex!(Vec::new())?,
            sync_modes: SyncModeCache::new()?,
            costs: Costs::new(flash.bytes_by_cause())?,
            recent: Recent::new()?,
            holds: QuotaHolds::new(Feature::Quotas.is_in(flash.features()))?,
            #[cfg(facade)]
            node_verifier: Default::default(),
        })
    }

    /// Brings the space up to date with the tables, which have taken over `settled` pending bytes.
    ///
    /// The caller is the writer, or there is none yet.
    pub(super) fn recount(&self, settled: u64) {
        let (geometry, unusable) = self.flash.mapping(|mapping| {
            (
                mapping.geometry(),
                mapping.bad_count() + mapping.stranded_count(),
            )
        });
        let usage = self.index.lock_shared().usage();
        self.space
            .recount(&usage, (&geometry, self.flash.layout()), unusable, settled);
    }

    /// Whether blocks are grouped by their kind. An overfull volume cannot afford the heads.
    pub(super) fn groups(&self) -> bool {
        self.status.options().grouping && !self.space.is_overfull()
    }

    /// Whether there is room for diffs and deltas, which keep what they build on.
    pub(super) fn has_ample_space(&self) -> bool {
        self.space.space().available() > BATCHES_OF_DIFFS * self.space.limits().batch_bytes
    }

    /// Whether saving the offset table cannot be put off any longer.
    pub(super) fn is_table_backlog_full(&self) -> bool {
        let (fragments, cost) = self.index.lock_shared().table.backlog();
        fragments >= self.status.options().changed_fragments
            || cost >= self.space.limits().table_bytes
    }

    pub(crate) fn set_options(&self, options: Options) {
        self.status.set_options(options);
        self.flash.chunks.set_limit(options.cache_blocks);
        self.index.set_cache_limit(options.cache_fragments);
    }

    /// The number of cached blocks, pages and table fragments that [`Parts::shrink`] could free.
    pub(crate) fn cached(&self) -> usize {
        let copies = self.flash.chunks.evictable() + self.recent.evictable();
        copies + self.cache.evictable() + self.index.evictable()
    }

    /// Frees up to `count` of them, without waiting for a lock, and returns how many.
    pub(crate) fn shrink(&self, count: usize) -> usize {
        // Chunks go first, as the page cache has most of what was wanted of them.
        let mut freed = self.flash.chunks.shrink(count);
        // Each other cache gives a third, or more if the others cannot.
        for wanted in [count.div_ceil(3), count] {
            freed += self.recent.shrink(wanted.min(count - freed));
            freed += self.cache.shrink(wanted.min(count - freed));
            freed += self.index.shrink(count - freed);
        }
        freed
    }
}
