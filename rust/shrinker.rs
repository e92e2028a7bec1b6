// SPDX-License-Identifier: GPL-2.0

//! Shrinkers, which give a cache's memory back when the system runs short.

use super::bindings;
use core::{marker::PhantomData, ptr::NonNull};
use kernel::{prelude::*, sync::Arc};

/// The bytes of memory that the kernel manages, by which a cache can be sized.
pub(crate) fn total_memory() -> u64 {
    // SAFETY: The function only reads a counter.
    (unsafe { bindings::totalram_pages() } as u64) << kernel::page::PAGE_SHIFT
}

/// A cache that can be shrunk. It is never asked to within a `NoFsScope`.
pub(crate) trait Shrink: Send + Sync + 'static {
    /// Roughly how many objects could be freed. This must be quick, and must not sleep.
    fn count(&self) -> usize;

    /// Frees up to `wanted` objects, and returns how many it did.
    fn shrink(&self, wanted: usize) -> usize;
}

/// Keeps a cache registered until it is dropped.
///
/// # Invariants
///
/// The shrinker is registered, and its `private_data` comes from `Arc::<T>::into_raw`.
pub(crate) struct Shrinker<T: Shrink>(NonNull<bindings::shrinker>, PhantomData<Arc<T>>);

// SAFETY: Any thread may free a shrinker, and `T` is `Send` and `Sync`.
unsafe impl<T: Shrink> Send for Shrinker<T> {}
// SAFETY: There are no methods on `&self`.
unsafe impl<T: Shrink> Sync for Shrinker<T> {}

impl<T: Shrink> Shrinker<T> {
    /// Registers `cache`. The name shows in debugfs.
    pub(crate) fn register(name: &CStr, cache: Arc<T>) -> Result<Self> {
        // SAFETY: The format takes one C string.
        let raw = unsafe { bindings::shrinker_alloc(0, c"%s".as_char_ptr(), name.as_char_ptr()) };
        let shrinker = NonNull::new(raw).ok_or(ENOMEM)?;
        // SAFETY: The shrinker is ours alone until it is registered.
        unsafe {
            (*raw).count_objects = Some(count::<T>);
            (*raw).scan_objects = Some(scan::<T>);
            (*raw).private_data = cache.into_raw().cast_mut().cast();
            bindings::shrinker_register(raw);
        }
        Ok(Self(shrinker, PhantomData))
    }
}

impl<T: Shrink> Drop for Shrinker<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant. `shrinker_free` waits for calls that are under way.
        unsafe {
            let cache = (*self.0.as_ptr()).private_data;
            bindings::shrinker_free(self.0.as_ptr());
            drop(Arc::<T>::from_raw(cache.cast()));
        }
    }
}

/// # Safety
///
/// For reclaim to call, on a `Shrinker<T>`.
unsafe extern "C" fn count<T: Shrink>(
    shrinker: *mut bindings::shrinker,
    _control: *mut bindings::shrink_control,
) -> c_ulong {
    // SAFETY: The shrinker is registered, so by the invariant its data is a live `T`.
    unsafe { &*(*shrinker).private_data.cast::<T>() }.count()
}

/// # Safety
///
/// For reclaim to call, on a `Shrinker<T>`.
unsafe extern "C" fn scan<T: Shrink>(
    shrinker: *mut bindings::shrinker,
    control: *mut bindings::shrink_control,
) -> c_ulong {
    // SAFETY: As in `count`, and the control is ours during the call.
    let (cache, control) = unsafe { (&*(*shrinker).private_data.cast::<T>(), &*control) };
    if control.gfp_mask & bindings::__GFP_FS == 0 {
        return bindings::SHRINK_STOP as c_ulong;
    }
    cache.shrink(control.nr_to_scan)
}

#[cfg(CONFIG_KUNIT)]
#[kunit_tests(rust_fs_shrinker)]
mod tests {
    use super::*;

    struct Bottomless;

    impl Shrink for Bottomless {
        fn count(&self) -> usize {
            0
        }

        fn shrink(&self, wanted: usize) -> usize {
            wanted
        }
    }

    #[test]
    fn only_reclaim_that_may_enter_a_file_system_shrinks() -> Result {
        let cache = Arc::new(Bottomless, GFP_KERNEL)?;
        let shrinker = Shrinker::register(c"kunit", cache.clone())?;
        let scan_with = |gfp_mask| {
            let mut control = bindings::shrink_control {
                gfp_mask,
                nr_to_scan: 5,
                ..Default::default()
            };
            // SAFETY: The shrinker is registered, and the control is ours.
            unsafe { scan::<Bottomless>(shrinker.0.as_ptr(), &mut control) }
        };
        assert_eq!(scan_with(bindings::GFP_KERNEL), 5);
        assert_eq!(
            scan_with(bindings::GFP_NOFS),
            bindings::SHRINK_STOP as c_ulong
        );
        drop(shrinker);
        assert!(Arc::into_unique_or_drop(cache).is_some());
        Ok(())
    }
}
