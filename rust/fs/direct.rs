// SPDX-License-Identifier: GPL-2.0

//! Direct requests whose caller does not wait for them, as with AIO, io_uring and loop devices.
//!
//! A worker of the superblock carries them out, with the same code and locks as a caller who waits.
//! A request keeps its file open, and so the file system mounted, until it is completed.

use super::{from_count, to_count, Kiocb, Operations};
use crate::linux::{bindings, io_group::IoGroup, task, task::NoFsScope};
use core::{marker::PhantomData, mem};
use kernel::{iov::IovIterDest, page::PAGE_SIZE, prelude::*};

/// What tells the caller that it will get the result by `ki_complete`.
const QUEUED: isize = -(bindings::EIOCBQUEUED as isize);
/// The pages that are taken from a buffer at a time.
const STEP: usize = 16;

/// The pages of a caller's buffer, which a worker can reach too.
///
/// # Invariants
///
/// Each vector is within a page, and together they are `length` long. If `is_pinned`, it owns a pin
/// on each page. Otherwise the caller keeps them until its request is completed.
struct Pages {
    vectors: KVVec<bindings::bio_vec>,
    length: usize,
    is_pinned: bool,
}

// SAFETY: Any thread may use and unpin a page.
unsafe impl Send for Pages {}

impl Pages {
    /// Takes as much of `buffer` as it can, which is at least a byte, until it has `enough`.
    #[inline(never)]
    fn take(buffer: &mut IovIterDest<'_>, enough: u64) -> Result<Self> {
        let mut taken = Self {
            vectors: KVVec::new(),
            length: 0,
            // SAFETY: The iterator is valid.
            is_pinned: unsafe { bindings::iov_iter_extract_will_pin(buffer.as_raw()) },
        };
        loop {
            match taken.take_step(buffer) {
                Err(error) if taken.length == 0 => return Err(error),
                Ok(()) if !buffer.is_empty() && (taken.length as u64) < enough => {}
                _ => return Ok(taken),
            }
        }
    }

    fn take_step(&mut self, buffer: &mut IovIterDest<'_>) -> Result {
        self.vectors.reserve(STEP, GFP_KERNEL)?;
        let (mut pages, mut offset) = ([core::ptr::null_mut(); STEP], 0);
        // SAFETY: The iterator is valid, and the array has room for as many pages as are asked for.
        let mut left = to_count(unsafe {
            let (iterator, mut array) = (buffer.as_raw(), pages.as_mut_ptr());
            bindings::iov_iter_extract_pages(
                iterator,
                &mut array,
                STEP * PAGE_SIZE,
                STEP as c_uint,
                0,
                &mut offset,
            )
        })?;
        if left == 0 {
            return Err(EFAULT);
        }
        for page in pages {
            let length = left.min(PAGE_SIZE - offset);
            if length > 0 {
                let vector = bindings::bio_vec {
                    bv_page: page,
                    bv_len: length as c_uint,
                    bv_offset: mem::take(&mut offset) as c_uint,
                };
                // The room has been reserved.
                self.vectors.push(vector, GFP_KERNEL)?;
                (self.length, left) = (self.length + length, left - length);
            }
        }
        Ok(())
    }

    /// Lends `fill` the pages as the buffer of a read, and lets go of them.
    fn fill<R>(self, fill: impl FnOnce(&mut IovIterDest<'_>) -> R) -> R {
        let mut iterator = mem::MaybeUninit::uninit();
        let (vectors, count) = (self.vectors.as_ptr(), self.vectors.len());
        // SAFETY: By the invariant the vectors are valid, and they outlive the iterator.
        fill(unsafe {
            bindings::iov_iter_bvec(
                iterator.as_mut_ptr(),
                bindings::ITER_DEST,
                vectors,
                count,
                self.length,
            );
            IovIterDest::from_raw(iterator.as_mut_ptr())
        })
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        for vector in self.vectors.iter_mut().filter(|_| self.is_pinned) {
            // SAFETY: By the invariant the pin is ours.
            unsafe { bindings::unpin_user_pages_dirty_lock(&mut vector.bv_page, 1, true) };
        }
    }
}

/// A request that a worker has to complete.
///
/// # Invariants
///
/// It is on a `File<T>`, has a `ki_complete`, and is ours alone until that is called.
struct Queued<T>(*mut bindings::kiocb, PhantomData<fn() -> T>);

// SAFETY: Any thread may carry out and complete a request whose caller does not wait.
unsafe impl<T> Send for Queued<T> {}

impl<T: Operations> Queued<T> {
    fn complete(self, work: impl FnOnce(&mut Kiocb<'_, T>) -> Result<usize>) {
        // A loop device may be writing back through this queue.
        let scope = NoFsScope::enter();
        // SAFETY: By the invariant.
        let outcome = from_count(work(&mut unsafe { Kiocb::from_raw(self.0) }));
        drop(scope);
        // SAFETY: By the invariant. Neither it nor its file is used after this.
        unsafe { bindings::complete_request(self.0, outcome as c_long) };
    }
}

/// Has a worker run `work` and complete `request`, and returns the value that says so.
///
/// # Safety
///
/// The request must be [deferrable](Kiocb::is_deferrable). After a success it must not be used
/// again, and the value must go to its caller.
unsafe fn queue<T: Operations>(
    request: &Kiocb<'_, T>,
    work: impl FnOnce(&mut Kiocb<'_, T>) -> Result<usize> + Send + 'static,
) -> Result<isize> {
    let (queued, inode) = (
        Queued(request.as_raw(), PhantomData),
        request.file().inode(),
    );
    // The worker may let go of the file while this is still in the queue's code.
    let _open = request.file().hold();
    let workers = inode.super_block().direct_workers(task::is_kernel_thread());
    let limits = task::ReclaimLimits::current();
    workers.try_spawn(GFP_KERNEL, move || limits.apply(|| queued.complete(work)))?;
    Ok(QUEUED)
}

/// Queues a read into `buffer`, which is not empty.
///
/// # Safety
///
/// As for [`queue`].
#[inline(never)]
pub(super) unsafe fn queue_read<T: Operations>(
    request: &Kiocb<'_, T>,
    buffer: &mut IovIterDest<'_>,
) -> Result<isize> {
    // A large buffer is not brought into memory for the sake of a small file.
    let size = request.file().inode().size();
    let pages = Pages::take(buffer, size.saturating_sub(request.position()))?;
    let reader = IoGroup::current();
    let read = move |request: &mut Kiocb<'_, T>| {
        pages.fill(|to| IoGroup::act_for(reader.as_ref(), || request.read_checked(to)))
    };
    // SAFETY: By the caller's promise.
    unsafe { queue(request, read) }
}

/// Queues the end of a write that has taken `count` bytes.
///
/// # Safety
///
/// As for [`queue`].
#[inline(never)]
pub(super) unsafe fn queue_end_of_write<T: Operations>(
    request: &Kiocb<'_, T>,
    count: usize,
) -> Result<isize> {
    // SAFETY: By the caller's promise.
    unsafe { queue(request, move |it| T::end_write(it, count).map(|()| count)) }
}
