// SPDX-License-Identifier: GPL-2.0

//! Checksums, hashes and compression.

use super::{faults, AtomicCount};
use crate::format::Codec;
use crate::options::ZstdLevel;
use crate::{Error, Result};
use miniz_oxide::{deflate, inflate};
use std::cell::RefCell;
use zstd::zstd_safe::{CCtx, DCtx};

const DEFLATE_LEVEL: u8 = 3;

/// Standard CRC-32C, continued from `seed`: `crc32c(0, b"123456789")` is `0xe3069283`.
pub fn crc32c(seed: u32, bytes: &[u8]) -> u32 {
    // A fuzzer's mutations would not get past a real checksum.
    if cfg!(fuzzing) {
        return 0x5a5a_5a5a;
    }
    crc32c::crc32c_append(seed, bytes)
}

/// The XXH64 hash.
pub fn xxh64(seed: u64, bytes: &[u8]) -> u64 {
    xxhash_rust::xxh64::xxh64(bytes, seed)
}

thread_local! {
    static ZSTD: RefCell<(CCtx<'static>, DCtx<'static>)> =
        RefCell::new((CCtx::create(), DCtx::create()));
}

/// The compressors, usable from many threads at once, for inputs of up to 64 KiB.
///
/// The formats are a zstd frame, an LZ4 block, LZO1X and raw deflate.
pub struct Codecs {
    zstd_level: AtomicCount,
}

impl Codecs {
    /// Sets up the compressors.
    pub fn new() -> Result<Self> {
        faults::allocation()?;
        Ok(Self {
            zstd_level: AtomicCount::new(ZstdLevel::DEFAULT.get().into()),
        })
    }

    /// The level at which zstd compresses.
    pub fn zstd_level(&self) -> ZstdLevel {
        ZstdLevel::new(self.zstd_level.get() as u32).unwrap_or(ZstdLevel::DEFAULT)
    }

    /// Changes that.
    pub fn set_zstd_level(&self, level: ZstdLevel) {
        self.zstd_level.set(level.get().into());
    }

    /// Frees the workspaces that are idle. A host has one for each thread, and frees the caller's.
    pub(crate) fn drop_workspaces(&self) {
        ZSTD.set((CCtx::create(), DCtx::create()));
    }

    /// Compresses `input` and returns its new length, or `None` if `output` is too short.
    pub fn compress(&self, codec: Codec, input: &[u8], output: &mut [u8]) -> Result<Option<usize>> {
        faults::allocation()?;
        let packed = match codec {
            Codec::None => return Ok(None),
            Codec::Zstd => {
                let level = self.zstd_level().get().into();
                let packed = ZSTD.with_borrow_mut(|zstd| zstd.0.compress(output, input, level));
                return Ok(packed.ok());
            }
            Codec::Lz4 => {
                let mut packed = vec![0; lz4_flex::block::get_maximum_output_size(input.len())];
                let Ok(len) = lz4_flex::block::compress_into(input, &mut packed) else {
                    return Ok(None);
                };
                packed.truncate(len);
                packed
            }
            Codec::Lzo => lzo1x::compress(input, lzo1x::CompressLevel::default()),
            Codec::Zlib => deflate::compress_to_vec(input, DEFLATE_LEVEL),
        };
        Ok(output.get_mut(..packed.len()).map(|room| {
            room.copy_from_slice(&packed);
            packed.len()
        }))
    }

    /// Decompresses untrusted `input`, which must fill `output` exactly.
    pub fn decompress(&self, codec: Codec, input: &[u8], output: &mut [u8]) -> Result<()> {
        faults::allocation()?;
        let expected = output.len();
        let len = match codec {
            Codec::None => None,
            Codec::Zstd => ZSTD.with_borrow_mut(|zstd| zstd.1.decompress(output, input).ok()),
            Codec::Lz4 => lz4_flex::block::decompress_into(input, output).ok(),
            Codec::Lzo => lzo1x::decompress(input, output).ok().map(|()| expected),
            Codec::Zlib => {
                inflate::decompress_slice_iter_to_slice(output, [input].into_iter(), false, true)
                    .ok()
            }
        };
        if len != Some(expected) {
            return Err(Error::Corrupt("compressed data does not decompress"));
        }
        Ok(())
    }
}
