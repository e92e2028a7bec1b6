// SPDX-License-Identifier: GPL-2.0

//! Passing mount options to the engine's table, and the settings to the parts that they are for.

use crate::engine::mount_options::{MountOptions, OptionError, Settings};
use crate::linux::fs::{MountOption, XattrSupport};
use crate::volume::{default_options, OpenDevice};
use kernel::prelude::*;

/// In `/proc/mounts`, as for ext4: a fault has stopped the volume.
pub(super) const STOPPED: &str = "emergency_ro";
/// The same for a mount that has been shut down.
pub(super) const SHUT_DOWN: &str = "shutdown";

/// Adds `option`, or fails with `ENOPARAM` to have the VFS call it unknown.
pub(super) fn parse(options: &mut MountOptions, option: &MountOption<'_>) -> Result {
    // For a remount, mount(8) hands back all that it has read there.
    if [STOPPED, SHUT_DOWN].contains(&option.key()) {
        return option.flag(());
    }
    let value = option.has_value().then(|| option.bytes()).transpose()?;
    let parsed = match options.parse(option.key(), Some(value.unwrap_or_default())) {
        // Only to a flag does an empty value differ from none.
        Err(OptionError::UnwantedValue) => options.parse(option.key(), option.flag(None)?),
        parsed => parsed,
    };
    parsed.map_err(|error| match error {
        OptionError::Unknown => ENOPARAM,
        OptionError::NoMemory => ENOMEM,
        _ => option.invalid(format_args!("{error}")),
    })
}

/// The settings of a mount with no options.
#[inline(never)]
pub(super) fn defaults() -> Settings {
    Settings::new(default_options())
}

/// Whether `options` bar every write.
pub(super) fn never_writes(options: &MountOptions) -> bool {
    options.over(defaults()).never_writes
}

/// `current`, changed as `options` say.
pub(super) fn xattr_support(options: &MountOptions, current: XattrSupport) -> XattrSupport {
    let settings = options.over(Settings {
        acls: current.acls,
        user_xattrs: current.user,
        ..defaults()
    });
    XattrSupport {
        acls: settings.acls,
        user: settings.user_xattrs,
    }
}

/// The settings in force on `volume`. Those that each mount has for itself are the defaults.
pub(super) fn in_force(volume: &OpenDevice) -> Settings {
    Settings {
        pace: volume.background.pace(),
        discard: volume.disk.discards(),
        panics: volume.disk.faults.panics(),
        policy: volume.admin().policy(),
        zstd_level: volume.admin().zstd_level(),
        ..Settings::new(volume.admin().options())
    }
}

/// Puts `settings` in force on `volume`.
#[inline(never)]
pub(super) fn apply(settings: &Settings, volume: &OpenDevice) {
    volume.admin().set_options(settings.engine);
    volume.admin().set_zstd_level(settings.zstd_level);
    volume.background.set_pace(settings.pace);
    volume.admin().set_policy(settings.policy);
    volume.disk.faults.set_panics(settings.panics);
    volume.disk.set_discards(settings.discard);
}
