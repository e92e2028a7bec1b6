// SPDX-License-Identifier: GPL-2.0

//! Reading and writing a block device.

use super::{BlockDevice, Handle, IoBuffer, IoSpace};
use crate::linux::bindings;
use core::{
    ptr,
    sync::atomic::{AtomicI32, Ordering},
};
use kernel::{
    error::to_result,
    page::PAGE_SIZE,
    prelude::*,
    sync::{Arc, Completion},
};

const MAX_BIO_BYTES: usize = bindings::BIO_MAX_VECS as usize * PAGE_SIZE;

impl BlockDevice {
    /// Fills `space` from `offset`, and waits for that.
    pub fn read(&self, offset: u64, mut space: IoSpace) -> Result<IoBuffer> {
        let (start, length) = space.raw_parts();
        // SAFETY: The memory is ours, and we wait until the last bio, and so every bio, completes.
        let status = unsafe {
            let last = self.chain(bindings::req_op_REQ_OP_READ, 0, offset, start, length)?;
            let status = bindings::submit_bio_wait(last);
            bindings::bio_put(last);
            if bindings::is_vmalloc_addr(start.cast()) {
                bindings::invalidate_kernel_vmap_range(start.cast(), length as c_int);
            }
            status
        };
        to_result(status)?;
        // SAFETY: A read that succeeds has written all of it.
        Ok(unsafe { space.assume_filled() })
    }

    /// Starts writing `data` at `offset`, to a placement stream or, with 0, to none.
    ///
    /// Writes reach the device's queue in the order of these calls, as zones require.
    pub fn start_write<B: AsRef<IoBuffer>>(
        &self,
        offset: u64,
        data: Arc<B>,
        stream: u8,
    ) -> Result<PendingWrite<B>> {
        let outcome = pin_init!(Outcome {
            done <- Completion::new(),
            errno: AtomicI32::new(0),
        });
        let outcome = KBox::pin_init(outcome, GFP_KERNEL)?;
        let buffer: &IoBuffer = (*data).as_ref();
        let (start, length) = (buffer.as_ptr().cast_mut(), buffer.len());
        // Somebody is about to wait for it, so it must not be throttled as background writeback.
        let operation = bindings::req_op_REQ_OP_WRITE | bindings::REQ_SYNC | bindings::REQ_IDLE;
        // SAFETY: The device only reads the buffer, which is shared and so cannot change. The
        // result keeps it, the outcome and the device alive until `end_write` has run.
        unsafe {
            let last = self.chain(operation, stream, offset, start, length)?;
            (*last).bi_private = ptr::from_ref::<Outcome>(&outcome).cast_mut().cast();
            (*last).bi_end_io = Some(end_write);
            bindings::submit_bio(last);
        }
        Ok(PendingWrite {
            outcome,
            _data: data,
            _device: self.handle.clone(),
        })
    }

    /// Makes the bios for one transfer, and submits all but the last. That one is returned for the
    /// caller to submit, and completes only after the others. Nothing is submitted on an error.
    ///
    /// # Safety
    ///
    /// `start` and `length` must be those of an [`IoBuffer`] or [`IoSpace`], which is fit for
    /// `operation` until the last bio completes. The handle must live as long.
    unsafe fn chain(
        &self,
        operation: bindings::blk_opf_t,
        stream: u8,
        offset: u64,
        start: *mut u8,
        length: usize,
    ) -> Result<*mut bindings::bio> {
        let end = offset.checked_add(length as u64).ok_or(EIO)?;
        if length == 0 || end > self.size() || offset % PAGE_SIZE as u64 != 0 {
            return Err(EIO);
        }
        let mut previous: *mut bindings::bio = ptr::null_mut();
        for done in (0..length).step_by(MAX_BIO_BYTES) {
            let bytes = MAX_BIO_BYTES.min(length - done);
            // SAFETY: The chunk is within the buffer. An allocation that may sleep always gives a
            // bio, and it has a vector for each physically contiguous piece.
            unsafe {
                let chunk = start.add(done).cast::<c_void>();
                let scattered = bindings::is_vmalloc_addr(chunk);
                let vectors = if scattered { bytes / PAGE_SIZE } else { 1 };
                let bio = bindings::bio_alloc_bioset(
                    self.raw,
                    vectors as u16,
                    operation,
                    bindings::GFP_NOFS,
                    self.handle.bios.get(),
                );
                (*bio).bi_iter.bi_sector = (offset + done as u64) >> bindings::SECTOR_SHIFT;
                (*bio).bi_write_stream = stream;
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
        }
        Ok(previous)
    }
}

#[pin_data]
struct Outcome {
    #[pin]
    done: Completion,
    errno: AtomicI32,
}

/// A write that has been started. Dropping it waits for the write.
pub struct PendingWrite<B> {
    outcome: Pin<KBox<Outcome>>,
    _data: Arc<B>,
    _device: Arc<Handle>,
}

impl<B> PendingWrite<B> {
    /// Waits for the write, and returns how it went. It may be called any number of times.
    pub fn wait(&self) -> Result {
        self.outcome.done.wait_for_completion();
        to_result(self.outcome.errno.load(Ordering::Relaxed))
    }
}

impl<B> Drop for PendingWrite<B> {
    fn drop(&mut self) {
        self.outcome.done.wait_for_completion();
    }
}

/// # Safety
///
/// For the block layer to call on the last bio of `start_write`.
unsafe extern "C" fn end_write(bio: *mut bindings::bio) {
    // SAFETY: The outcome lives until it is completed, which is the last thing done with it. The
    // completion orders the store before the waiter's load. The bio is ours to release.
    unsafe {
        let outcome = (*bio).bi_private.cast::<Outcome>();
        let errno = bindings::blk_status_to_errno((*bio).bi_status);
        bindings::bio_put(bio);
        (*outcome).errno.store(errno, Ordering::Relaxed);
        (*outcome).done.complete_all();
    }
}
