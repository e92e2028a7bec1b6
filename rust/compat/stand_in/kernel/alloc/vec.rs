// SPDX-License-Identifier: GPL-2.0

//! A growable array. A panic never unwinds here, so no method has to guard against one.

use super::{allocate, flags::__GFP_ZERO, release, AllocError, Flags};
use crate::bindings;
use core::ops::{Deref, DerefMut};
use core::{fmt, marker::PhantomData, mem, ptr, ptr::NonNull, slice};
use pin_init::Zeroable;

/// Owns items in memory from `kvmalloc`.
///
/// # Invariants
///
/// `start` comes from `allocate` with room for `capacity` items, of which the first `len` are valid.
pub struct KVVec<T> {
    start: NonNull<T>,
    len: usize,
    capacity: usize,
    _items: PhantomData<T>,
}

// SAFETY: It is only the items' owner.
unsafe impl<T: Send> Send for KVVec<T> {}
// SAFETY: As above.
unsafe impl<T: Sync> Sync for KVVec<T> {}

/// The index is out of range, or there is no room.
#[derive(Debug)]
pub struct Refused;

impl<T> KVVec<T> {
    /// An empty vector, which holds no memory.
    pub const fn new() -> Self {
        Self {
            start: NonNull::dangling(),
            len: 0,
            capacity: 0,
            _items: PhantomData,
        }
    }

    /// An empty vector with room for just `capacity` items.
    pub fn with_capacity(capacity: usize, flags: Flags) -> Result<Self, AllocError> {
        Ok(Self {
            start: allocate(bindings::kvmalloc, capacity, flags)?,
            len: 0,
            capacity,
            _items: PhantomData,
        })
    }

    /// `len` items whose bytes are all zero.
    pub fn zeroed(len: usize, flags: Flags) -> Result<Self, AllocError>
    where
        T: Zeroable,
    {
        let mut vec = Self::with_capacity(len, flags | __GFP_ZERO)?;
        vec.len = len;
        Ok(vec)
    }

    /// How many items it has room for.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The items.
    pub fn as_slice(&self) -> &[T] {
        self
    }

    /// The start of all of its memory, and not only of the items.
    pub fn as_mut_ptr(&mut self) -> *mut T {
        self.start.as_ptr()
    }

    /// # Safety
    ///
    /// That many items after the last must have been written.
    pub unsafe fn inc_len(&mut self, additional: usize) {
        self.len += additional;
    }

    /// Makes room for `additional` more items.
    pub fn reserve(&mut self, additional: usize, flags: Flags) -> Result<(), AllocError> {
        if additional <= self.capacity - self.len {
            return Ok(());
        }
        let needed = self.len.checked_add(additional).ok_or(AllocError)?;
        let mut larger = Self::with_capacity(needed.max(self.capacity.saturating_mul(2)), flags)?;
        larger.len = mem::take(&mut self.len);
        // SAFETY: The new memory has room, and the old no longer counts the items as its own.
        unsafe {
            larger
                .start
                .copy_from_nonoverlapping(self.start, larger.len)
        };
        *self = larger;
        Ok(())
    }

    /// Appends `item`.
    pub fn push(&mut self, item: T, flags: Flags) -> Result<(), AllocError> {
        self.reserve(1, flags)?;
        self.push_within_capacity(item).or(Err(AllocError))
    }

    /// Appends `item` if there is room.
    pub fn push_within_capacity(&mut self, item: T) -> Result<(), Refused> {
        if self.len == self.capacity {
            return Err(Refused);
        }
        // SAFETY: There is room after the last item.
        unsafe { self.start.add(self.len).write(item) };
        self.len += 1;
        Ok(())
    }

    /// Inserts `item` at `index` if there is room.
    pub fn insert_within_capacity(&mut self, index: usize, item: T) -> Result<(), Refused> {
        if index > self.len || self.len == self.capacity {
            return Err(Refused);
        }
        // SAFETY: There is room to move the later items up, which frees the place.
        unsafe {
            let place = self.start.add(index);
            place.copy_to(place.add(1), self.len - index);
            place.write(item);
        }
        self.len += 1;
        Ok(())
    }

    /// Removes the item at `index`, and closes the gap.
    pub fn remove(&mut self, index: usize) -> Result<T, Refused> {
        if index >= self.len {
            return Err(Refused);
        }
        self.len -= 1;
        // SAFETY: The item is valid, and is then overwritten or no longer counted.
        unsafe {
            let place = self.start.add(index);
            let item = place.read();
            place.copy_from(place.add(1), self.len - index);
            Ok(item)
        }
    }

    /// Removes the last item.
    pub fn pop(&mut self) -> Option<T> {
        self.remove(self.len.checked_sub(1)?).ok()
    }

    /// Keeps the first `len` items.
    pub fn truncate(&mut self, len: usize) {
        if let Some(rest) = self.get_mut(len..).map(ptr::from_mut) {
            self.len = len;
            // SAFETY: The items are valid, and no longer counted.
            unsafe { rest.drop_in_place() };
        }
    }

    /// Removes every item.
    pub fn clear(&mut self) {
        self.truncate(0);
    }

    /// Keeps, in order, the items that `keep` accepts.
    pub fn retain(&mut self, mut keep: impl FnMut(&mut T) -> bool) {
        let mut kept = 0;
        for index in 0..self.len {
            if keep(&mut self[index]) {
                self.swap(kept, index);
                kept += 1;
            }
        }
        self.truncate(kept);
    }

    /// Appends `count` items, which `item` gives by their place among them.
    fn extend_with(
        &mut self,
        count: usize,
        flags: Flags,
        mut item: impl FnMut(usize) -> T,
    ) -> Result<(), AllocError> {
        self.reserve(count, flags)?;
        // SAFETY: There is room for that many after the last item, and nothing else refers to it.
        let room: &mut [mem::MaybeUninit<T>] =
            unsafe { slice::from_raw_parts_mut(self.start.add(self.len).as_ptr().cast(), count) };
        for (index, place) in room.iter_mut().enumerate() {
            place.write(item(index));
        }
        self.len += count;
        Ok(())
    }
}

impl<T: Clone> KVVec<T> {
    /// Appends a copy of `items`.
    pub fn extend_from_slice(&mut self, items: &[T], flags: Flags) -> Result<(), AllocError> {
        self.extend_with(items.len(), flags, |index| items[index].clone())
    }

    /// Truncates, or pads with `filler`, to `len` items.
    pub fn resize(&mut self, len: usize, filler: T, flags: Flags) -> Result<(), AllocError> {
        self.truncate(len);
        self.extend_with(len - self.len, flags, |_| filler.clone())
    }
}

impl<T> Default for KVVec<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Deref for KVVec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: By the invariant.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for KVVec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: By the invariant.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<T> Drop for KVVec<T> {
    fn drop(&mut self) {
        let items = ptr::slice_from_raw_parts_mut(self.start.as_ptr(), self.len);
        // SAFETY: By the invariant.
        unsafe { release(items, self.capacity.saturating_mul(size_of::<T>())) };
    }
}

impl<T: fmt::Debug> fmt::Debug for KVVec<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_slice().fmt(out)
    }
}

impl<T: PartialEq> PartialEq for KVVec<T> {
    fn eq(&self, other: &Self) -> bool {
        self.as_slice() == other.as_slice()
    }
}

impl<T: Eq> Eq for KVVec<T> {}

impl<T> IntoIterator for KVVec<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(mut self) -> IntoIter<T> {
        IntoIter {
            left: 0..mem::take(&mut self.len),
            memory: self,
        }
    }
}

/// Takes the items out of a vector.
///
/// # Invariants
///
/// `memory` counts no items. Those at the places `left` are valid, and owned by this.
pub struct IntoIter<T> {
    memory: KVVec<T>,
    left: core::ops::Range<usize>,
}

impl<T> Iterator for IntoIter<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        let index = self.left.next()?;
        // SAFETY: By the invariant, and the place has left the range.
        Some(unsafe { self.memory.start.add(index).read() })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.left.size_hint()
    }
}

impl<T> Drop for IntoIter<T> {
    fn drop(&mut self) {
        self.for_each(drop);
    }
}
