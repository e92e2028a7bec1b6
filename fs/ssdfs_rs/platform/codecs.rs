// SPDX-License-Identifier: GPL-2.0

//! Compression from many threads at once, with a pool of workspaces.

use super::{allocate, new_mutex, AtomicCount, Mutex, Vec};
use crate::engine::format::Codec;
use crate::engine::{Error, Result, ZstdLevel};
use crate::linux::compression::{Algorithm, Compressor, Decompressor};
use kernel::alloc::AllocError;

/// The most idle workspaces to keep. More threads than this allocate their own each time.
const POOL_SIZE: usize = 8;
/// Above its first level, zstd's workspace grows to several times the size, and fewer are kept.
const LARGE_POOL_SIZE: usize = 2;

/// What a workspace is for: an algorithm, and for zstd's compressor a level.
type Purpose = (Algorithm, ZstdLevel);

/// The compressors, for inputs of up to 64 KiB.
pub(crate) struct Codecs {
    compressors: Pool<Compressor>,
    decompressors: Pool<Decompressor>,
    zstd_level: AtomicCount,
}

impl Codecs {
    /// Sets up empty pools. A codec that is never used takes no memory.
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            compressors: Pool::new()?,
            decompressors: Pool::new()?,
            zstd_level: AtomicCount::new(ZstdLevel::DEFAULT.get().into()),
        })
    }

    /// The level at which zstd compresses.
    pub(crate) fn zstd_level(&self) -> ZstdLevel {
        ZstdLevel::new(self.zstd_level.get() as u32).unwrap_or(ZstdLevel::DEFAULT)
    }

    /// Changes that, and frees the workspaces of any other.
    pub(crate) fn set_zstd_level(&self, level: ZstdLevel) {
        self.zstd_level.set(level.get().into());
        self.compressors
            .0
            .lock()
            .retain(|((_, its), _)| *its == level);
    }

    /// Frees the workspaces that are idle.
    pub(crate) fn drop_workspaces(&self) {
        self.compressors.0.lock().clear();
        self.decompressors.0.lock().clear();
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
        let mut level = match algorithm {
            Algorithm::Zstd => self.zstd_level(),
            _ => ZstdLevel::DEFAULT,
        };
        let create = |(algorithm, level): Purpose| Compressor::new(algorithm, level.get());
        loop {
            let work = |compressor: &mut Compressor| compressor.compress(input, output);
            match self.compressors.lend((algorithm, level), create, work) {
                // Writeback is what frees memory, so it does not wait for a large workspace.
                Err(Error::NoMemory) if level != ZstdLevel::DEFAULT => level = ZstdLevel::DEFAULT,
                done => return done,
            }
        }
    }

    /// Decompresses untrusted `input`, which must fill `output` exactly.
    pub(crate) fn decompress(&self, codec: Codec, input: &[u8], output: &mut [u8]) -> Result<()> {
        let malformed = Error::Corrupt("compressed data does not decompress");
        let algorithm = algorithm(codec).ok_or(malformed)?;
        if !algorithm.can_decompress() {
            return Err(Error::Unsupported(lack_of(algorithm)));
        }
        let create = |(algorithm, _): Purpose| Decompressor::new(algorithm);
        let len =
            self.decompressors
                .lend((algorithm, ZstdLevel::DEFAULT), create, |decompressor| {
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
struct Pool<T>(Mutex<Vec<(Purpose, T)>>);

impl<T: Unpin> Pool<T> {
    fn new() -> Result<Self> {
        new_mutex!(Vec::with_capacity(POOL_SIZE)?).map(Self)
    }

    fn lend<R>(
        &self,
        purpose: Purpose,
        create: fn(Purpose) -> core::result::Result<T, AllocError>,
        work: impl FnOnce(&mut T) -> R,
    ) -> Result<R> {
        let mut workspace = match self.take(purpose) {
            Some(workspace) => workspace,
            None => allocate(|_| create(purpose))?,
        };
        let result = work(&mut workspace);
        let mut idle = self.0.lock();
        let most = match purpose.1 {
            ZstdLevel::DEFAULT => POOL_SIZE,
            _ => LARGE_POOL_SIZE,
        };
        while idle.len() >= most {
            idle.remove(0);
        }
        idle.push((purpose, workspace))?;
        Ok(result)
    }

    fn take(&self, wanted: Purpose) -> Option<T> {
        let mut idle = self.0.lock();
        let index = idle.iter().rposition(|(purpose, _)| *purpose == wanted)?;
        idle.remove(index).map(|(_, workspace)| workspace)
    }
}
