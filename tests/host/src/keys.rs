// SPDX-License-Identifier: GPL-2.0

//! A stand-in for fscrypt. It hides nothing, but the wrong file or IV gives the wrong bytes.

use fastrand::Rng;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::platform::Arc;
use ssdfs_core::{Cipher, FileHandle, Result};

struct Keystream(Ino);

impl Cipher for Keystream {
    fn encrypt(&self, number: u64, unit: &mut [u8]) -> Result<()> {
        let len = unit.len();
        assert!(
            (16..=4096).contains(&len) && len % 16 == 0,
            "a unit of {len}"
        );
        let mut rng = Rng::with_seed(number ^ self.0 .0.rotate_right(20));
        for word in unit.chunks_exact_mut(8) {
            let stream = rng.u64(..).to_le_bytes();
            word.iter_mut()
                .zip(stream)
                .for_each(|(byte, it)| *byte ^= it);
        }
        Ok(())
    }

    fn decrypt(&self, number: u64, unit: &mut [u8]) -> Result<()> {
        self.encrypt(number, unit)
    }
}

/// A handle for `ino` that has its key, should it be encrypted.
pub fn keyed(ino: Ino) -> Result<FileHandle> {
    let cipher: Arc<dyn Cipher> = Arc::from_std(std::sync::Arc::new(Keystream(ino)));
    Ok(FileHandle::new(ino)?.with_cipher(Some(cipher)))
}
