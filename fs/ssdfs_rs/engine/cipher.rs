// SPDX-License-Identifier: GPL-2.0

//! What encrypts one file. The engine never sees a key.

use super::Result;

/// One file's key, in a mode that keeps the length.
pub trait Cipher: Send + Sync {
    /// Encrypts `unit` in place, with `number` in the IV. Its length is a multiple of 16, from 16 to
    /// 4,096. Without the key it fails with [`Error::NO_KEY`](super::Error::NO_KEY).
    fn encrypt(&self, number: u64, unit: &mut [u8]) -> Result<()>;

    /// The reverse.
    fn decrypt(&self, number: u64, unit: &mut [u8]) -> Result<()>;
}
