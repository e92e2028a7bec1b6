// SPDX-License-Identifier: GPL-2.0

//! Mount options. A remount can change all but `snapshot` and `norecovery`.

use crate::engine::format::Codec;
use crate::engine::options::{Options, VictimPolicy};
use crate::linux::fs::MountOption;
use crate::volume::{default_options, OpenDevice, Pace};
use core::fmt;
use kernel::prelude::*;

const CODECS: &[(&str, Codec)] = &[
    ("zstd", Codec::Zstd),
    ("lz4", Codec::Lz4),
    ("lzo", Codec::Lzo),
    ("zlib", Codec::Zlib),
    ("none", Codec::None),
];

const VICTIM_POLICIES: &[(&str, VictimPolicy)] = &[
    ("cost-hotness", VictimPolicy::CostHotness),
    ("cost-benefit", VictimPolicy::CostBenefit),
    ("greedy", VictimPolicy::Greedy),
];

/// What follows a fault.
#[derive(Clone, Copy, PartialEq)]
enum ErrorPolicy {
    RemountReadOnly,
    /// Damaged metadata does not stop writing.
    Continue,
    Panic,
}

const ERROR_POLICIES: &[(&str, ErrorPolicy)] = &[
    ("remount-ro", ErrorPolicy::RemountReadOnly),
    ("continue", ErrorPolicy::Continue),
    ("panic", ErrorPolicy::Panic),
];

/// The options that were given to one mount or remount.
#[derive(Default)]
pub(crate) struct Given {
    /// The snapshot to show instead of the live volume.
    pub snapshot: Option<KVec<u8>>,
    /// Whether the mount must never write. Recovery is in memory, so it still takes place.
    pub never_writes: bool,
    /// Whether POSIX ACLs apply.
    pub acls: Option<bool>,
    /// Whether attributes named `user.*` are offered.
    pub(crate) user_xattrs: Option<bool>,
    codec: Option<Codec>,
    diffs: Option<bool>,
    inline_data: Option<bool>,
    dictionary: Option<bool>,
    dedup: Option<bool>,
    grouping: Option<bool>,
    discard: Option<bool>,
    victims: Option<VictimPolicy>,
    errors: Option<ErrorPolicy>,
    budget: Option<u32>,
    commit_interval: Option<u32>,
}

impl Given {
    /// Adds `option`, or fails with `ENOPARAM` to have the VFS call it unknown.
    pub(crate) fn parse(&mut self, option: &MountOption<'_>) -> Result {
        let switch = || option.flag(Some(!option.key().starts_with("no")));
        match option.key() {
            "compress" => self.codec = Some(option.choice(CODECS)?),
            "diffs" | "nodiffs" => self.diffs = switch()?,
            "inline_data" | "noinline_data" => self.inline_data = switch()?,
            "dictionary" | "nodictionary" => self.dictionary = switch()?,
            "dedup" | "nodedup" => self.dedup = switch()?,
            "grouping" | "nogrouping" => self.grouping = switch()?,
            "discard" | "nodiscard" => self.discard = switch()?,
            "gc_policy" => self.victims = Some(option.choice(VICTIM_POLICIES)?),
            "gc_budget" => self.budget = Some(option.number(Pace::BUDGETS)?),
            "commit" => {
                self.commit_interval = match option.number(0..=Pace::MAX_COMMIT_INTERVAL)? {
                    0 => Some(Pace::DEFAULT.commit_interval),
                    seconds => Some(seconds),
                }
            }
            "errors" => self.errors = Some(option.choice(ERROR_POLICIES)?),
            "acl" | "noacl" => self.acls = switch()?,
            "user_xattr" | "nouser_xattr" => self.user_xattrs = switch()?,
            "norecovery" | "noload" => self.never_writes = option.flag(true)?,
            "snapshot" => {
                let name = self.snapshot.insert(KVec::new());
                name.extend_from_slice(option.bytes()?, GFP_KERNEL)?;
            }
            _ => return check_common(option),
        }
        Ok(())
    }

    /// `settings`, changed as these options say.
    pub(crate) fn over(&self, mut settings: Settings) -> Settings {
        let Settings {
            engine,
            pace,
            discard,
            errors,
        } = &mut settings;
        engine.codec = self.codec.unwrap_or(engine.codec);
        engine.diffs = self.diffs.unwrap_or(engine.diffs);
        engine.inline_data = self.inline_data.unwrap_or(engine.inline_data);
        engine.dictionary = self.dictionary.unwrap_or(engine.dictionary);
        engine.dedup = self.dedup.unwrap_or(engine.dedup);
        engine.grouping = self.grouping.unwrap_or(engine.grouping);
        engine.victims = self.victims.unwrap_or(engine.victims);
        *errors = self.errors.unwrap_or(*errors);
        engine.stop_on_damage = *errors != ErrorPolicy::Continue;
        pace.budget = self.budget.unwrap_or(pace.budget);
        pace.commit_interval = self.commit_interval.unwrap_or(pace.commit_interval);
        *discard = self.discard.unwrap_or(*discard);
        settings
    }
}

/// Takes those options of ext4 and f2fs that are met as it is, and says why the others cannot be.
fn check_common(option: &MountOption<'_>) -> Result {
    let unsupported = |what| Err(option.invalid(format_args!("is not supported: {what}")));
    match option.key() {
        // Turning barriers off only permits leaving flushes out. Erasing safely needs them.
        "barrier" if option.has_value() => option.number(0..=1).map(drop),
        "barrier" | "nobarrier" => option.flag(()),
        // A file never shows blocks that were not written to it, which is what `ordered` asks.
        "data" => option.choice(&[("ordered", ()), ("writeback", ())]),
        // They say who may use the blocks that are kept for root, and none are.
        "resuid" | "resgid" => option.number(0..=u32::MAX - 1).map(drop),
        // It applies only to encrypted files.
        "inlinecrypt" => option.flag(()),
        "test_dummy_encryption" => unsupported("there is no encryption"),
        "noquota" => option.flag(()),
        // Without a file's name they turn a quota off.
        "usrjquota" | "grpjquota" | "prjjquota" if !option.has_value() => Ok(()),
        "quota" | "usrquota" | "grpquota" | "prjquota" | "usrjquota" | "grpjquota"
        | "prjjquota" | "jqfmt" => unsupported("there are no quotas"),
        _ => Err(ENOPARAM),
    }
}

/// A value for every option of the live volume. It prints as in `/proc/mounts`.
pub(crate) struct Settings {
    engine: Options,
    pace: Pace,
    discard: bool,
    errors: ErrorPolicy,
}

impl Settings {
    /// Those in force.
    pub(crate) fn of(volume: &OpenDevice) -> Self {
        let engine = volume.admin().options();
        Self {
            engine,
            errors: match (volume.background.panics(), engine.stop_on_damage) {
                (true, _) => ErrorPolicy::Panic,
                (false, true) => ErrorPolicy::RemountReadOnly,
                (false, false) => ErrorPolicy::Continue,
            },
            pace: volume.background.pace(),
            discard: volume.disk.discards(),
        }
    }

    /// Puts these in force.
    pub(crate) fn apply(&self, volume: &OpenDevice) {
        volume.admin().set_options(self.engine);
        volume.background.set_pace(self.pace);
        volume
            .background
            .set_panics(self.errors == ErrorPolicy::Panic);
        volume.disk.set_discards(self.discard);
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            engine: default_options(),
            pace: Pace::DEFAULT,
            discard: true,
            errors: ErrorPolicy::RemountReadOnly,
        }
    }
}

impl fmt::Display for Settings {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            engine,
            pace,
            discard,
            errors,
        } = self;
        write!(out, "compress={}", name_of(CODECS, engine.codec))?;
        for (name, is_on) in [
            ("diffs", engine.diffs),
            ("inline_data", engine.inline_data),
            ("dictionary", engine.dictionary),
            ("dedup", engine.dedup),
            ("grouping", engine.grouping),
            ("discard", *discard),
        ] {
            write!(out, ",{}{name}", if is_on { "" } else { "no" })?;
        }
        write!(
            out,
            ",gc_policy={}",
            name_of(VICTIM_POLICIES, engine.victims)
        )?;
        write!(
            out,
            ",gc_budget={},commit={}",
            pace.budget, pace.commit_interval
        )?;
        write!(out, ",errors={}", name_of(ERROR_POLICIES, *errors))
    }
}

fn name_of<V: PartialEq>(choices: &[(&'static str, V)], value: V) -> &'static str {
    choices
        .iter()
        .find(|choice| choice.1 == value)
        .map_or("", |choice| choice.0)
}

/// Prints any bytes so that they cannot be mistaken for a separator in `/proc/mounts`.
pub(crate) struct Escaped<'a>(pub &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|&byte| {
            if byte.is_ascii_graphic() && !b",\\\"#".contains(&byte) {
                write!(out, "{}", char::from(byte))
            } else {
                write!(out, "\\{byte:03o}")
            }
        })
    }
}
