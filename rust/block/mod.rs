// SPDX-License-Identifier: GPL-2.0

//! Block devices. Offsets and lengths are in bytes.

mod bio;
mod buffer;
mod zone;

pub(crate) use bio::{plugged, PendingRead, PendingWrite};
pub(crate) use buffer::{IoBuffer, IoSpace};

pub(super) use bio::Memory;

use super::bindings;
use core::{fmt, ops::Range, ptr};
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
    sync::Arc,
    types::Opaque,
};

/// The first sector of `range` and the number of sectors in it.
fn sectors(range: Range<u64>) -> (u64, u64) {
    let length = range.end.saturating_sub(range.start);
    (
        range.start >> bindings::SECTOR_SHIFT,
        length >> bindings::SECTOR_SHIFT,
    )
}

/// An open block device.
///
/// This only keeps the device in memory. The superblocks on it hold the exclusive claim, which is
/// what lets several of them share one of these.
///
/// # Invariants
///
/// `handle` is open on `raw`.
#[derive(Clone)]
pub(crate) struct BlockDevice {
    raw: *mut bindings::block_device,
    handle: Arc<Handle>,
}

// SAFETY: The block layer may be called from any thread, and any may close the file.
unsafe impl Send for BlockDevice {}
// SAFETY: The block layer does its own locking.
unsafe impl Sync for BlockDevice {}

/// What a bio needs until it completes.
///
/// # Invariants
///
/// Owns a reference to `file`, and `bios` is initialized. Whoever waits for a bio from that set
/// keeps this alive meanwhile.
struct Handle {
    /// The kernel's common reserve could be used up by a stalled device, or by one stacked on this.
    bios: Opaque<bindings::bio_set>,
    file: *mut bindings::file,
}

// SAFETY: Any thread may close a file and free a set of bios.
unsafe impl Send for Handle {}
// SAFETY: A set of bios does its own locking.
unsafe impl Sync for Handle {}

impl Handle {
    fn open(number: bindings::dev_t) -> impl PinInit<Self, Error> {
        // SAFETY: `handle` is writable and pinned. Zeros are what `bioset_init` expects, and it
        // undoes its work if it fails. A device may be opened without a holder.
        unsafe {
            pin_init::pin_init_from_closure(move |handle: *mut Self| {
                handle.write_bytes(0, 1);
                let (bios, flags) = ((*handle).bios.get(), bindings::BIOSET_NEED_BVECS as c_int);
                to_result(bindings::bioset_init(
                    bios,
                    bindings::BIO_POOL_SIZE,
                    0,
                    flags,
                ))?;
                let mode = bindings::BLK_OPEN_READ;
                let file =
                    bindings::bdev_file_open_by_dev(number, mode, ptr::null_mut(), ptr::null());
                (*handle).file = from_err_ptr(file).inspect_err(|_| bindings::bioset_exit(bios))?;
                Ok(())
            })
        }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // SAFETY: By the invariant both are ours, and no bio is in flight.
        unsafe {
            bindings::bioset_exit(self.bios.get());
            bindings::bdev_fput(self.file);
        }
    }
}

impl BlockDevice {
    pub(super) fn open(number: bindings::dev_t) -> Result<Self> {
        let handle = Arc::pin_init(Handle::open(number), GFP_KERNEL)?;
        // SAFETY: The file is open on a block device.
        let raw = unsafe { bindings::file_bdev(handle.file) };
        Ok(Self { raw, handle })
    }

    /// The device number, which no other open device has.
    pub(crate) fn number(&self) -> u32 {
        // SAFETY: The device is open, and its number never changes.
        unsafe { (*self.raw).bd_dev }
    }

    /// The kernel's name for it, such as `sda1`.
    pub(crate) fn name(&self) -> DeviceName {
        let mut name = [0; DeviceName::SIZE];
        // SAFETY: `%pg` takes a block device, and the function stays within the size given.
        unsafe {
            bindings::snprintf(
                name.as_mut_ptr(),
                name.len(),
                c"%pg".as_char_ptr(),
                self.raw,
            )
        };
        DeviceName(name)
    }

    /// The current size.
    pub(crate) fn size(&self) -> u64 {
        // SAFETY: The device is open.
        unsafe { bindings::bdev_nr_bytes(self.raw) as u64 }
    }

    /// Whether the disk has been removed, which is for good.
    pub(crate) fn is_gone(&self) -> bool {
        // SAFETY: The device is open, which keeps its disk in memory.
        !unsafe { bindings::disk_live((*self.raw).bd_disk) }
    }

    /// The size of the smallest request.
    pub(crate) fn logical_block_size(&self) -> u32 {
        // SAFETY: The device is open.
        unsafe { bindings::bdev_logical_block_size(self.raw) }
    }

    /// Whether it takes discards.
    pub(crate) fn can_discard(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { bindings::bdev_max_discard_sectors(self.raw) != 0 }
    }

    /// The number of placement streams, which are counted from 1.
    pub(crate) fn write_streams(&self) -> u16 {
        // SAFETY: The device is open.
        unsafe { bindings::bdev_max_write_streams(self.raw) }
    }

    /// Makes every completed write durable.
    pub(crate) fn flush(&self) -> Result {
        // SAFETY: The device is open.
        to_result(unsafe { bindings::blkdev_issue_flush(self.raw) })
    }

    /// Tells the device that `range` holds nothing of value, and waits for its answer.
    pub(crate) fn discard(&self, range: Range<u64>) -> Result {
        let (first, count) = sectors(range);
        // SAFETY: The device is open, and the block layer checks the range.
        to_result(unsafe {
            bindings::blkdev_issue_discard(self.raw, first, count, bindings::GFP_NOFS)
        })
    }
}

/// The name of a block device, with a terminating NUL.
#[derive(Clone, Copy)]
pub(crate) struct DeviceName([u8; Self::SIZE]);

impl DeviceName {
    const SIZE: usize = bindings::BDEVNAME_SIZE as usize;

    /// The name as a C string.
    pub(crate) fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.0).unwrap_or_default()
    }

    pub(super) fn into_array(self) -> [u8; Self::SIZE] {
        self.0
    }
}

impl fmt::Display for DeviceName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_c_str().to_bytes().escape_ascii().fmt(out)
    }
}
