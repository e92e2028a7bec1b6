// SPDX-License-Identifier: GPL-2.0

//! Compression from many threads at once, with a pool of workspaces.

use super::{allocate, new_mutex, Mutex, Vec};
use crate::engine::format::Codec;
use crate::engine::{Error, Result};
use crate::linux::compression::{Algorithm, Compressor, Decompressor};
use kernel::alloc::AllocError;

/// The most idle workspaces to keep. More threads than this allocate their own each time.
const POOL_SIZE: usize = 8;

/// The compressors, for inputs of up to 64 KiB.
pub(crate) struct Codecs {
    compressors: Pool<Compressor>,
    decompressors: Pool<Decompressor>,
}

impl Codecs {
    /// Sets up empty pools. A codec that is never used takes no memory.
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            compressors: Pool::new()?,
            decompressors: Pool::new()?,
        })
    }

    /// Compresses `input` and returns its new length, or `None` if `output` is too short.
    pub(crate) fn compress(
        &self,
        codec: Codec,
        input: &[u8],
        output: &mut [u8],
    ) -> Result<Option<usize>> {
        // What this kernel could not read back is stored plain too.
        let is_usable = |it: &Algorithm| it.can_compress() && it.can_decompress();
        let Some(algorithm) = algorithm(codec).filter(is_usable) else {
            return Ok(None);
        };
        self.compressors
            .lend(algorithm, Compressor::new, |compressor| {
                compressor.compress(input, output)
            })
    }

    /// Decompresses untrusted `input`, which must fill `output` exactly.
    pub(crate) fn decompress(&self, codec: Codec, input: &[u8], output: &mut [u8]) -> Result<()> {
        let malformed = Error::Corrupt("compressed data does not decompress");
        let algorithm = algorithm(codec).ok_or(malformed)?;
        if !algorithm.can_decompress() {
            return Err(Error::Unsupported(lack_of(algorithm)));
        }
        let len = self
            .decompressors
            .lend(algorithm, Decompressor::new, |decompressor| {
                decompressor.decompress(input, output)
            })?;
        (len == Some(output.len())).then_some(()).ok_or(malformed)
    }
}

fn algorithm(codec: Codec) -> Option<Algorithm> {
    match codec {
        Codec::None => None,
        Codec::Zstd => Some(Algorithm::Zstd),
        Codec::Lz4 => Some(Algorithm::Lz4),
        Codec::Lzo => Some(Algorithm::Lzo),
        Codec::Zlib => Some(Algorithm::Deflate),
    }
}

fn lack_of(algorithm: Algorithm) -> &'static str {
    match algorithm {
        Algorithm::Zstd => "zstd data, in a kernel without CONFIG_ZSTD_DECOMPRESS",
        Algorithm::Lz4 => "LZ4 data, in a kernel without CONFIG_LZ4_DECOMPRESS",
        Algorithm::Lzo => "LZO data, in a kernel without CONFIG_LZO_DECOMPRESS",
        Algorithm::Deflate => "zlib data, in a kernel without CONFIG_ZLIB_INFLATE",
    }
}

/// Idle workspaces, the most recently used last.
struct Pool<T>(Mutex<Vec<(Algorithm, T)>>);

impl<T: Unpin> Pool<T> {
    fn new() -> Result<Self> {
        new_mutex!(Vec::with_capacity(POOL_SIZE)?).map(Self)
    }

    fn lend<R>(
        &self,
        algorithm: Algorithm,
        create: fn(Algorithm) -> core::result::Result<T, AllocError>,
        work: impl FnOnce(&mut T) -> R,
    ) -> Result<R> {
        let mut workspace = match self.take(algorithm) {
            Some(workspace) => workspace,
            None => allocate(|_| create(algorithm))?,
        };
        let result = work(&mut workspace);
        let mut idle = self.0.lock();
        if idle.len() == POOL_SIZE {
            idle.remove(0);
        }
        idle.push((algorithm, workspace))?;
        Ok(result)
    }

    fn take(&self, wanted: Algorithm) -> Option<T> {
        let mut idle = self.0.lock();
        let index = idle
            .iter()
            .rposition(|(algorithm, _)| *algorithm == wanted)?;
        idle.remove(index).map(|(_, workspace)| workspace)
    }
}
