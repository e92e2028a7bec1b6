// SPDX-License-Identifier: GPL-2.0

//! Checksums and random numbers.

use super::bindings;

/// Standard CRC-32C, continued from `seed`.
pub(crate) fn crc32c(seed: u32, bytes: &[u8]) -> u32 {
    // SAFETY: The function reads only the slice. It leaves the standard's inversions to us.
    !unsafe { bindings::crc32c(!seed, bytes.as_ptr().cast(), bytes.len()) }
}

/// Unpredictable bits.
pub(crate) fn random_u64() -> u64 {
    // SAFETY: The function has no requirements.
    unsafe { bindings::get_random_u64() }
}

#[cfg(CONFIG_KUNIT)]
#[kernel::macros::kunit_tests(rust_fs_hash)]
mod tests {
    use super::*;

    #[test]
    fn crc32c_matches_the_standard_and_continues() {
        assert_eq!(crc32c(0, b"123456789"), 0xe306_9283);
        assert_eq!(crc32c(crc32c(0, b"1234"), b"56789"), 0xe306_9283);
    }
}
