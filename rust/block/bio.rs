// SPDX-License-Identifier: GPL-2.0

//! Reading and writing a block device.

use super::{BlockDevice, Handle, IoBuffer, IoSpace};
use crate::linux::bindings;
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

/// The start and the length of an [`IoBuffer`] or an [`IoSpace`].
type Memory = (*mut u8, usize);

/// Cuts `memory` into what one bio each can carry.
fn chunks(memory: impl Iterator<Item = Memory>) -> impl Iterator<Item = Memory> {
    memory.flat_map(|(start, length)| {
        let chunk = move |done| (start.wrapping_add(done), MAX_BIO_BYTES.min(length - done));
        (0..length).step_by(MAX_BIO_BYTES).map(chunk)
    })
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
        let memory = iter::once(space.raw_parts());
        // SAFETY: The memory is ours, and we wait until the last bio, and so every bio, completes.
        let status = unsafe {
            let last = self.chain(bindings::req_op_REQ_OP_READ, 0, offset, memory)?;
            let status = bindings::submit_bio_wait(last);
            bindings::bio_put(last);
            status
        };
        to_result(status)?;
        // SAFETY: The read has succeeded.
        Ok(unsafe { finish_read(space) })
    }

    /// Starts filling `space` from `offset`. An error means that nothing was started.
    pub(crate) fn start_read(&self, offset: u64, mut space: IoSpace) -> Result<PendingRead> {
        let memory = iter::once(space.raw_parts());
        // SAFETY: The result owns the memory, and leaves it alone until the transfer has ended.
        let transfer = unsafe { self.start(bindings::req_op_REQ_OP_READ, 0, offset, memory)? };
        Ok(PendingRead { transfer, space })
    }

    /// Starts writing `parts`, one after the other, at `offset`, to a placement stream or, with 0,
    /// to none. An error means that nothing was started.
    ///
    /// Writes reach the device's queue in the order of these calls, as zones require.
    pub(crate) fn start_write<B: AsRef<IoBuffer>>(
        &self,
        offset: u64,
        parts: KVec<Arc<B>>,
        stream: u8,
    ) -> Result<PendingWrite<B>> {
        let memory = parts.iter().map(|part| {
            let buffer: &IoBuffer = (**part).as_ref();
            (buffer.as_ptr().cast_mut(), buffer.len())
        });
        // Somebody is about to wait for it, so it must not be throttled as background writeback.
        let operation = bindings::req_op_REQ_OP_WRITE | bindings::REQ_SYNC | bindings::REQ_IDLE;
        // SAFETY: The device only reads the buffers, which are shared and so cannot change. The
        // result keeps them alive until the transfer has ended.
        let transfer = unsafe { self.start(operation, stream, offset, memory)? };
        Ok(PendingWrite {
            transfer,
            _parts: parts,
        })
    }

    /// Submits all the bios of one transfer.
    ///
    /// # Safety
    ///
    /// `memory` must be fit for `operation` until the result has been waited for or dropped.
    unsafe fn start(
        &self,
        operation: bindings::blk_opf_t,
        stream: u8,
        offset: u64,
        memory: impl Iterator<Item = Memory> + Clone,
    ) -> Result<Transfer> {
        let outcome = KBox::pin_init(Outcome::new(), GFP_KERNEL)?;
        // SAFETY: The caller answers for the memory. The result keeps the outcome and the handle
        // alive until `end_transfer` has run.
        unsafe {
            let last = self.chain(operation, stream, offset, memory)?;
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
    /// `memory` must be fit for `operation` until the last bio completes. The handle must live as
    /// long.
    unsafe fn chain(
        &self,
        operation: bindings::blk_opf_t,
        stream: u8,
        mut offset: u64,
        memory: impl Iterator<Item = Memory> + Clone,
    ) -> Result<*mut bindings::bio> {
        let add = |end: u64, (_, length): Memory| end.checked_add(length as u64);
        let end = memory.clone().try_fold(offset, add).ok_or(EIO)?;
        if end > self.size() || offset.checked_rem(self.logical_block_size().into()) != Some(0) {
            return Err(EIO);
        }
        let mut previous: *mut bindings::bio = ptr::null_mut();
        for (chunk, bytes) in chunks(memory) {
            // SAFETY: The chunk is within the buffer. An allocation that may sleep always gives a
            // bio, and it has a vector for each physically contiguous piece, as a scattered chunk
            // starts on a page.
            unsafe {
                let chunk = chunk.cast::<c_void>();
                let scattered = bindings::is_vmalloc_addr(chunk);
                let vectors = if scattered {
                    bytes.div_ceil(PAGE_SIZE)
                } else {
                    1
                };
                let bio = bindings::bio_alloc_bioset(
                    self.raw,
                    vectors as u16,
                    operation,
                    bindings::GFP_NOFS,
                    self.handle.bios.get(),
                );
                (*bio).bi_iter.bi_sector = offset >> bindings::SECTOR_SHIFT;
                bindings::bio_set_write_stream(bio, stream);
                if scattered {
                    bindings::bio_add_vmalloc(bio, chunk, bytes as c_uint);
                } else {
                    bindings::bio_add_virt_nofail(bio, chunk, bytes as c_uint);
                }
                if !previous.is_null() {
                    bindings::bio_chain(previous, bio);
                    bindings::submit_bio(previous);
                }
                previous = bio;
            }
            offset += bytes as u64;
        }
        (!previous.is_null()).then_some(previous).ok_or(EIO)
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

    #[test]
    fn parts_are_cut_into_bios_in_order() {
        const MAX: usize = MAX_BIO_BYTES;
        let at = |(start, length): (usize, usize)| (ptr::without_provenance_mut(start), length);
        let parts = [(8 * MAX, MAX + PAGE_SIZE), (MAX, 0), (2 * MAX, MAX)];
        let bios = [(8 * MAX, MAX), (9 * MAX, PAGE_SIZE), (2 * MAX, MAX)];
        assert!(chunks(parts.into_iter().map(at)).eq(bios.map(at)));
    }
}
