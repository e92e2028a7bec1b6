// SPDX-License-Identifier: GPL-2.0

//! The words after `-o`: those of the VFS and of FUSE here, and the rest in the engine's table.

use anyhow::{anyhow, ensure, Result};
use rustix::mount::MountFlags;
use ssdfs_common::disk::Location;
use ssdfs_common::text::parse_size;
use ssdfs_core::mount_options::{MountOptions, Settings};

/// Each flag, with the words that set and clear it.
const FLAGS: [(MountFlags, &str, &str); 6] = [
    (MountFlags::RDONLY, "ro", "rw"),
    (MountFlags::NOSUID, "nosuid", "suid"),
    (MountFlags::NODEV, "nodev", "dev"),
    (MountFlags::NOEXEC, "noexec", "exec"),
    (MountFlags::SYNCHRONOUS, "sync", "async"),
    (MountFlags::DIRSYNC, "dirsync", "nodirsync"),
];

/// These are for `mount` and for those who read fstab.
const FOR_OTHERS: [&str; 11] = [
    "defaults", "auto", "noauto", "nofail", "_netdev", "comment", "user", "nouser", "users",
    "owner", "group",
];

/// The kernel serves most reads without telling the daemon, so access times are never updated.
const ACCESS_TIMES: [&str; 9] = [
    "atime",
    "noatime",
    "diratime",
    "nodiratime",
    "relatime",
    "norelatime",
    "strictatime",
    "lazytime",
    "nolazytime",
];

/// What one mount was asked to be.
#[derive(Clone, Debug)]
pub struct Options {
    pub flags: MountFlags,
    pub settings: Settings,
    pub snapshot: Option<Vec<u8>>,
    pub location: Location,
    /// Whether a user's mount lets others in. Root's always does.
    pub allows_others: bool,
    /// Whether permissions are checked even on a mount that only its owner can enter.
    pub checks_permissions: bool,
    /// Whether changes are written at once where `sync` would not reach the daemon.
    pub may_write_through: bool,
}

/// Parses `partition=N` or `offset=BYTES`.
fn locate(word: &str) -> Result<Location> {
    let (key, value) = word.split_once('=').unwrap_or((word, ""));
    let location = Location {
        partition: value.parse().ok().filter(|_| key == "partition"),
        offset: parse_size(value).ok().filter(|_| key == "offset"),
    };
    ensure!(!location.is_default(), "the option '{key}' needs a number");
    Ok(location)
}

impl Options {
    /// Parses a list with commas. Of two words that contradict each other, the later counts.
    pub fn parse(list: &str) -> Result<Self> {
        ensure!(
            list.split(',').all(|word| word != "remount"),
            "a FUSE mount keeps its options: unmount it, and mount it again"
        );
        let mut options = Self {
            flags: MountFlags::NOATIME,
            settings: Settings::new(ssdfs_common::machine::options()),
            snapshot: None,
            location: Location::default(),
            allows_others: false,
            checks_permissions: false,
            may_write_through: true,
        };
        let (mut given, mut wants_writes) = (MountOptions::default(), false);
        for word in list.split(',').filter(|word| !word.is_empty()) {
            let (key, value) = match word.split_once('=') {
                Some((key, value)) => (key, Some(value.as_bytes())),
                None => (word, None),
            };
            wants_writes |= word == "rw";
            if let Some((flag, set, _)) = FLAGS.iter().find(|it| it.1 == word || it.2 == word) {
                options.flags.set(*flag, word == *set);
                continue;
            }
            match word {
                "allow_other" => options.allows_others = true,
                "default_permissions" => options.checks_permissions = true,
                "writethrough" => options.may_write_through = true,
                "nowritethrough" => options.may_write_through = false,
                _ if matches!(key, "partition" | "offset") => options.location = locate(word)?,
                _ if FOR_OTHERS.contains(&key) || ACCESS_TIMES.contains(&word) => {}
                _ if key.starts_with("x-") || key.starts_with("X-") => {}
                _ => given
                    .parse(key, value)
                    .map_err(|error| anyhow!("the option '{key}' {error}"))?,
            }
        }
        options.settings = given.over(options.settings);
        options.snapshot = given.snapshot().map(Vec::from);
        ensure!(
            !options.settings.panics,
            "the option 'errors=panic' needs the module: a daemon cannot stop the machine"
        );
        ensure!(
            !options.settings.policy.quota_limits.contains(&true),
            "the options for quotas need the module: this mount counts, and enforces no limit"
        );
        if options.snapshot.is_some() || options.settings.never_writes {
            ensure!(
                options.is_read_only() || !wants_writes,
                "a mount with 'snapshot' or 'norecovery' can only be read-only: add the option 'ro'"
            );
            options.flags |= MountFlags::RDONLY;
        }
        Ok(options)
    }

    pub fn is_read_only(&self) -> bool {
        self.flags.contains(MountFlags::RDONLY)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_a_line_of_fstab() {
        let line = "ro,rw,nofail,x-systemd.automount,relatime,nodev,commit=9,nodiscard,user=pi";
        let options = Options::parse(line).unwrap();
        assert_eq!(options.flags, MountFlags::NOATIME | MountFlags::NODEV);
        assert_eq!(options.settings.pace.commit_interval, 9);
        assert!(!options.settings.discard);
    }

    #[test]
    fn a_snapshot_is_read_only() {
        assert!(Options::parse("snapshot=a").unwrap().is_read_only());
        assert!(Options::parse("rw,snapshot=a,ro").unwrap().is_read_only());
        assert!(Options::parse("rw,snapshot=a").is_err());
    }

    #[test]
    fn a_refusal_names_the_option() {
        for word in ["colour", "compress=gzip", "commit", "ro=1", "errors=panic"] {
            let message = Options::parse(word).unwrap_err().to_string();
            let key = word.split('=').next().unwrap();
            assert!(message.contains(&format!("'{key}")), "{message}");
        }
    }
}
