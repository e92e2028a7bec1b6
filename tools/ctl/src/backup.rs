// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl send`, `receive` and `snapshot diff`.

use crate::mount::ioctl::unpadded;
use crate::mount::{about, change, explain, mount_point, unmounted, Mount, Opened};
use crate::snapshot::{missing, parse_name};
use crate::uapi;
use anyhow::{anyhow, ensure, Context, Result};
use rustix::io::Errno;
use serde_json::json;
use ssdfs_common::disk::Location;
use ssdfs_common::stream::{self, Difference, Identity, Incoming, Source};
use ssdfs_common::text::escape;
use ssdfs_common::Access;
use ssdfs_core::format::inode::Timestamp;
use ssdfs_core::{Question, View};
use std::cell::RefCell;
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Send {
    /// A mount point, a device or an image file
    target: PathBuf,
    /// The snapshot
    #[arg(value_parser = parse_name)]
    name: String,
    /// Send only what differs from this snapshot, which the receiver has
    #[arg(long, value_name = "OLD", value_parser = parse_name)]
    since: Option<String>,
    #[command(flatten)]
    location: Location,
}

#[derive(clap::Args)]
pub struct Receive {
    /// An unmounted device or an image file; its own files stay as they are
    device: PathBuf,
    #[command(flatten)]
    location: Location,
}

#[derive(clap::Args)]
pub struct Diff {
    /// A mount point, a device or an image file
    target: PathBuf,
    /// The snapshot to start from
    #[arg(value_parser = parse_name)]
    old: String,
    /// The snapshot to compare it with [default: the live volume]
    #[arg(value_parser = parse_name)]
    new: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    location: Location,
}

struct Mounted {
    mount: Mount,
    buffer: RefCell<Vec<u8>>,
}

impl Source for Mounted {
    fn ask(
        &self,
        question: &Question,
        sink: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<Option<u64>> {
        let request = uapi::Changes {
            records: 0,
            inode: question.ino.0,
            position: question.position,
            length: 0,
            topic: question.topic as u32,
            old: question.old.map_or(0, |it| it.0),
            new: question.new.0,
            flags: question.old.map_or(uapi::CHANGES_FROM_NOTHING, |_| 0),
            reserved: 0,
        };
        let buffer = &mut *self.buffer.borrow_mut();
        let answer = self
            .mount
            .changes(request, buffer)
            .map_err(|errno| match errno {
                Errno::NOENT => anyhow!("a snapshot or a file was deleted meanwhile"),
                Errno::IO => anyhow!("it cannot be read: 'ssdfsctl scrub' names what is damaged"),
                other => explain(other),
            })?;
        sink(&buffer[..answer.length as usize])?;
        Ok((answer.flags & uapi::CHANGES_MORE != 0).then_some(answer.position))
    }
}

/// A volume, mounted or not, and its snapshots.
struct Origin {
    source: Box<dyn Source>,
    snapshots: Vec<(View, Identity)>,
}

impl Origin {
    fn of(opened: Opened) -> Result<Self> {
        match opened {
            Opened::Mounted(mount, _) => Self::of_mount(mount),
            Opened::Unmounted(volume) => {
                let snapshots = volume.admin().snapshots()?;
                let snapshots = snapshots.iter().map(|it| (View(it.id), Identity::of(it)));
                Ok(Self {
                    snapshots: snapshots.collect(),
                    source: Box::new(volume),
                })
            }
        }
    }

    fn of_mount(mount: Mount) -> Result<Self> {
        ensure!(
            !mount.is_fuse(),
            "a FUSE mount cannot do this: unmount it, and name its device"
        );
        let identify = |it: uapi::Snapshot| {
            let time = Timestamp {
                seconds: it.seconds,
                nanoseconds: it.nanoseconds,
            };
            (
                View(it.id),
                Identity {
                    name: escape(unpadded(&it.name)),
                    time,
                },
            )
        };
        let snapshots = mount
            .snapshots(0)
            .map_err(explain)?
            .into_iter()
            .map(identify)
            .collect();
        let buffer = RefCell::new(vec![0; Question::MAX_ANSWER]);
        Ok(Self {
            source: Box::new(Mounted { mount, buffer }),
            snapshots,
        })
    }

    fn find(&self, name: &str) -> Result<(View, Identity)> {
        let found = self.snapshots.iter().find(|it| it.1.name == name);
        found.cloned().ok_or_else(|| missing(name))
    }
}

pub fn send(arguments: &Send, out: &mut dyn Write) -> Result<()> {
    ensure!(
        !io::stdout().is_terminal(),
        "a stream is no text: redirect it to a file or a pipe"
    );
    about(&arguments.target, || {
        let origin = Origin::of(Opened::new(
            &arguments.target,
            arguments.location,
            Access::Read,
        )?)?;
        let old = arguments.since.as_deref().map(|it| origin.find(it));
        stream::send(
            &*origin.source,
            old.transpose()?,
            origin.find(&arguments.name)?,
            out,
        )
    })
}

pub fn receive(Receive { device, location }: &Receive) -> Result<()> {
    let input = &mut io::stdin().lock();
    ensure!(
        !input.is_terminal(),
        "give a stream of 'ssdfsctl send' on standard input"
    );
    about(device, || {
        let is_mounted = mount_point(device, *location)?.is_some();
        ensure!(
            !is_mounted,
            "a mounted volume cannot receive: unmount it, and name its device"
        );
        let (volume, mut count) = (unmounted(device, *location, Access::Write)?, 0);
        change(&volume, || {
            while let Some(incoming) = Incoming::open(input)? {
                let name = incoming.header.snapshot.name.clone();
                (incoming.receive(&volume)).with_context(|| format!("cannot receive {name:?}"))?;
                count += 1;
            }
            ensure!(count > 0, "the stream is empty");
            Ok(())
        })
    })
}

pub fn diff(arguments: &Diff, out: &mut dyn Write) -> Result<()> {
    let found = about(&arguments.target, || {
        let opened = Opened::new(&arguments.target, arguments.location, Access::Read)?;
        if let (Opened::Mounted(mount, _), None) = (&opened, &arguments.new) {
            // Dirty pages are part of the live volume.
            rustix::fs::syncfs(&mount.directory).map_err(explain)?;
        }
        let origin = Origin::of(opened)?;
        let new = arguments
            .new
            .as_deref()
            .map(|it| origin.find(it))
            .transpose()?;
        stream::diff(
            &*origin.source,
            origin.find(&arguments.old)?.0,
            new.map_or(View::LIVE, |it| it.0),
        )
    })?;
    let rows = found.iter().map(|(path, difference)| match difference {
        Difference::Added => ('+', "added", escape(path)),
        Difference::Removed => ('-', "removed", escape(path)),
        Difference::Changed => ('M', "changed", escape(path)),
    });
    if arguments.json {
        let rows = rows.map(|(_, change, path)| json!({ "change": change, "path": path }));
        return Ok(writeln!(out, "{}", serde_json::Value::from_iter(rows))?);
    }
    let mut out = io::BufWriter::new(out);
    for (sign, _, path) in rows {
        writeln!(out, "{sign} {path}")?;
    }
    Ok(out.flush()?)
}
