// SPDX-License-Identifier: GPL-2.0

//! The members of a tar archive, in the ustar, GNU and pax formats.
//!
//! The crate `tar` decodes each header. Its own iterator would not do: it splits pax records at
//! newlines, which ACLs and binary attributes have, and takes a cut between members for the end.

use super::pax::{self, Records};
use anyhow::{anyhow, bail, ensure, Context, Result};
use flate2::bufread::MultiGzDecoder;
use ssdfs_common::text::escape;
use ssdfs_core::format::inode::{FileType, Timestamp};
use std::collections::BTreeMap;
use std::io::{self, BufReader, Cursor, ErrorKind, Read};
use std::ops::Range;
use tar::{EntryType, GnuExtSparseHeader, GnuSparseHeader, Header};

const BLOCK: usize = 512;
/// Where a header has its checksum.
const CHECKSUM: Range<usize> = 148..156;
/// These bound the memory that a hostile archive can ask for.
const MAX_EXTENSION_BYTES: u64 = 16 << 20;
const MAX_RUNS: u64 = 1 << 22;
/// The type of GNU tar's volume label.
const LABEL: u8 = b'V';
/// Compressors that are known by their first bytes, and not built in.
const OTHER_COMPRESSORS: [(&str, &[u8]); 3] = [
    ("xz", b"\xfd7zXZ\0"),
    ("bzip2", b"BZh91AY&"),
    ("lz4", b"\x04\x22\x4d\x18"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Inode(FileType),
    HardLink,
}

/// One file of an archive.
pub struct Member {
    pub path: Vec<u8>,
    pub kind: Kind,
    /// What a hard or a symbolic link leads to.
    pub link: Vec<u8>,
    pub mode: u16,
    pub owner: (u32, u32),
    pub mtime: Timestamp,
    pub device: u32,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    pub size: u64,
    /// The parts of a regular file whose bytes follow, in order. The rest is holes.
    pub runs: Vec<Range<u64>>,
}

pub struct Reader<'a> {
    source: Box<dyn Read + 'a>,
    /// The bytes that have been read, after any decompression, and where the next header is.
    position: u64,
    next_header: u64,
    /// Those that apply to all later members.
    global: Records,
}

fn kind_of(header: &Header, path: &[u8]) -> Result<Kind> {
    Ok(Kind::Inode(match header.entry_type() {
        EntryType::Link => return Ok(Kind::HardLink),
        // The oldest format has no other way to mark one.
        EntryType::Regular if path.ends_with(b"/") => FileType::Directory,
        EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => FileType::Regular,
        EntryType::Directory => FileType::Directory,
        EntryType::Symlink => FileType::Symlink,
        EntryType::Char => FileType::CharDevice,
        EntryType::Block => FileType::BlockDevice,
        EntryType::Fifo => FileType::Fifo,
        other => bail!("its type '{}' is not supported", escape(&[other.as_byte()])),
    }))
}

fn device_number(header: &Header) -> Result<u32> {
    let (major, minor) = (header.device_major()?, header.device_minor()?);
    let number = rustix::fs::makedev(major.unwrap_or(0), minor.unwrap_or(0));
    number.try_into().context("its device number is too large")
}

/// Turns offsets and lengths into the runs of a file of `size` bytes, of which `stored` follow.
fn check_runs(pairs: &[(u64, u64)], size: u64, stored: u64) -> Result<Vec<Range<u64>>> {
    let (mut runs, mut end, mut sum) = (Vec::new(), 0, 0);
    for &(offset, len) in pairs {
        let is_in_order = end <= offset && offset <= size && len <= size - offset;
        ensure!(
            is_in_order,
            "its map of holes is out of order, or passes its end"
        );
        (end, sum) = (offset + len, sum + len);
        runs.push(offset..end);
    }
    ensure!(
        sum == stored,
        "its map of holes does not match its contents"
    );
    Ok(runs)
}

impl<'a> Reader<'a> {
    /// Reads `source`, through gzip or zstd if it starts as theirs do.
    pub fn new(mut source: impl Read + 'a) -> Result<Self> {
        let mut start = Vec::new();
        source.by_ref().take(8).read_to_end(&mut start)?;
        if let Some((name, _)) = OTHER_COMPRESSORS.iter().find(|it| start.starts_with(it.1)) {
            bail!("it is compressed with {name}: pipe it through '{name} -dc', and name - instead");
        }
        let whole = BufReader::new(Cursor::new(start.clone()).chain(source));
        let source: Box<dyn Read> = match start[..] {
            [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(whole)),
            // pzstd starts with a frame that is to be skipped.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50, 0x2a, 0x4d, 0x18, ..] => {
                Box::new(zstd::Decoder::with_buffer(whole)?)
            }
            _ => Box::new(whole),
        };
        Ok(Self {
            source,
            position: 0,
            next_header: 0,
            global: Records::default(),
        })
    }

    /// Fills `bytes` with the next ones of the current member's runs.
    pub fn read_contents(&mut self, bytes: &mut [u8]) -> Result<()> {
        match self.source.read_exact(bytes) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => match self.position {
                0 => bail!("it is neither a directory nor a tar archive"),
                position => bail!("the archive is cut off, soon after byte {position}"),
            },
            read => read.context("cannot read the archive")?,
        }
        self.position += bytes.len() as u64;
        Ok(())
    }

    /// The next header, unless the archive has ended.
    fn header(&mut self) -> Result<Option<Header>> {
        let mut header = Header::new_old();
        while self.position < self.next_header {
            let len = (self.next_header - self.position).min(BLOCK as u64);
            self.read_contents(&mut header.as_mut_bytes()[..len as usize])?;
        }
        let at = self.position;
        self.read_contents(header.as_mut_bytes())?;
        let bytes = header.as_bytes().iter().enumerate();
        let bytes = bytes.map(|(nth, byte)| if CHECKSUM.contains(&nth) { b' ' } else { *byte });
        match header.cksum() {
            _ if *header.as_bytes() == [0; BLOCK] => Ok(None),
            Ok(sum) if sum == bytes.map(u32::from).sum::<u32>() => Ok(Some(header)),
            _ if at == 0 => bail!("it is neither a directory nor a tar archive"),
            _ => bail!("the header at byte {at} fails its checksum"),
        }
    }

    /// Notes that `len` bytes and their padding come before the next header.
    fn expect(&mut self, len: u64) -> Result<()> {
        let padded = len.checked_next_multiple_of(BLOCK as u64);
        let end = padded.and_then(|it| it.checked_add(self.position));
        self.next_header = end.context("a member's size is impossible")?;
        Ok(())
    }

    /// The contents of a member that only describes the next one.
    fn extension(&mut self, header: &Header) -> Result<Vec<u8>> {
        let len = header
            .entry_size()
            .or(Err(anyhow!("an extended header has no size")))?;
        ensure!(
            len <= MAX_EXTENSION_BYTES,
            "an extended header claims {len} bytes"
        );
        self.expect(len)?;
        let mut bytes = vec![0; len as usize];
        self.read_contents(&mut bytes).map(|()| bytes)
    }

    /// The map of a sparse file in GNU tar's own format, which goes on after its header.
    fn gnu_map(&mut self, header: &Header) -> Result<(Vec<(u64, u64)>, u64)> {
        let gnu = header
            .as_gnu()
            .context("it is sparse, and has no GNU header")?;
        let mut pairs = Vec::new();
        let mut add = |entries: &[GnuSparseHeader]| {
            for entry in entries.iter().filter(|it| !it.is_empty()) {
                pairs.push((entry.offset()?, entry.length()?));
            }
            ensure!(pairs.len() as u64 <= MAX_RUNS, "it has too many holes");
            Ok(())
        };
        add(&gnu.sparse)?;
        let (mut more, mut goes_on) = (GnuExtSparseHeader::new(), gnu.is_extended());
        while goes_on {
            self.read_contents(more.as_mut_bytes())?;
            add(more.sparse())?;
            goes_on = more.is_extended();
        }
        Ok((pairs, gnu.real_size()?))
    }

    /// The map of a sparse file in a pax archive: lines of numbers, in blocks before its contents.
    fn pax_map(&mut self) -> Result<Vec<(u64, u64)>> {
        let (mut numbers, mut line, mut block) = (Vec::<u64>::new(), Vec::new(), [0; BLOCK]);
        let is_whole = |numbers: &[u64]| {
            numbers
                .first()
                .is_some_and(|it| numbers.len() as u64 > 2 * it)
        };
        while !is_whole(&numbers) {
            ensure!(
                self.position < self.next_header,
                "its map of holes has no end"
            );
            self.read_contents(&mut block)?;
            for byte in block {
                if is_whole(&numbers) {
                    break;
                } else if byte == b'\n' {
                    numbers.push(pax::number(&std::mem::take(&mut line))?);
                    ensure!(numbers[0] <= MAX_RUNS, "it has too many holes");
                } else {
                    line.push(byte);
                }
            }
            ensure!(
                line.len() < BLOCK,
                "its map of holes is not made of numbers"
            );
        }
        Ok(numbers[1..].chunks(2).map(|it| (it[0], it[1])).collect())
    }

    /// The size of a member, and its runs.
    fn layout(&mut self, header: &Header, records: &Records) -> Result<(u64, Vec<Range<u64>>)> {
        let stored = records
            .number("size")?
            .map_or_else(|| header.entry_size(), Ok)?;
        let is_sparse = header.entry_type().is_gnu_sparse();
        let gnu_map = is_sparse.then(|| self.gnu_map(header)).transpose()?;
        let start = self.position;
        self.expect(stored)?;
        let (pairs, size) = match (gnu_map, records.sparse_size()?) {
            (Some(map), _) => map,
            (None, Some(size)) => (self.pax_map()?, size),
            (None, None) => (vec![(0, stored)], stored),
        };
        let rest = stored.saturating_sub(self.position - start);
        Ok((size, check_runs(&pairs, size, rest)?))
    }

    fn describe(&mut self, header: &Header, records: &Records, path: &[u8]) -> Result<Member> {
        let kind = kind_of(header, path)?;
        let id = |key, plain: io::Result<u64>| -> Result<u32> {
            let id = records.number(key)?.map_or(plain, Ok)?;
            let id = u32::try_from(id).ok().filter(|id| *id != u32::MAX);
            id.with_context(|| format!("its {key} is too large"))
        };
        let plain_mtime = || {
            // A time before 1970 is in two's complement.
            header.mtime().map(|seconds| Timestamp {
                seconds: seconds as i64,
                nanoseconds: 0,
            })
        };
        let link = records.get("linkpath").map(Vec::from);
        let (size, runs) = match kind {
            Kind::Inode(FileType::Regular) => self.layout(header, records)?,
            // Whatever size these state, nothing follows them.
            _ => self.expect(0).map(|()| (0, Vec::new()))?,
        };
        Ok(Member {
            path: path.into(),
            kind,
            link: link
                .or(header.link_name_bytes().map(Vec::from))
                .unwrap_or_default(),
            mode: (header.mode()? & 0o7777) as u16,
            owner: (id("uid", header.uid())?, id("gid", header.gid())?),
            mtime: records.time("mtime")?.map_or_else(plain_mtime, Ok)?,
            device: match kind {
                Kind::Inode(FileType::CharDevice | FileType::BlockDevice) => device_number(header)?,
                _ => 0,
            },
            xattrs: records.xattrs()?,
            size,
            runs,
        })
    }

    /// Steps over what is left of the current member, and returns the next, unless that was the last.
    pub fn next_member(&mut self) -> Result<Option<Member>> {
        let mut records = self.global.clone();
        while let Some(header) = self.header()? {
            match header.entry_type() {
                EntryType::XHeader => records.parse(&self.extension(&header)?)?,
                EntryType::XGlobalHeader => {
                    let bytes = self.extension(&header)?;
                    self.global.parse(&bytes)?;
                    records.parse(&bytes)?;
                }
                EntryType::GNULongName => records.set_name("path", self.extension(&header)?),
                EntryType::GNULongLink => records.set_name("linkpath", self.extension(&header)?),
                other if other.as_byte() == LABEL => self.expect(0)?,
                _ => {
                    let path = records.get("GNU.sparse.name").or(records.get("path"));
                    let path = path.map_or_else(|| header.path_bytes(), Into::into);
                    // The crate's messages quote the archive as it is.
                    let named = |error: anyhow::Error| match error.is::<io::Error>() {
                        true => anyhow!(
                            "{}: {}",
                            escape(&path),
                            escape(format!("{error:#}").as_bytes())
                        ),
                        false => error.context(escape(&path)),
                    };
                    return self
                        .describe(&header, &records, &path)
                        .map(Some)
                        .map_err(named);
                }
            }
        }
        Ok(None)
    }

    /// Reads what follows the last member, which has a compressor's checksum.
    pub fn finish(mut self) -> Result<()> {
        let mut bytes = [0; 16 * BLOCK];
        loop {
            let len = self
                .source
                .read(&mut bytes)
                .context("cannot read the end of the archive")?;
            if len == 0 {
                return Ok(());
            }
            // A header that has been zeroed looks like the end, and would hide all later members.
            ensure!(
                bytes[..len].iter().all(|byte| *byte == 0),
                "the archive ends at byte {}, but more follows: it is damaged, or is several",
                self.position
            );
        }
    }
}
