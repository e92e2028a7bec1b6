// SPDX-License-Identifier: GPL-2.0

//! The kernel's compressors, on whole buffers.
//!
//! Each needs scratch memory, a few hundred KiB, or up to 2 MiB for zstd's high levels.
//! A [`Compressor`] or [`Decompressor`] owns
//! that memory and carries nothing from one call to the next, so it can be pooled.

use super::bindings;
use core::mem;
use kernel::{alloc::AllocError, prelude::*};

/// The longest input that a [`Compressor`] takes.
pub(crate) const MAX_INPUT: usize = 64 << 10;

const DEFLATE_LEVEL: c_int = 3;
const DEFLATE_MEMORY_LEVEL: c_int = 8;
/// The usual window. The sign asks for no zlib header or trailer.
const RAW_DEFLATE_WINDOW: c_int = -15;

/// A compressed format.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Algorithm {
    /// A zstd frame.
    Zstd,
    /// An LZ4 block.
    Lz4,
    /// LZO1X.
    Lzo,
    /// Raw deflate.
    Deflate,
}

// These are inlined so that the compiler drops the calls to a library that the kernel lacks.
impl Algorithm {
    /// Whether the kernel has the compressor.
    #[inline(always)]
    pub(crate) fn can_compress(self) -> bool {
        match self {
            Self::Zstd => cfg!(CONFIG_ZSTD_COMPRESS),
            Self::Lz4 => cfg!(CONFIG_LZ4_COMPRESS),
            Self::Lzo => cfg!(CONFIG_LZO_COMPRESS),
            Self::Deflate => cfg!(CONFIG_ZLIB_DEFLATE),
        }
    }

    /// Whether the kernel has the decompressor.
    #[inline(always)]
    pub(crate) fn can_decompress(self) -> bool {
        match self {
            Self::Zstd => cfg!(CONFIG_ZSTD_DECOMPRESS),
            Self::Lz4 => cfg!(CONFIG_LZ4_DECOMPRESS),
            Self::Lzo => cfg!(CONFIG_LZO_DECOMPRESS),
            Self::Deflate => cfg!(CONFIG_ZLIB_INFLATE),
        }
    }
}

/// Scratch memory, aligned for any of the libraries.
struct Workspace(KVVec<u64>);

impl Workspace {
    fn new(bytes: usize) -> Result<Self, AllocError> {
        KVVec::zeroed(bytes.div_ceil(size_of::<u64>()), GFP_KERNEL).map(Self)
    }

    fn start(&mut self) -> *mut c_void {
        self.0.as_mut_ptr().cast()
    }

    fn size(&self) -> usize {
        size_of_val(self.0.as_slice())
    }

    fn zlib_stream(&mut self, input: &[u8], output: &mut [u8]) -> bindings::z_stream {
        bindings::z_stream {
            next_in: input.as_ptr(),
            avail_in: input.len(),
            next_out: output.as_mut_ptr(),
            avail_out: output.len(),
            workspace: self.start(),
            // SAFETY: The other fields are numbers and pointers.
            ..unsafe { mem::zeroed() }
        }
    }
}

/// Compresses with one algorithm.
///
/// # Invariants
///
/// `workspace` is as large as `algorithm` needs. zstd checks that for itself.
pub(crate) struct Compressor {
    algorithm: Algorithm,
    zstd_level: c_int,
    workspace: Workspace,
}

impl Compressor {
    /// Allocates the scratch memory. zstd takes a level above its highest for that one.
    pub(crate) fn new(algorithm: Algorithm, zstd_level: u8) -> Result<Self, AllocError> {
        let zstd_level = zstd_level.into();
        let bytes = match algorithm {
            _ if !algorithm.can_compress() => 0,
            // zstd picks its tables by the input's size, and not always larger for a larger one.
            Algorithm::Zstd => [MAX_INPUT / 4, MAX_INPUT]
                .into_iter()
                .fold(0, |most, length| {
                    // SAFETY: The functions only compute.
                    most.max(unsafe {
                        let parameters = bindings::zstd_get_params(zstd_level, length as u64);
                        bindings::zstd_cctx_workspace_bound(&parameters.cParams)
                    })
                }),
            Algorithm::Lz4 => bindings::LZ4_MEM_COMPRESS,
            Algorithm::Lzo => bindings::LZO1X_1_MEM_COMPRESS,
            // SAFETY: The function only computes, and the arguments are in its range.
            Algorithm::Deflate => unsafe {
                bindings::zlib_deflate_workspacesize(RAW_DEFLATE_WINDOW, DEFLATE_MEMORY_LEVEL)
                    as usize
            },
        };
        let workspace = Workspace::new(bytes)?;
        Ok(Self {
            algorithm,
            zstd_level,
            workspace,
        })
    }

    /// Returns the compressed length, or `None` if `output` is too short or `input` too long, or
    /// if the kernel lacks the compressor.
    pub(crate) fn compress(&mut self, input: &[u8], output: &mut [u8]) -> Option<usize> {
        if input.len() > MAX_INPUT {
            return None;
        }
        let (source, length) = (input.as_ptr(), input.len());
        let (workspace, mut room) = (&mut self.workspace, output.len());
        match self.algorithm {
            algorithm if !algorithm.can_compress() => None,
            // SAFETY: The library stays within the sizes given, and the context is checked.
            Algorithm::Zstd => unsafe {
                let parameters = bindings::zstd_get_params(self.zstd_level, length as u64);
                let context = bindings::zstd_init_cctx(workspace.start(), workspace.size());
                if context.is_null() {
                    return None;
                }
                let out = output.as_mut_ptr().cast();
                let packed = bindings::zstd_compress_cctx(
                    context,
                    out,
                    room,
                    source.cast(),
                    length,
                    &parameters,
                );
                (bindings::zstd_is_error(packed) == 0).then_some(packed)
            },
            // SAFETY: The library stays within the sizes given, and by the invariant its workspace.
            Algorithm::Lz4 => unsafe {
                let (out, room) = (output.as_mut_ptr(), c_int::try_from(room).ok()?);
                let packed = bindings::LZ4_compress_default(
                    source,
                    out,
                    length as c_int,
                    room,
                    workspace.start(),
                );
                (packed > 0).then_some(packed as usize)
            },
            // SAFETY: As above. This is the variant that checks the room left.
            Algorithm::Lzo => unsafe {
                let out = output.as_mut_ptr();
                let status = bindings::lzo1x_1_compress_safe(
                    source,
                    length,
                    out,
                    &mut room,
                    workspace.start(),
                );
                (status == bindings::LZO_E_OK as c_int).then_some(room)
            },
            // SAFETY: As above. The stream owns nothing but the workspace, so it need not be ended.
            Algorithm::Deflate => unsafe {
                let mut stream = workspace.zlib_stream(input, output);
                let started = bindings::zlib_deflateInit2(
                    &mut stream,
                    DEFLATE_LEVEL,
                    bindings::Z_DEFLATED as c_int,
                    RAW_DEFLATE_WINDOW,
                    DEFLATE_MEMORY_LEVEL,
                    bindings::Z_DEFAULT_STRATEGY as c_int,
                );
                let finished = started == bindings::Z_OK as c_int
                    && bindings::zlib_deflate(&mut stream, bindings::Z_FINISH as c_int)
                        == bindings::Z_STREAM_END as c_int;
                finished.then_some(stream.total_out)
            },
        }
    }
}

/// Decompresses untrusted input with one algorithm.
///
/// # Invariants
///
/// `workspace` is as large as `algorithm` needs.
pub(crate) struct Decompressor {
    algorithm: Algorithm,
    workspace: Workspace,
}

impl Decompressor {
    /// Allocates the scratch memory.
    pub(crate) fn new(algorithm: Algorithm) -> Result<Self, AllocError> {
        let bytes = match algorithm {
            _ if !algorithm.can_decompress() => 0,
            // SAFETY: The function only computes.
            Algorithm::Zstd => unsafe { bindings::zstd_dctx_workspace_bound() },
            Algorithm::Lz4 | Algorithm::Lzo => 0,
            // SAFETY: The function only computes.
            Algorithm::Deflate => unsafe { bindings::zlib_inflate_workspacesize() as usize },
        };
        let workspace = Workspace::new(bytes)?;
        Ok(Self {
            algorithm,
            workspace,
        })
    }

    /// Returns the decompressed length, or `None` if `input` is malformed or `output` too short,
    /// or if the kernel lacks the decompressor.
    pub(crate) fn decompress(&mut self, input: &[u8], output: &mut [u8]) -> Option<usize> {
        let (source, length) = (input.as_ptr(), input.len());
        let (workspace, mut room) = (&mut self.workspace, output.len());
        match self.algorithm {
            algorithm if !algorithm.can_decompress() => None,
            // SAFETY: The library stays within the sizes given, and the context is checked.
            Algorithm::Zstd => unsafe {
                let context = bindings::zstd_init_dctx(workspace.start(), workspace.size());
                if context.is_null() {
                    return None;
                }
                let out = output.as_mut_ptr().cast();
                let unpacked =
                    bindings::zstd_decompress_dctx(context, out, room, source.cast(), length);
                (bindings::zstd_is_error(unpacked) == 0).then_some(unpacked)
            },
            // SAFETY: The library stays within the sizes given.
            Algorithm::Lz4 => unsafe {
                let (length, room) = (length.try_into().ok()?, room.try_into().ok()?);
                let unpacked =
                    bindings::LZ4_decompress_safe(source, output.as_mut_ptr(), length, room);
                usize::try_from(unpacked).ok()
            },
            // SAFETY: The library stays within the sizes given.
            Algorithm::Lzo => unsafe {
                let status =
                    bindings::lzo1x_decompress_safe(source, length, output.as_mut_ptr(), &mut room);
                (status == bindings::LZO_E_OK as c_int).then_some(room)
            },
            // SAFETY: As above, and by the invariant within its workspace.
            Algorithm::Deflate => unsafe {
                let mut stream = workspace.zlib_stream(input, output);
                let finished = bindings::zlib_inflateInit2(&mut stream, RAW_DEFLATE_WINDOW)
                    == bindings::Z_OK as c_int
                    && bindings::zlib_inflate(&mut stream, bindings::Z_FINISH as c_int)
                        == bindings::Z_STREAM_END as c_int;
                finished.then_some(stream.total_out)
            },
        }
    }
}

#[cfg(CONFIG_KUNIT)]
#[kernel::macros::kunit_tests(rust_fs_compression)]
mod tests {
    use super::*;

    const ALL: [Algorithm; 4] = [
        Algorithm::Zstd,
        Algorithm::Lz4,
        Algorithm::Lzo,
        Algorithm::Deflate,
    ];

    fn sample(length: usize) -> Result<KVVec<u8>> {
        let mut bytes = KVVec::zeroed(length, GFP_KERNEL)?;
        for (index, byte) in bytes.iter_mut().enumerate() {
            *byte = (index * index / 7 % 11) as u8;
        }
        Ok(bytes)
    }

    #[test]
    fn every_size_survives_a_round_trip() -> Result {
        let mut packed = KVVec::zeroed(MAX_INPUT, GFP_KERNEL)?;
        let levels = [3, 5, 12, 19].map(|level| (Algorithm::Zstd, level));
        for (algorithm, level) in Iterator::chain(ALL.map(|it| (it, 1)).into_iter(), levels) {
            let mut compressor = Compressor::new(algorithm, level)?;
            let mut decompressor = Decompressor::new(algorithm)?;
            let large = [4096, 8192, 16384, 16385, 32768, MAX_INPUT];
            for length in Iterator::chain(1..64, large) {
                let input = sample(length)?;
                let mut output = KVVec::zeroed(length, GFP_KERNEL)?;
                let size = compressor.compress(&input, &mut packed).ok_or(E2BIG)?;
                assert_eq!(
                    decompressor.decompress(&packed[..size], &mut output),
                    Some(length)
                );
                assert!(input == output);
            }
        }
        Ok(())
    }

    #[test]
    fn short_buffers_are_refused() -> Result {
        let input = sample(4096)?;
        let mut packed = KVVec::zeroed(4096, GFP_KERNEL)?;
        let mut output = KVVec::zeroed(4096, GFP_KERNEL)?;
        for algorithm in ALL {
            let mut compressor = Compressor::new(algorithm, 1)?;
            let mut decompressor = Decompressor::new(algorithm)?;
            assert_eq!(compressor.compress(&input, &mut packed[..8]), None);
            let size = compressor.compress(&input, &mut packed).ok_or(E2BIG)?;
            assert_eq!(
                decompressor.decompress(&packed[..size], &mut output[..100]),
                None
            );
            assert!(decompressor.decompress(&packed[..size / 2], &mut output) != Some(4096));
        }
        Ok(())
    }
}
