// SPDX-License-Identifier: GPL-2.0

//! The released `Store`, whose calls now belong to a volume, its administration and its parts.

use super::convert::engine_device;
use super::device::Device;
use super::flash::{Flash, Writer};
use super::segment::{
    Budget, Decoded, Habit, NodeVerifier, Scrubbed, SnapshotInfo, Space, Staged, Tables,
    Transaction, View,
};
use crate::counters::{Counter, Counters};
use crate::engine::offline::Editor;
use crate::engine::segment::parts::Parts;
use crate::engine::segment::space::Purpose;
use crate::engine::{self, segment as inner, FlashPage};
use crate::format::anchor::{Features, Identity};
use crate::format::checkpoint::Roots;
use crate::format::inode::Timestamp;
use crate::format::piece::Address;
use crate::format::record::Descriptor;
use crate::format::{BlockNo, Geometry, Segment};
use crate::platform::{Arc, Vec};
use crate::{Error, Options, Result};
use core::ops::Range;

type Work<'w, T> = dyn FnMut(&mut Transaction<'_>) -> Result<T> + 'w;

/// The logical blocks of one volume.
pub struct Store {
    /// It has files only if a [`Volume`](crate::Volume) holds this.
    pub(super) volume: engine::Volume,
    pub(super) flash: Flash,
}

impl Store {
    pub(super) fn wrap(volume: engine::Volume, device: Arc<dyn Device>) -> Result<Self> {
        let flash = Flash::wrap(volume.store.parts.flash.clone(), device)?;
        Ok(Self { volume, flash })
    }

    fn bare(store: inner::Store, verify_node: NodeVerifier) -> engine::Volume {
        store.parts.node_verifier.get_or_init(|| verify_node);
        engine::Volume::new(store)
    }

    fn parts(&self) -> &Parts {
        &self.volume.store.parts
    }

    /// A read-only store of these parts. Outside this layer only repair has a use for it.
    pub fn assemble(
        flash: Flash,
        writer: Writer,
        roots: Roots,
        options: Options,
        verify_node: NodeVerifier,
    ) -> Result<Self> {
        let store = inner::Store::new(writer.constructor, roots, options)?;
        Ok(Self {
            volume: Self::bare(store, verify_node),
            flash,
        })
    }

    /// Makes an empty, writable store.
    pub fn format(
        device: Arc<dyn Device>,
        geometry: Geometry,
        identity: Identity,
        options: Options,
        verify_node: NodeVerifier,
    ) -> Result<Self> {
        let (inner, features) = (engine_device(device.clone()), Features::default());
        let store = inner::Store::format(inner, geometry, identity, features, options)?;
        Self::wrap(Self::bare(store, verify_node), device)
    }

    /// Opens a store read-only, and rolls it forward in memory.
    ///
    /// If damage hides logs that were durable, it opens as of the last whole transaction before
    /// that, and is [stopped](Store::failure).
    pub fn open(
        device: Arc<dyn Device>,
        options: Options,
        verify_node: NodeVerifier,
    ) -> Result<Self> {
        let store = inner::Store::open(engine_device(device.clone()), options)?;
        Self::wrap(Self::bare(store, verify_node), device)
    }

    /// Starts a read-write mount.
    pub fn make_writable(&self) -> Result<()> {
        self.volume.store.make_writable()
    }

    /// Makes everything durable and ends the read-write mount, if this is one.
    ///
    /// The next open then has nothing to recover. No change may be under way.
    pub fn close(&self) -> Result<()> {
        self.volume.close()
    }

    /// Changes the UUID and the label, durably.
    pub fn set_identity(&self, identity: Identity) -> Result<()> {
        self.volume.admin().set_identity(identity)
    }

    /// The device.
    pub fn device(&self) -> &dyn Device {
        self.flash.device()
    }

    /// The layer below, for its geometry and the state of its erase blocks.
    pub fn flash(&self) -> &Flash {
        &self.flash
    }

    /// The UUID and the label.
    pub fn identity(&self) -> Identity {
        self.volume.admin().identity()
    }

    /// The lowest logical block that has never been allocated.
    pub fn next_block(&self) -> BlockNo {
        BlockNo(self.parts().staging.lock_shared().next_block)
    }

    /// The settings.
    pub fn options(&self) -> Options {
        self.volume.admin().options()
    }

    /// Changes the settings.
    pub fn set_options(&self, options: Options) {
        self.volume.admin().set_options(options);
    }

    /// The totals since the volume was made.
    pub fn counters(&self) -> Counters {
        self.volume.admin().counters()
    }

    /// Adds to a total. The VFS counts [`Counter::UserBytes`].
    pub fn count(&self, counter: Counter, amount: u64) {
        self.flash.count(counter, amount);
    }

    /// The number of cached blocks and table fragments that [`Store::shrink`] could free.
    pub fn cached(&self) -> usize {
        self.volume.admin().cached()
    }

    /// Frees up to `count` of them, without waiting for a lock, and returns how many.
    pub fn shrink(&self, count: usize) -> usize {
        self.volume.admin().shrink(count)
    }

    /// Whether changes are taken.
    pub fn is_writable(&self) -> bool {
        self.volume.is_writable()
    }

    /// Whether some change is not yet durable.
    pub fn is_dirty(&self) -> bool {
        self.volume.is_dirty()
    }

    /// What stopped the volume, if anything has.
    pub fn failure(&self) -> Option<Error> {
        self.volume.failure()
    }

    /// Stops all writing, as a power cut would. It returns once no write can start.
    pub fn shut_down(&self) {
        self.volume.shut_down();
    }

    /// Hands all changes so far to the device, and does not wait for them to be durable.
    pub fn commit(&self) -> Result<()> {
        self.volume.commit()
    }

    /// Waits until the device has accepted all changes so far, without flushing its cache.
    pub fn write_out(&self) -> Result<()> {
        self.volume.write_out()
    }

    /// Whether a stream of writes is about to fill the running batch. A thread that commits it now
    /// spares the writer that work.
    pub fn is_nearly_full(&self) -> bool {
        self.volume.is_nearly_full()
    }

    /// Makes all changes so far durable. Callers who come together share a commit and a flush.
    pub fn sync(&self) -> Result<()> {
        self.volume.sync()
    }

    /// Whether overwriting `block` frees as much as any contents can take.
    pub fn releases_whole_block(&self, block: BlockNo) -> Result<bool> {
        self.volume.store.releases_whole_block(block)
    }

    /// Commits all changes and writes a checkpoint.
    pub fn checkpoint(&self) -> Result<()> {
        self.volume.admin().checkpoint()
    }

    /// Runs `work` on the nodes of `view`. Any changes that it makes are dropped.
    pub fn inspect<T>(&self, view: View, work: &mut Work<'_, T>) -> Result<T> {
        self.volume.store.inspect(view, work)
    }

    /// Runs `work` as one atomic change to the live volume.
    pub fn transact<T>(&self, budget: Budget, work: &mut Work<'_, T>) -> Result<T> {
        self.volume.store.transact(budget, work)
    }

    /// Runs `work` on the tables, reading the fragments that it lacks.
    ///
    /// If `work` fails with [`Error::Uncached`] it is started again, so it changes nothing first.
    pub fn with_tables<T>(&self, mut work: impl FnMut(&mut Tables) -> Result<T>) -> Result<T> {
        let mut tables = Tables::blank()?;
        self.parts()
            .index
            .change(|state| tables.attempt(state, &mut work))?
    }

    /// Reads blocks as the offset table has them, each with its position in `blocks`.
    pub fn read_stored(
        &self,
        view: View,
        blocks: &[BlockNo],
        sink: &mut dyn FnMut(usize, Decoded<'_>) -> Result<()>,
    ) -> Result<()> {
        self.volume.store.reader().read_stored(view, blocks, sink)
    }

    /// Gives `sink` the position of each of `blocks` and its contents, less any trailing zeros.
    ///
    /// A free block gives [`Error::NotFound`].
    pub fn read(
        &self,
        view: View,
        blocks: &[BlockNo],
        sink: &mut dyn FnMut(usize, &[u8]),
    ) -> Result<()> {
        self.volume.store.reader().read(view, blocks, sink)
    }

    /// Packs those of up to 64 blocks of one file that will not be diffs. It may read.
    pub fn prepare(&self, staged: &mut [Staged], habit: &mut Habit) -> Result<()> {
        let mut blocks: std::vec::Vec<_> = staged.iter().cloned().map(Staged::into_inner).collect();
        inner::prepare(self.parts(), &mut blocks, None, &mut habit.0)?;
        for (write, prepared) in staged.iter_mut().zip(blocks) {
            *write = Staged::wrap(prepared);
        }
        Ok(())
    }

    /// The space in use and left.
    pub fn space(&self) -> Space {
        self.parts().space.space()
    }

    /// Sets `bytes` aside for a later transaction.
    pub fn reserve(&self, bytes: u64) -> Result<()> {
        self.parts().status.check_writable()?;
        self.parts().space.reserve_bytes(Purpose::Growth, bytes)
    }

    /// Gives back reserved bytes that no transaction has spent.
    pub fn unreserve(&self, bytes: u64) {
        self.parts().space.unreserve(bytes);
    }

    /// Sets what is held for pre-allocated blocks, of which only the layer above knows.
    pub fn set_promised(&self, bytes: u64) {
        self.parts().space.set_promised(bytes);
    }

    /// The snapshots, oldest first.
    pub fn snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        self.volume.admin().snapshots()
    }

    /// The view of the snapshot `name`. Reads through it fail once that is deleted.
    pub fn open_view(&self, name: &[u8]) -> Result<View> {
        self.volume.admin().open_view(name)
    }

    /// Syncs, and keeps the volume as it is under `name`.
    ///
    /// The caller keeps files from being written meanwhile, and writes their dirty blocks first.
    pub fn create_snapshot(&self, name: &[u8], time: Timestamp) -> Result<()> {
        self.volume.admin().create_snapshot(name, time)
    }

    /// Deletes a snapshot. Its space follows in the background. It works on a full volume.
    pub fn delete_snapshot(&self, name: &[u8]) -> Result<()> {
        self.volume.admin().delete_snapshot(name)
    }

    /// The bytes that deleting each snapshot alone would free. It reads the whole offset table.
    pub fn space_held(&self) -> Result<Vec<(View, u64)>> {
        self.volume.admin().space_held()
    }

    /// Drops a bounded part of what deleted snapshots held, and returns whether there was any.
    pub fn sweep_step(&self) -> Result<bool> {
        self.volume.store.sweep_step()
    }

    /// Does one bounded piece of deferred work, and returns about how many bytes of I/O it cost.
    ///
    /// Zero means that nothing is left to do. An `idle` device gets work that could have waited.
    pub fn background_step(&self, idle: bool) -> Result<u64> {
        if self.sweep_step()? {
            return Ok(FlashPage::SIZE);
        }
        self.volume
            .store
            .as_writer(|scheduler| match scheduler.erase_ahead(idle)? {
                true => Ok(FlashPage::SIZE),
                false => scheduler.migrate_ahead(idle),
            })
    }

    /// Discards the unused erase blocks that lie within `bytes`, and returns their size.
    pub fn trim(&self, bytes: Range<u64>) -> Result<u64> {
        self.volume.admin().trim(bytes)
    }

    /// Copies a few live pieces whose log is lost, so that migration can find them again.
    pub fn relocate(&self, pieces: &[(Descriptor, Address)]) -> Result<()> {
        Editor(&self.volume).relocate(pieces)
    }

    /// Checks, on the device, every version of every block in the first segment from `from` on
    /// that has any. Damage to the offset table itself is an error.
    pub fn scrub_step(&self, from: Segment) -> Result<Option<Scrubbed>> {
        self.volume.admin().scrub_step(from)
    }

    /// The bytes in an even sample of the files' blocks, and the bytes that store those.
    pub fn sample_compression(&self) -> Result<(u64, u64)> {
        self.volume.admin().sample_compression()
    }
}
