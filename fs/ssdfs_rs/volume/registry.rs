// SPDX-License-Identifier: GPL-2.0

//! The volumes that are open, so that a second mount of a device finds the first one's engine.
//!
//! Each device has a lock of its own, which is held through recovery and teardown. The list of
//! devices is locked only to be searched or changed, so one that stalls holds up no other.

use super::faults::Faults;
use super::{background, sysfs, Disk, OpenDevice};
use crate::engine::View;
use crate::engine::{Error, Result};
use crate::linux::block::BlockDevice;
use crate::linux::fs::{ErrorEvents, FileSystem};
use crate::linux::kthread::{Alarm, Thread};
use crate::linux::shrinker::Shrinker;
use crate::linux::sysfs::{Directory, Files};
use crate::platform::{new_mutex, Arc, Mutex, Vec};
use core::ops::Deref;
use kernel::sync::SetOnce;

/// How many new engines a snapshot's mount moves on to. It keeps each in memory until it ends.
const MAX_MOVES: u32 = 16;

/// Every open volume, and the directory in which each gets its own.
pub(crate) struct Registry {
    _features: Files<()>,
    directory: Directory,
    /// Each with the number of its [`EntryRef`]s.
    devices: Mutex<Vec<(Arc<Entry>, usize)>>,
}

/// A device that is mounted, or about to be.
struct Entry {
    number: u32,
    /// Here, as a snapshot's mount can outlast an engine.
    events: Arc<ErrorEvents>,
    mounts: Mutex<Mounts>,
}

#[derive(Default)]
struct Mounts {
    open: Option<Served>,
    /// One for each mount.
    bindings: Vec<Arc<Binding>>,
}

/// A volume with what serves it. They stop, in this order, when the last mount goes.
struct Served {
    _files: Files<OpenDevice>,
    _shrinker: Shrinker<OpenDevice>,
    thread: Thread,
    _memory_watch: Thread,
    volume: Arc<OpenDevice>,
}

/// The engine that a mount reads, and what it shows of that.
struct Binding {
    volume: Arc<OpenDevice>,
    view: View,
    moves: u32,
    /// Set when the engine is replaced: to the new one, or to `None` if the mount cannot go on.
    next: SetOnce<Option<Arc<Binding>>>,
}

impl Binding {
    fn new(volume: &Arc<OpenDevice>, view: View, moves: u32) -> Result<Arc<Self>> {
        Arc::new(Self {
            volume: volume.clone(),
            view,
            moves,
            next: SetOnce::new(),
        })
    }

    fn latest(&self) -> &Self {
        let mut binding = self;
        while let Some(Some(next)) = binding.next.as_ref() {
            binding = next;
        }
        binding
    }

    fn is_cut_off(&self) -> bool {
        self.latest().next.as_ref().is_some()
    }

    /// Goes on with `volume`, if that has the very same snapshot. One that the old engine could not
    /// make durable is lost, and its ID will be given to another.
    fn move_to(&self, volume: &Arc<OpenDevice>) {
        let old = self.latest();
        let identify = |volume: &OpenDevice| {
            let snapshots = volume.admin().snapshots().ok()?;
            let snapshot = snapshots.iter().find(|it| View(it.id) == old.view)?;
            Some((volume.admin().seed(), snapshot.end, snapshot.time))
        };
        let is_same = identify(volume).is_some_and(|it| identify(&old.volume) == Some(it));
        let next = (is_same && old.moves < MAX_MOVES)
            .then(|| Binding::new(volume, old.view, old.moves + 1).ok());
        old.next.populate(next.flatten());
    }
}

impl Mounts {
    fn shows(&self, view: View) -> bool {
        self.bindings
            .iter()
            .any(|it| it.view == view && !it.is_cut_off())
    }

    /// The open volume. For a live mount, one that a fault has stopped is recovered anew.
    fn open(&mut self, registry: &Registry, disk: Disk, is_live: bool) -> Result<&Served> {
        let old = self.open.as_ref().map(|open| open.volume.clone());
        let is_usable = old.as_ref().is_some_and(|old| {
            !is_live || old.engine.failure().is_none() || self.shows(View::LIVE)
        });
        if !is_usable {
            if let Some(old) = &old {
                // Recovery must see all that the old engine will ever have written.
                old.shut_down();
                old.admin().wait_for_writes();
            }
            let volume = Arc::new(OpenDevice::open(disk)?)?;
            // The names in sysfs must be free first.
            self.open = None;
            self.open = Some(registry.serve(volume.clone()).or(Err(Error::NoMemory))?);
            self.bindings.iter().for_each(|it| it.move_to(&volume));
            if let Some(old) = &old {
                old.admin().shrink(old.admin().cached());
            }
        }
        self.open.as_ref().ok_or(Error::NoMemory)
    }

    fn close_if_unused(&mut self) {
        if self.bindings.is_empty() {
            self.open = None;
        }
    }
}

impl Registry {
    /// Creates `/sys/fs/ssdfs_rs`.
    pub(crate) fn new() -> kernel::error::Result<Arc<Self>> {
        let directory = Directory::for_file_system(crate::vfs::Ssdfs::NAME)?;
        Ok(Arc::new(Self {
            _features: sysfs::publish_features(&directory)?,
            directory,
            devices: new_mutex!(Vec::new())?,
        })?)
    }

    /// Opens `device`, unless it is open, for a mount of the live volume or of a snapshot.
    #[inline(never)]
    pub(crate) fn open(
        this: &Arc<Self>,
        device: BlockDevice,
        snapshot: Option<&[u8]>,
    ) -> Result<VolumeRef> {
        let held = EntryRef::new(this, device.number())?;
        let disk = Disk::new(device, Faults::new(held.entry.events.clone()))?;
        let mut mounts = held.entry.mounts.lock();
        mounts.bindings.reserve(1)?;
        let bound = mounts
            .open(this, disk, snapshot.is_none())
            .and_then(|open| {
                let view =
                    snapshot.map_or(Ok(View::LIVE), |name| open.volume.admin().open_view(name))?;
                Ok((Binding::new(&open.volume, view, 0)?, open.thread.alarm()))
            });
        let (binding, alarm) = bound.inspect_err(|_| mounts.close_if_unused())?;
        mounts.bindings.push(binding.clone())?;
        drop(mounts);
        Ok(VolumeRef {
            binding,
            alarm,
            held,
        })
    }

    fn serve(&self, volume: Arc<OpenDevice>) -> kernel::error::Result<Served> {
        let name = volume.disk.name();
        let directory = self.directory.child(name.as_c_str())?;
        Ok(Served {
            _files: sysfs::publish(directory, &volume)?,
            _shrinker: Shrinker::register(name.as_c_str(), volume.0.clone())?,
            thread: background::spawn(volume.clone())?,
            _memory_watch: background::spawn_memory_watch(&volume)?,
            volume,
        })
    }
}

/// Keeps a device in the registry.
struct EntryRef {
    registry: Arc<Registry>,
    entry: Arc<Entry>,
}

impl EntryRef {
    fn new(registry: &Arc<Registry>, number: u32) -> Result<Self> {
        let mut devices = registry.devices.lock();
        let entry = match devices.iter_mut().find(|(it, _)| it.number == number) {
            Some((entry, users)) => {
                *users += 1;
                entry.clone()
            }
            None => {
                let mounts = new_mutex!(Mounts::default())?;
                let events = Arc::new(ErrorEvents::new().or(Err(Error::NoMemory))?)?;
                let entry = Arc::new(Entry {
                    number,
                    events,
                    mounts,
                })?;
                devices.push((entry.clone(), 1))?;
                entry
            }
        };
        Ok(Self {
            registry: registry.clone(),
            entry,
        })
    }
}

impl Drop for EntryRef {
    fn drop(&mut self) {
        let mut devices = self.registry.devices.lock();
        if let Some((_, users)) = devices
            .iter_mut()
            .find(|(it, _)| it.number == self.entry.number)
        {
            *users -= 1;
        }
        devices.retain(|(_, users)| *users > 0);
    }
}

/// One mount's hold on a volume.
pub(crate) struct VolumeRef {
    binding: Arc<Binding>,
    alarm: Alarm,
    held: EntryRef,
}

impl VolumeRef {
    /// Has the volume's thread commit a batch that is nearly full, while the caller fills the next.
    pub(crate) fn offload_commit(&self) {
        if self.engine.is_nearly_full() {
            self.alarm.ring();
        }
    }

    /// What the mount shows.
    pub(crate) fn view(&self) -> View {
        self.binding.view
    }

    /// Whether another engine now writes the device, so that nothing may be read through this.
    pub(crate) fn is_cut_off(&self) -> bool {
        self.binding.is_cut_off()
    }

    /// Runs `action` unless the snapshot `name` is mounted, and keeps it from being meanwhile.
    pub(crate) fn unless_mounted(
        &self,
        name: &[u8],
        action: impl FnOnce() -> Result<()>,
    ) -> kernel::error::Result {
        let mounts = self.held.entry.mounts.lock();
        if mounts.shows(self.admin().open_view(name)?) {
            return Err(kernel::error::code::EBUSY);
        }
        Ok(action()?)
    }
}

impl Deref for VolumeRef {
    type Target = OpenDevice;

    fn deref(&self) -> &OpenDevice {
        &self.binding.latest().volume
    }
}

impl Drop for VolumeRef {
    fn drop(&mut self) {
        // The thread may be told to end before it has seen the stop.
        self.panic_if_due();
        let mut mounts = self.held.entry.mounts.lock();
        mounts.bindings.retain(|it| !Arc::ptr_eq(it, &self.binding));
        if mounts.bindings.is_empty() {
            // The next engine must not start while a write of this one is still on its way.
            self.admin().wait_for_writes();
        }
        mounts.close_if_unused();
    }
}
