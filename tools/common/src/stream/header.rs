// SPDX-License-Identifier: GPL-2.0

//! The first frame of a stream.

use ssdfs_core::format::inode::Timestamp;
use ssdfs_core::format::snapshot::{is_valid_name, Snapshot};
use ssdfs_core::format::wire::{Reader, Writer};
use ssdfs_core::offline::ensure;
use ssdfs_core::{platform, Result};

/// What a snapshot is known by, on every volume that has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Its name.
    pub name: String,
    /// When it was first taken.
    pub time: Timestamp,
}

impl Identity {
    /// That of `snapshot`.
    pub fn of(snapshot: &Snapshot) -> Self {
        Self {
            name: String::from_utf8_lossy(snapshot.name()).into(),
            time: snapshot.time,
        }
    }

    fn encode(&self, out: &mut platform::Vec<u8>) -> Result<()> {
        out.counted(self.name.as_bytes())?;
        out.relative(0, self.time.seconds as u64)?;
        out.number(self.time.nanoseconds)
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        let name = reader.counted()?;
        ensure(is_valid_name(name), "a snapshot's name is not valid")?;
        Ok(Self {
            name: String::from_utf8_lossy(name).into(),
            time: Timestamp {
                seconds: reader.relative(0)? as i64,
                nanoseconds: reader.below(1_000_000_000)? as u32,
            },
        })
    }
}

/// What a stream is of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    /// The features that its files use, as `SSDFS_RS_IOC_ENABLE_FEATURES` takes them.
    pub features: u64,
    /// The snapshot that it makes.
    pub snapshot: Identity,
    /// The one that it starts from, if any.
    pub parent: Option<Identity>,
}

impl Header {
    pub(super) fn encode(&self) -> Result<platform::Vec<u8>> {
        let mut out = platform::Vec::new();
        out.number(self.features)?;
        let mut both = [&self.snapshot].into_iter().chain(&self.parent);
        both.try_for_each(|it| it.encode(&mut out)).map(|()| out)
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self> {
        let reader = &mut Reader(bytes);
        let header = Self {
            features: reader.number()?,
            snapshot: Identity::decode(reader)?,
            parent: (!reader.is_empty())
                .then(|| Identity::decode(reader))
                .transpose()?,
        };
        ensure(reader.is_empty(), "its header is too long").map(|()| header)
    }
}
