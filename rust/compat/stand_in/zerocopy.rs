// SPDX-License-Identifier: GPL-2.0

//! Stands in for `zerocopy`: plain structures as bytes, and the reverse.

#![no_std]

use core::{mem, ptr, slice};

/// The bytes are too few, or too many.
#[derive(Debug)]
pub struct SizeError;

/// # Safety
///
/// Any bytes must be a valid value.
pub unsafe trait FromBytes {
    /// The value whose bytes are all zero.
    fn new_zeroed() -> Self
    where
        Self: Sized,
    {
        // SAFETY: By the trait's promise.
        unsafe { mem::zeroed() }
    }

    /// Copies a value from the start of `bytes`, and returns the rest with it.
    fn read_from_prefix(bytes: &[u8]) -> Result<(Self, &[u8]), SizeError>
    where
        Self: Sized,
    {
        let (own, rest) = bytes.split_at_checked(size_of::<Self>()).ok_or(SizeError)?;
        // SAFETY: `own` is as long as a value, and by the trait's promise it is one.
        Ok((
            unsafe { own.as_ptr().cast::<Self>().read_unaligned() },
            rest,
        ))
    }

    /// Copies a value that is all of `bytes`.
    fn read_from_bytes(bytes: &[u8]) -> Result<Self, SizeError>
    where
        Self: Sized,
    {
        match Self::read_from_prefix(bytes)? {
            (value, []) => Ok(value),
            _ => Err(SizeError),
        }
    }
}

/// # Safety
///
/// A value must have no padding, nor any other byte that is not initialized.
pub unsafe trait IntoBytes {
    /// Its bytes.
    fn as_bytes(&self) -> &[u8]
    where
        Self: Immutable,
    {
        // SAFETY: All are initialized, and none changes while the value is shared.
        unsafe { slice::from_raw_parts(ptr::from_ref(self).cast(), size_of_val(self)) }
    }

    /// Its bytes, to change.
    fn as_mut_bytes(&mut self) -> &mut [u8]
    where
        Self: FromBytes,
    {
        let length = size_of_val(self);
        // SAFETY: All are initialized, and any others are a valid value too.
        unsafe { slice::from_raw_parts_mut(ptr::from_mut(self).cast(), length) }
    }
}

/// # Safety
///
/// A value must not change through a shared reference.
pub unsafe trait Immutable {}

macro_rules! plain {
    ($($name:ty),*) => {$(
        // SAFETY: It is a number, in which every bit counts.
        unsafe impl $crate::FromBytes for $name {}
        // SAFETY: As above.
        unsafe impl $crate::IntoBytes for $name {}
        // SAFETY: As above.
        unsafe impl $crate::Immutable for $name {}
    )*};
}

plain!(u8, u16, u32, u64, i8, i16, i32, i64);

macro_rules! for_sequences {
    ($($name:ident),*) => {$(
        // SAFETY: An array is only its items, with no gaps.
        unsafe impl<T: $name, const N: usize> $name for [T; N] {}
        // SAFETY: So is a slice.
        unsafe impl<T: $name> $name for [T] {}
    )*};
}

for_sequences!(FromBytes, IntoBytes, Immutable);

/// Numbers that are stored low byte first, at any address.
pub mod little_endian {
    use core::cmp::Ordering;
    use core::ops::{AddAssign, SubAssign};

    macro_rules! stored {
        ($($name:ident: $number:ty),*) => {$(
            #[doc = concat!("A stored `", stringify!($number), "`.")]
            #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
            #[repr(transparent)]
            pub struct $name([u8; size_of::<$number>()]);

            plain!($name);

            impl $name {
                /// Stores `number`.
                #[inline]
                pub const fn new(number: $number) -> Self {
                    Self(number.to_le_bytes())
                }

                /// The number.
                #[inline]
                pub const fn get(self) -> $number {
                    <$number>::from_le_bytes(self.0)
                }

                /// Replaces the number.
                #[inline]
                pub fn set(&mut self, number: $number) {
                    *self = Self::new(number);
                }
            }

            impl From<$number> for $name {
                #[inline]
                fn from(number: $number) -> Self {
                    Self::new(number)
                }
            }

            impl From<$name> for $number {
                #[inline]
                fn from(stored: $name) -> Self {
                    stored.get()
                }
            }

            impl PartialEq<$number> for $name {
                #[inline]
                fn eq(&self, number: &$number) -> bool {
                    self.get() == *number
                }
            }

            impl PartialOrd<$number> for $name {
                #[inline]
                fn partial_cmp(&self, number: &$number) -> Option<Ordering> {
                    self.get().partial_cmp(number)
                }
            }

            impl AddAssign<$number> for $name {
                #[inline]
                fn add_assign(&mut self, number: $number) {
                    self.set(self.get() + number);
                }
            }

            impl SubAssign<$number> for $name {
                #[inline]
                fn sub_assign(&mut self, number: $number) {
                    self.set(self.get() - number);
                }
            }
        )*};
    }

    stored!(U16: u16, U32: u32, U64: u64, I64: i64);
}
