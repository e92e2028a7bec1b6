// SPDX-License-Identifier: GPL-2.0

//! The outer layer of a stream: compressed frames, whose checksums also fix their order.

use anyhow::{bail, ensure, Context, Result};
use ssdfs_core::platform::xxh64;
use std::io::{self, ErrorKind, Read, Write};

const MAGIC: [u8; 16] = *b"ssdfs_rs stream\n";
const VERSION: u32 = 1;
/// A frame is written once it has this much.
const USUAL_LEN: usize = 1 << 20;
const MAX_LEN: usize = 4 << 20;
const CUT_OFF: &str = "the stream is cut off";

fn checksum(previous: u64, lengths: &[u8], payload: &[u8]) -> u64 {
    xxh64(xxh64(previous, lengths), payload)
}

pub(super) struct FrameWriter<'a> {
    out: &'a mut dyn Write,
    waiting: Vec<u8>,
    checksum: u64,
}

impl<'a> FrameWriter<'a> {
    pub(super) fn new(out: &'a mut dyn Write) -> io::Result<Self> {
        out.write_all(&MAGIC)?;
        out.write_all(&VERSION.to_le_bytes())?;
        let (waiting, checksum) = (Vec::new(), 0);
        Ok(Self {
            out,
            waiting,
            checksum,
        })
    }

    /// Adds whole records.
    pub(super) fn push(&mut self, records: &[u8]) -> io::Result<()> {
        self.waiting.extend(records);
        match self.waiting.len() {
            USUAL_LEN.. => self.end_frame(),
            _ => Ok(()),
        }
    }

    pub(super) fn end_frame(&mut self) -> io::Result<()> {
        let plain = std::mem::take(&mut self.waiting);
        let packed = zstd::bulk::compress(&plain, zstd::DEFAULT_COMPRESSION_LEVEL)?;
        let payload = if packed.len() < plain.len() {
            &packed
        } else {
            &plain
        };
        let lengths = [payload.len(), plain.len()].map(|it| (it as u32).to_le_bytes());
        self.checksum = checksum(self.checksum, lengths.as_flattened(), payload);
        let parts = [
            lengths.as_flattened(),
            &self.checksum.to_le_bytes(),
            payload,
        ];
        parts.iter().try_for_each(|part| self.out.write_all(part))
    }

    /// An empty frame ends the stream.
    pub(super) fn finish(mut self) -> io::Result<()> {
        if !self.waiting.is_empty() {
            self.end_frame()?;
        }
        self.end_frame().and_then(|()| self.out.flush())
    }
}

pub(super) struct FrameReader<'a> {
    input: &'a mut dyn Read,
    checksum: u64,
    /// The bytes that have been read.
    position: u64,
}

impl<'a> FrameReader<'a> {
    /// Starts on a stream, unless `input` is at its end.
    pub(super) fn new(input: &'a mut dyn Read) -> Result<Option<Self>> {
        let mut start = Vec::new();
        let position = input.take(MAGIC.len() as u64).read_to_end(&mut start)? as u64;
        if start.is_empty() {
            return Ok(None);
        }
        ensure!(
            MAGIC.starts_with(&start),
            "that is not a stream of 'ssdfsctl send'"
        );
        let (mut reader, mut version) = (
            Self {
                input,
                checksum: 0,
                position,
            },
            [0; 4],
        );
        reader.fill(&mut version)?;
        match u32::from_le_bytes(version) {
            VERSION => Ok(Some(reader)),
            other => bail!("the stream has version {other}: upgrade ssdfsctl"),
        }
    }

    fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        match self.input.read_exact(buffer) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => bail!(CUT_OFF),
            read => read.context("cannot read the stream")?,
        }
        self.position += buffer.len() as u64;
        Ok(())
    }

    /// The next frame, unless the stream has ended.
    pub(super) fn next(&mut self) -> Result<Option<Vec<u8>>> {
        let damaged = format!(
            "the stream is damaged, in the frame at byte {}",
            self.position
        );
        let (mut lengths, mut expected) = ([[0; 4]; 2], [0; 8]);
        self.fill(lengths.as_flattened_mut())?;
        self.fill(&mut expected)?;
        let [stored, plain] = lengths.map(|it| u32::from_le_bytes(it) as usize);
        ensure!(stored <= plain && plain <= MAX_LEN, damaged);
        let mut payload = vec![0; stored];
        self.fill(&mut payload)?;
        self.checksum = checksum(self.checksum, lengths.as_flattened(), &payload);
        ensure!(
            cfg!(fuzzing) || self.checksum.to_le_bytes() == expected,
            damaged
        );
        if stored < plain {
            let unpacked = zstd::bulk::decompress(&payload, plain).ok();
            payload = unpacked.filter(|it| it.len() == plain).context(damaged)?;
        }
        Ok((plain > 0).then_some(payload))
    }
}
