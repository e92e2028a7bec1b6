// SPDX-License-Identifier: GPL-2.0

//! Reading a stream into a volume.

use super::frames::FrameReader;
use super::{Header, Identity};
use anyhow::{anyhow, bail, ensure, Context, Result};
use ssdfs_core::format::wire::Reader;
use ssdfs_core::offline::Receiver;
use ssdfs_core::{Change, Error, Feature, Volume};
use std::io::Read;

const MALFORMED: &str = "the stream is malformed";

/// The engine's decoders speak of a volume.
fn malformed(error: Error) -> anyhow::Error {
    match error {
        Error::Corrupt(what) | Error::Invalid(what) => anyhow!("{MALFORMED}: {what}"),
        other => other.into(),
    }
}

/// What it means that the volume refuses a change.
fn refused(error: Error) -> anyhow::Error {
    match error {
        Error::NoSpace => anyhow!("no space left for it: delete a snapshot, or grow the volume"),
        Error::Invalid(_) => malformed(error),
        Error::NoMemory | Error::Unsupported(_) | Error::ReadOnly => error.into(),
        _ if error.is_damage() => error.into(),
        _ => anyhow!("{MALFORMED}, or does not follow from its parent: {error}"),
    }
}

/// A stream whose header has been read.
pub struct Incoming<'a> {
    frames: FrameReader<'a>,
    /// That header.
    pub header: Header,
}

impl<'a> Incoming<'a> {
    /// Starts on the next stream of `input`, unless that is at its end.
    pub fn open(input: &'a mut dyn Read) -> Result<Option<Self>> {
        let Some(mut frames) = FrameReader::new(input)? else {
            return Ok(None);
        };
        let header = Header::decode(&frames.next()?.context(MALFORMED)?).map_err(malformed)?;
        Ok(Some(Self { frames, header }))
    }

    fn check_snapshots(&self, volume: &Volume) -> Result<()> {
        let present = Vec::from_iter(volume.admin().snapshots()?.iter().map(Identity::of));
        let find = |name: &str| present.iter().find(|it| it.name == name);
        let name = &self.header.snapshot.name;
        ensure!(find(name).is_none(), "there is a snapshot {name:?} already");
        let Some(parent @ Identity { name, .. }) = &self.header.parent else {
            return Ok(());
        };
        match find(name) {
            None => bail!("its parent, the snapshot {name:?}, is missing: receive that first"),
            Some(found) if found != parent => {
                bail!("the snapshot {name:?} here is not its parent, but another of that name")
            }
            Some(_) => Ok(()),
        }
    }

    /// The records of the next frame, unless the stream has ended.
    pub fn next_records(&mut self) -> Result<Option<Vec<u8>>> {
        self.frames.next()
    }

    fn apply_all(&mut self, receiver: &mut Receiver<'_>) -> Result<()> {
        while let Some(frame) = self.next_records()? {
            let mut reader = Reader(&frame);
            while !reader.is_empty() {
                let (ino, change) = Change::decode(&mut reader).map_err(malformed)?;
                receiver.apply(ino, &change).map_err(refused)?;
            }
        }
        Ok(())
    }

    /// Makes its snapshot on `volume`, which is writable, or nothing. It first turns on the features that
    /// the stream's files use.
    pub fn receive(mut self, volume: &Volume) -> Result<()> {
        self.check_snapshots(volume)?;
        let (admin, needed) = (volume.admin(), Feature::from_ioctl(self.header.features)?);
        if admin.features().with(needed) != admin.features() {
            admin.enable_features(needed)?;
        }
        let Header {
            snapshot, parent, ..
        } = self.header.clone();
        let parent = parent.as_ref().map(|it| it.name.as_bytes());
        let mut receiver = Receiver::begin(volume, parent, snapshot.name.as_bytes())?;
        match self.apply_all(&mut receiver) {
            Ok(()) => (receiver.finish(snapshot.name.as_bytes(), snapshot.time)).map_err(refused),
            Err(error) => {
                // If that fails too, the next to open the volume does it.
                let _ = receiver.abandon();
                Err(error)
            }
        }
    }
}
