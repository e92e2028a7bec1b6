// SPDX-License-Identifier: GPL-2.0

//! The life of the daemon. It serves one volume, until its last mount is gone or a signal comes.

use crate::mount::Mount;
use crate::ops::Files;
use crate::options::Options;
use crate::volume::OpenVolume;
use crate::{attach, control};
use anyhow::{anyhow, bail, ensure, Context, Result};
use rustix::io::Errno;
use rustix::process::geteuid;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use ssdfs_common::disk::mounts::{self, MountEntry};
use ssdfs_common::disk::serve::{self, Claim};
use ssdfs_common::disk::{InUse, Location, Short};
use ssdfs_common::text::escape;
use ssdfs_common::{Access, Disk};
use ssdfs_core::format::inode::Ino;
use ssdfs_core::View;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{channel, Sender};
use std::sync::Arc;
use std::time::Duration;
use std::{env, io, panic, process, thread};

/// The kernel gives a device up just after the daemon has answered the unmount.
const CLAIM_TRIES: u32 = 100;
const CLAIM_PAUSE: Duration = Duration::from_millis(10);

enum Event {
    Signal,
    /// The kernel has let go of the mount with this number.
    Ended(usize, io::Result<()>),
    /// A wish for a snapshot's mount: its options, its directory, and who waits for the outcome.
    MountBeside(String, PathBuf, Sender<Result<()>>),
}

struct Served {
    view: View,
    is_block: bool,
    entry: Option<MountEntry>,
}

struct Server {
    volume: Arc<OpenVolume>,
    events: Sender<Event>,
    /// One that has ended leaves `None`.
    mounts: Vec<Option<Served>>,
    /// Held while no `fuseblk` mount has the device.
    claim: Option<Claim>,
}

fn shown(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

fn find_view(volume: &OpenVolume, options: &Options) -> Result<View> {
    let view = match &options.snapshot {
        None => View::LIVE,
        Some(name) => volume.engine.admin().open_view(name).map_err(|_| {
            let name = escape(name);
            anyhow!("there is no snapshot \"{name}\": see 'ssdfsctl snapshot list'")
        })?,
    };
    let root = volume.engine.inode(view, Ino::ROOT);
    let is_sound = root.is_ok_and(|root| root.is_directory());
    ensure!(
        is_sound,
        "its top directory is damaged: run fsck.ssdfs_rs -f -y"
    );
    Ok(view)
}

impl Server {
    fn start(&mut self, view: View, options: Options, point: &Path, is_block: bool) -> Result<()> {
        let events = self.events.clone();
        let beside = move |options, point| {
            let (answer, outcome) = channel();
            let _ = events.send(Event::MountBeside(options, point, answer));
            outcome.recv()?
        };
        let mount = Mount::new(self.volume.clone(), view, options.clone(), Box::new(beside));
        let files = Files::new(mount, attach::checks_permissions(&options));
        let session = attach::attach(files, (&self.volume.source, point), &options, is_block);
        let session = session.with_context(|| format!("cannot mount at {}", shown(point)))?;
        let (events, number) = (self.events.clone(), self.mounts.len());
        self.mounts.push(Some(Served {
            view,
            is_block,
            entry: attach::mount_at(point),
        }));
        thread::spawn(move || events.send(Event::Ended(number, session.run())));
        Ok(())
    }

    fn start_beside(&mut self, options: &str, point: &Path) -> Result<()> {
        let options = Options::parse(options)?;
        ensure!(
            options.snapshot.is_some(),
            "only a snapshot can join a mount"
        );
        let volume = self.volume.clone();
        let mut views = volume.views.lock();
        let view = find_view(&volume, &options)?;
        self.start(view, options, point, false)?;
        views.push(view);
        Ok(())
    }

    /// Returns whether any mount is left.
    fn end(&mut self, number: usize) -> bool {
        let Some(ended) = self.mounts[number].take() else {
            return true;
        };
        let mut views = self.volume.views.lock();
        if let Some(nth) = views.iter().position(|view| *view == ended.view) {
            views.swap_remove(nth);
        }
        if ended.is_block && !views.is_empty() {
            self.claim = (0..CLAIM_TRIES).find_map(|_| {
                thread::sleep(CLAIM_PAUSE);
                Claim::take(&self.volume.device.disk).ok()
            });
        }
        !views.is_empty()
    }

    /// Closes the volume first, so that nothing is written once the mounts are gone.
    fn stop(&self) -> Result<()> {
        let closed = self.volume.close().context("cannot close the volume");
        let mounts = self.mounts.iter().rev().flatten();
        let detached = mounts.flat_map(|it| &it.entry).map(attach::detach);
        detached.fold(closed, Result::and)
    }
}

/// Has the daemon that serves `source` mount a snapshot of it too. Returns whether there is one.
fn join_daemon(source: &Path, options: &str, point: &Path) -> Result<bool> {
    let request = [options.as_bytes(), point.as_os_str().as_bytes()].join(&0);
    for mount in mounts::serving(&source.metadata()?) {
        let is_visible = attach::mount_at(&mount.point).as_ref() == Some(&mount);
        let Some(directory) = is_visible.then(|| File::open(&mount.point).ok()).flatten() else {
            continue;
        };
        match control::ask(&directory, control::MOUNT_BESIDE, &request) {
            Ok(complaint) if complaint.is_empty() => return Ok(true),
            Ok(complaint) => bail!("{}", String::from_utf8_lossy(&complaint)),
            Err(Errno::PERM | Errno::NOTCONN) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(false)
}

fn find_directory(point: &Path) -> Result<PathBuf> {
    // Unlike `stat`, opening it is never answered from the kernel's cache.
    match point.read_dir().map_err(|error| (error.kind(), error)) {
        Ok(_) => Ok(point.canonicalize()?),
        Err((io::ErrorKind::NotConnected, _)) => {
            bail!("its FUSE daemon has died: unmount it first")
        }
        Err((io::ErrorKind::NotFound, _)) => bail!("no such directory"),
        Err((_, error)) => Err(error.into()),
    }
}

fn open_disk(source: &Path, location: Location, access: Access) -> Result<(Disk, Option<Claim>)> {
    serve::open(source, location, access).map_err(|error| {
        match !error.is::<InUse>() && location.open(source, Access::Peek).is_ok() {
            true => anyhow!("{error:#} (the option 'ro' mounts it read-only)"),
            false => error,
        }
    })
}

fn run(source: &Path, point: &Path, list: &str, ready: impl FnOnce() -> Result<()>) -> Result<()> {
    let options = Options::parse(list)?;
    let source = &match source.canonicalize() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => bail!("no such device or file"),
        found => found?,
    };
    env::set_current_dir("/")?;
    // A daemon that has this file may serve another of its partitions.
    let may_join = options.snapshot.is_some() && options.location.is_default();
    if may_join && join_daemon(source, list, point)? {
        return ready();
    }
    let access = match options.is_read_only() {
        true => Access::Read,
        false => Access::Write,
    };
    let (disk, claim) = open_disk(source, options.location, access)?;
    if let Some(short) = Short::of(&disk) {
        eprintln!("{}: {short}", shown(source));
    }
    let volume = Arc::new(OpenVolume::open(disk, source, &options.settings)?);
    let view = find_view(&volume, &options)?;
    attach::check_possible()?;

    let (events, queue) = channel();
    let (mut signals, signalled) = (Signals::new([SIGHUP, SIGINT, SIGTERM])?, events.clone());
    thread::spawn(move || {
        signals
            .forever()
            .try_for_each(|_| signalled.send(Event::Signal))
    });
    if access == Access::Write {
        volume.start_writing()?;
    }
    volume.views.lock().push(view);
    let mut server = Server {
        volume: volume.clone(),
        events,
        mounts: Vec::new(),
        claim,
    };
    let handed_over = server.claim.take_if(|_| geteuid().is_root());
    let is_block = handed_over.is_some();
    if let Some(claim) = handed_over {
        claim.give_up(&volume.device.disk, access)?;
    }
    server.start(view, options, point, is_block)?;
    if is_block {
        // If the kernel passes this on, the mount stops writing through.
        let _ = File::open(point).map(rustix::fs::syncfs);
    }
    if let Err(error) = ready() {
        return server.stop().and(Err(error));
    }

    loop {
        match queue.recv()? {
            Event::Signal => {
                let mounts = server.mounts.iter().flatten();
                mounts.flat_map(|it| &it.entry).for_each(attach::write_back);
                return server.stop();
            }
            Event::Ended(_, Err(error)) => {
                let error = anyhow!(error).context("the connection to the kernel failed");
                return server.stop().and(Err(error));
            }
            Event::Ended(number, Ok(())) if !server.end(number) => {
                let closed = volume.close_failure.get().map_or(Ok(()), |it| Err(*it));
                return closed.context("cannot close the volume");
            }
            Event::Ended(..) => {}
            Event::MountBeside(options, point, answer) => {
                let _ = answer.send(server.start_beside(&options, &point));
            }
        }
    }
}

/// Mounts the volume in `source` at `point`, calls `ready`, and serves it until it is unmounted.
///
/// `options` is a list with commas. The process has to exit once this returns.
pub fn serve(
    source: &Path,
    point: &Path,
    options: &str,
    ready: impl FnOnce() -> Result<()>,
) -> Result<()> {
    // A panic may leave a change half made. Ending here is a power cut, which the volume survives.
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        report(info);
        process::abort();
    }));
    let point = find_directory(point).with_context(|| shown(point))?;
    run(source, &point, options, ready).with_context(|| shown(source))
}
