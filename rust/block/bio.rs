// SPDX-License-Identifier: GPL-2.0

//! Reading and writing a block device.

use super::{BlockDevice, Handle, IoBuffer, IoSpace};
use crate::linux::bindings;
use crate::linux::io_group::IoGroup;
use core::{iter, ptr};
use kernel::{
    error::to_result,
    page::PAGE_SIZE,
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
    sync::Arc,
    types::Opaque,
};

const MAX_BIO_BYTES: usize = bindings::BIO_MAX_VECS as usize * PAGE_SIZE;

/// The start of memory that a device can reach.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::linux) enum Memory {
    /// Within an [`IoBuffer`] or an [`IoSpace`], or from `kmalloc`.
    Kernel(*mut u8),
    /// A folio, and the offset in it.
    Folio(*mut bindings::folio, usize),
}

/// An offset on the device, and the memory and length that are transferred there.
type Segment = (u64, Memory, usize);

/// Cuts `segments` into what one bio each can carry.
fn chunks(
    mut segments: impl Iterator<Item = Segment> + Clone,
) -> impl Iterator<Item = Segment> + Clone {
    let mut rest = None;
    iter::from_fn(move || {
        let (offset, memory, length) = rest.take().or_else(|| segments.find(|it| it.2 > 0))?;
        let Memory::Kernel(start) = memory else {
            return Some((offset, memory, length));
        };
        // Memory that starts within a page takes one more vector.
        let most = MAX_BIO_BYTES - start.addr() % PAGE_SIZE;
        if length > most {
            let after = Memory::Kernel(start.wrapping_add(most));
            rest = Some((offset + most as u64, after, length - most));
        }
        Some((offset, memory, length.min(most)))
    })
}

/// The most vectors that a chunk takes: one for each physically contiguous piece.
fn vectors(&(_, memory, length): &Segment) -> usize {
    match memory {
        // SAFETY: The function only compares the address.
        Memory::Kernel(start) if unsafe { bindings::is_vmalloc_addr(start.cast()) } => {
            (start.addr() % PAGE_SIZE + length).div_ceil(PAGE_SIZE)
        }
        _ => 1,
    }
}

/// How many of `chunks` go into one bio, and their vectors.
fn measure(chunks: impl Iterator<Item = Segment>) -> (usize, usize) {
    let (mut count, mut total, mut next) = (0, 0, None);
    for chunk @ (offset, _, length) in chunks {
        let more = total + vectors(&chunk);
        let follows = next
            .replace(offset + length as u64)
            .is_none_or(|it| it == offset);
        if !follows || more > bindings::BIO_MAX_VECS as usize {
            break;
        }
        (count, total) = (count + 1, more);
    }
    (count, total)
}

/// The one segment that is all of `space`.
fn whole(offset: u64, space: &mut IoSpace) -> iter::Once<Segment> {
    let (start, length) = space.raw_parts();
    iter::once((offset, Memory::Kernel(start), length))
}

/// Runs `submit`, and lets the block layer collect its requests and pass them on together.
pub(crate) fn plugged<T>(submit: impl FnOnce() -> T) -> T {
    let plug = Opaque::<bindings::blk_plug>::zeroed();
    // SAFETY: The plug stays in its place until it is finished below, as the kernel never unwinds.
    unsafe { bindings::blk_start_plug(plug.get()) };
    let result = submit();
    // SAFETY: This task has started the plug.
    unsafe { bindings::blk_finish_plug(plug.get()) };
    result
}

impl BlockDevice {
    /// Fills `space` from `offset`, and waits for that.
    pub(crate) fn read(&self, offset: u64, mut space: IoSpace) -> Result<IoBuffer> {
        // SAFETY: The memory is ours, and once the read has succeeded all of it is written.
        unsafe {
            self.read_scattered(whole(offset, &mut space))?;
            Ok(finish_read(space))
        }
    }

    /// Submits the reads of `segments` together, and waits for them. Those that follow each other
    /// on the device share a request.
    ///
    /// # Safety
    ///
    /// Their memory must be the caller's alone, and a clone of the iterator must give the same.
    pub(in crate::linux) unsafe fn read_scattered(
        &self,
        segments: impl Iterator<Item = Segment> + Clone,
    ) -> Result {
        // SAFETY: By the caller's promise, as we wait until the last bio, and so each, completes.
        to_result(unsafe {
            let last = plugged(|| self.chain(bindings::req_op_REQ_OP_READ, 0, segments))?;
            let status = bindings::submit_bio_wait(last);
            bindings::bio_put(last);
            status
        })
    }

    /// Starts filling `space` from `offset`. An error means that nothing was started.
    pub(crate) fn start_read(&self, offset: u64, mut space: IoSpace) -> Result<PendingRead> {
        let memory = whole(offset, &mut space);
        // SAFETY: The result owns the memory, and leaves it alone until the transfer has ended.
        let transfer = unsafe { self.start(bindings::req_op_REQ_OP_READ, 0, memory)? };
        Ok(PendingRead { transfer, space })
    }

    /// Starts writing `parts`, one after the other, at `offset`, to a placement stream or, with 0,
    /// to none. An error means that nothing was started.
    ///
    /// Writes reach the device's queue in the order of these calls, as zones require. One
    /// that is charged to a `payer` is not held back by that group's limits, but counts against them.
    pub(crate) fn start_write<B: AsRef<IoBuffer>>(
        &self,
        offset: u64,
        parts: KVec<Arc<B>>,
        stream: u8,
        payer: Option<&IoGroup>,
    ) -> Result<PendingWrite<B>> {
        let mut memory = KVec::with_capacity(parts.len(), GFP_KERNEL)?;
        let mut end = offset;
        for part in parts.iter() {
            let buffer: &IoBuffer = (**part).as_ref();
            let start = Memory::Kernel(buffer.as_ptr().cast_mut());
            memory.push((end, start, buffer.len()), GFP_KERNEL)?;
            end = end.saturating_add(buffer.len() as u64);
        }
        // Somebody is about to wait for it, so it must not be throttled as background writeback.
        let operation = bindings::req_op_REQ_OP_WRITE | bindings::REQ_SYNC | bindings::REQ_IDLE;
        let operation = operation | payer.map_or(0, |_| bindings::REQ_META);
        // SAFETY: The device only reads the buffers, which are shared and so cannot change. The
        // result keeps them alive until the transfer has ended.
        let start = || unsafe { self.start(operation, stream, memory.iter().copied()) };
        let transfer = IoGroup::act_for(payer, start)?;
        Ok(PendingWrite {
            transfer,
            _parts: parts,
        })
    }

    /// Waits until `group` is within its limits for writes. Only a request can wait for that, and an
    /// empty flush is the one that changes nothing. A device with no cache ends it at once.
    pub(crate) fn await_limits(&self, group: &IoGroup) {
        // SAFETY: The device is open, and the group is valid.
        unsafe { bindings::flush_as_io_group(self.raw, group.as_raw()) };
    }

    /// Submits all the bios of one transfer.
    ///
    /// # Safety
    ///
    /// As for [`chain`](Self::chain), until the result has been waited for or dropped.
    unsafe fn start(
        &self,
        operation: bindings::blk_opf_t,
        stream: u8,
        memory: impl Iterator<Item = Segment> + Clone,
    ) -> Result<Transfer> {
        let outcome = KBox::pin_init(Outcome::new(), GFP_KERNEL)?;
        // SAFETY: The caller answers for the memory. The result keeps the outcome and the handle
        // alive until `end_transfer` has run.
        unsafe {
            let last = self.chain(operation, stream, memory)?;
            (*last).bi_private = ptr::from_ref::<Outcome>(&outcome).cast_mut().cast();
            (*last).bi_end_io = Some(end_transfer);
            bindings::submit_bio(last);
        }
        Ok(Transfer {
            outcome,
            _device: self.handle.clone(),
        })
    }

    /// Makes the bios for one transfer, and submits all but the last. That one is returned for the
    /// caller to submit, and completes only after the others. Nothing is submitted on an error.
    ///
    /// # Safety
    ///
    /// `memory` must be fit for `operation` until the last bio completes, and the handle must live
    /// as long. A clone of the iterator must give the same.
    unsafe fn chain(
        &self,
        operation: bindings::blk_opf_t,
        stream: u8,
        memory: impl Iterator<Item = Segment> + Clone,
    ) -> Result<*mut bindings::bio> {
        let (size, sector) = (self.size(), u64::from(self.logical_block_size()));
        let fits = |(offset, _, length): Segment| {
            let is_inside = offset
                .checked_add(length as u64)
                .is_some_and(|end| end <= size);
            is_inside && offset.checked_rem(sector) == Some(0)
        };
        if !memory.clone().all(fits) {
            return Err(EIO);
        }
        let (mut rest, mut previous) = (chunks(memory), ptr::null_mut::<bindings::bio>());
        while let (count @ 1.., vectors) = measure(rest.clone()) {
            // SAFETY: An allocation that may sleep always gives a bio, and it has the vectors for
            // these chunks. The caller answers for their memory.
            unsafe {
                let bio = bindings::bio_alloc_bioset(
                    self.raw,
                    vectors as u16,
                    operation,
                    bindings::GFP_NOFS,
                    self.handle.bios.get(),
                );
                bindings::bio_set_write_stream(bio, stream);
                for (nth, (offset, memory, length)) in rest.by_ref().take(count).enumerate() {
                    if nth == 0 {
                        (*bio).bi_iter.bi_sector = offset >> bindings::SECTOR_SHIFT;
                    }
                    add(bio, memory, length);
                }
                if !previous.is_null() {
                    bindings::bio_chain(previous, bio);
                    bindings::submit_bio(previous);
                }
                previous = bio;
            }
        }
        (!previous.is_null()).then_some(previous).ok_or(EIO)
    }
}

/// # Safety
///
/// `bio` must be ours, and have the [`vectors`] for `memory`, which must be `length` long.
unsafe fn add(bio: *mut bindings::bio, memory: Memory, length: usize) {
    // SAFETY: By the caller's promise, with which none of these fails.
    unsafe {
        match memory {
            Memory::Folio(folio, start) => _ = bindings::bio_add_folio(bio, folio, length, start),
            Memory::Kernel(start) if bindings::is_vmalloc_addr(start.cast()) => {
                bindings::bio_add_vmalloc(bio, start.cast(), length as c_uint);
            }
            Memory::Kernel(start) => {
                bindings::bio_add_virt_nofail(bio, start.cast(), length as c_uint);
            }
        }
    }
}

/// # Safety
///
/// A read into all of `space` must have succeeded.
unsafe fn finish_read(mut space: IoSpace) -> IoBuffer {
    let (start, length) = space.raw_parts();
    // SAFETY: The memory is ours, and by the caller's promise all of it has been written.
    unsafe {
        if bindings::is_vmalloc_addr(start.cast()) {
            bindings::invalidate_kernel_vmap_range(start.cast(), length as c_int);
        }
        space.assume_filled()
    }
}

/// # Invariants
///
/// `done` is initialized.
struct Outcome {
    done: Opaque<bindings::completion>,
    errno: Atomic<c_int>,
}

impl Outcome {
    fn new() -> impl PinInit<Self> {
        // SAFETY: `slot` is writable and pinned, and this initializes both fields.
        unsafe {
            pin_init::pin_init_from_closure(|slot: *mut Self| {
                bindings::init_completion((&raw mut (*slot).done).cast());
                (&raw mut (*slot).errno).write(Atomic::new(0));
                Ok(())
            })
        }
    }
}

// SAFETY: A completion belongs to no thread.
unsafe impl Send for Outcome {}
// SAFETY: A completion does its own locking.
unsafe impl Sync for Outcome {}

/// Bios that have been submitted. Dropping it waits for them.
struct Transfer {
    outcome: Pin<KBox<Outcome>>,
    _device: Arc<Handle>,
}

impl Transfer {
    fn wait(&self) -> Result {
        // SAFETY: The completion is initialized.
        unsafe { bindings::wait_for_completion_io(self.outcome.done.get()) };
        to_result(self.outcome.errno.load(Relaxed))
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        let _ = self.wait();
    }
}

/// A read that has been started. Dropping it waits for the read.
pub(crate) struct PendingRead {
    // First, so that it has ended before the memory is freed.
    transfer: Transfer,
    space: IoSpace,
}

impl PendingRead {
    /// Waits for the read, and returns its bytes.
    pub(crate) fn wait(self) -> Result<IoBuffer> {
        self.transfer.wait()?;
        // SAFETY: The read has succeeded.
        Ok(unsafe { finish_read(self.space) })
    }
}

/// A write that has been started. Dropping it waits for the write.
pub(crate) struct PendingWrite<B> {
    // First, so that it has ended before the memory is freed.
    transfer: Transfer,
    _parts: KVec<Arc<B>>,
}

impl<B> PendingWrite<B> {
    /// Waits for the write, and returns how it went. It may be called any number of times.
    pub(crate) fn wait(&self) -> Result {
        self.transfer.wait()
    }
}

/// # Safety
///
/// For the block layer to call on the last bio of a [`Transfer`].
unsafe extern "C" fn end_transfer(bio: *mut bindings::bio) {
    // SAFETY: The outcome lives until it is completed, which is the last thing done with it. The
    // completion orders the store before the waiter's load. The bio is ours to release.
    unsafe {
        let outcome = (*bio).bi_private.cast::<Outcome>();
        let errno = bindings::blk_status_to_errno((*bio).bi_status);
        bindings::bio_put(bio);
        (*outcome).errno.store(errno, Relaxed);
        bindings::complete_all((*outcome).done.get());
    }
}

#[cfg(CONFIG_KUNIT)]
#[kunit_tests(rust_fs_bio)]
mod tests {
    use super::*;

    fn at((offset, start, length): (usize, usize, usize)) -> Segment {
        let memory = Memory::Kernel(ptr::without_provenance_mut(start));
        (offset as u64, memory, length)
    }

    #[test]
    fn long_segments_are_cut_in_order() {
        const MAX: usize = MAX_BIO_BYTES;
        let segments = [(0, MAX, MAX + PAGE_SIZE), (0, 0, 0), (3 * MAX, 0, MAX)];
        let cut = [(0, MAX, MAX), (MAX, 2 * MAX, PAGE_SIZE), (3 * MAX, 0, MAX)];
        assert!(chunks(segments.into_iter().map(at)).eq(cut.map(at)));
    }

    #[test]
    fn a_bio_takes_the_segments_that_follow_each_other_and_fit() {
        let apart = [(0, 0, 4096), (4096, 0, 8192), (16384, 0, 4096)];
        assert_eq!(measure(apart.into_iter().map(at)), (2, 2));
        let many = (0..1000).map(|nth| at((nth * 4096, 0, 4096)));
        assert_eq!(measure(many).0, bindings::BIO_MAX_VECS as usize);
    }
}
