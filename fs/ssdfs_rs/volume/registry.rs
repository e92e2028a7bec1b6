// SPDX-License-Identifier: GPL-2.0

//! The volumes that are open, so that a second mount of a device finds the first one's engine.

use super::{background, sysfs, Volume};
use crate::engine::segment::View;
use crate::engine::{Error, Result};
use crate::linux::block::BlockDevice;
use crate::linux::fs::FileSystem;
use crate::linux::kthread::{Alarm, Thread};
use crate::linux::shrinker::Shrinker;
use crate::linux::sysfs::{Directory, Files};
use crate::platform::{new_mutex, Arc, Mutex, Vec};
use core::ops::Deref;

/// Every open volume, and the directory in which each gets its own.
pub struct Registry {
    directory: Directory,
    volumes: Mutex<Vec<OpenVolume>>,
}

/// A volume with what serves it. They stop, in this order, when the last mount goes.
struct OpenVolume {
    _files: Files<Volume>,
    _shrinker: Shrinker<Volume>,
    thread: Thread,
    volume: Arc<Volume>,
    /// One entry for each mount.
    views: Vec<View>,
}

impl Registry {
    /// Creates `/sys/fs/ssdfs_rs`.
    pub fn new() -> kernel::error::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            directory: Directory::for_file_system(crate::vfs::Ssdfs::NAME)?,
            volumes: new_mutex!(Vec::new())?,
        })?)
    }

    /// Opens `device`, unless it is open, for a mount of the live volume or of a snapshot.
    pub fn open(
        this: &Arc<Self>,
        device: BlockDevice,
        snapshot: Option<&[u8]>,
    ) -> Result<VolumeRef> {
        let mut volumes = this.volumes.lock();
        let is_wanted = |open: &OpenVolume| open.volume.disk.number() == device.number();
        let mut open = match volumes
            .iter()
            .position(is_wanted)
            .and_then(|nth| volumes.remove(nth))
        {
            Some(open) => open,
            None => {
                volumes.reserve(1)?;
                this.serve(Arc::new(Volume::open(device)?)?)
                    .or(Err(Error::NoMemory))?
            }
        };
        let (volume, alarm) = (open.volume.clone(), open.thread.alarm());
        let view = snapshot.map_or(Ok(View::LIVE), |name| volume.store().open_view(name));
        let view = view.and_then(|view| open.views.push(view).map(|()| view));
        if !open.views.is_empty() {
            // There is room: it was reserved, or this entry has just left it.
            volumes.push(open)?;
        }
        Ok(VolumeRef {
            view: view?,
            registry: this.clone(),
            volume,
            alarm,
        })
    }

    fn serve(&self, volume: Arc<Volume>) -> kernel::error::Result<OpenVolume> {
        let name = volume.disk.name();
        let directory = self.directory.child(name.as_c_str())?;
        Ok(OpenVolume {
            _files: sysfs::publish(directory, &volume)?,
            _shrinker: Shrinker::register(name.as_c_str(), volume.0.clone())?,
            thread: background::spawn(volume.clone())?,
            volume,
            views: Vec::new(),
        })
    }
}

/// One mount's hold on a volume.
pub struct VolumeRef {
    registry: Arc<Registry>,
    volume: Arc<Volume>,
    view: View,
    alarm: Alarm,
}

impl VolumeRef {
    /// Has the volume's thread commit a batch that is nearly full, while the caller fills the next.
    pub fn offload_commit(&self) {
        if self.store().is_nearly_full() {
            self.alarm.ring();
        }
    }

    /// What the mount shows.
    pub fn view(&self) -> View {
        self.view
    }

    /// Runs `action` unless the snapshot `name` is mounted, and keeps it from being meanwhile.
    pub fn unless_mounted(
        &self,
        name: &[u8],
        action: impl FnOnce() -> Result<()>,
    ) -> kernel::error::Result {
        let volumes = self.registry.volumes.lock();
        let view = self.store().open_view(name)?;
        if volumes
            .iter()
            .any(|open| self.is(open) && open.views.contains(&view))
        {
            return Err(kernel::error::code::EBUSY);
        }
        Ok(action()?)
    }

    fn is(&self, open: &OpenVolume) -> bool {
        Arc::ptr_eq(&open.volume, &self.volume)
    }
}

impl Deref for VolumeRef {
    type Target = Volume;

    fn deref(&self) -> &Volume {
        &self.volume
    }
}

impl Drop for VolumeRef {
    fn drop(&mut self) {
        let mut volumes = self.registry.volumes.lock();
        for open in volumes.iter_mut().filter(|open| self.is(open)) {
            if let Some(nth) = open.views.iter().position(|view| *view == self.view) {
                open.views.remove(nth);
            }
        }
        volumes.retain(|open| !open.views.is_empty());
    }
}
