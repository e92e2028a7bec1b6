// SPDX-License-Identifier: GPL-2.0

//! Every mount option but `snapshot`, in the order in which they are shown.

use super::settings::{ErrorPolicy, Settings};
use super::syntax::{Syntax, LEVEL};
use crate::engine::format::Codec;
use crate::engine::options::VictimPolicy;
use crate::engine::{Pace, Policy, QuotaKind, SyncMode, ZstdLevel};

/// When an option is listed among those in force.
#[derive(Clone, Copy)]
pub(super) enum Shown {
    /// On every mount of the live volume. It has no bearing on a snapshot.
    IfLive,
    /// On any mount, unless it has its default.
    IfChanged,
    Never,
}

/// One option. `get` and `set` work on the number that its syntax gives.
pub(super) struct Row {
    pub(super) name: &'static str,
    pub(super) syntax: Syntax,
    pub(super) shown: Shown,
    pub(super) get: fn(&Settings) -> u32,
    pub(super) set: fn(&mut Settings, u32),
}

/// An option that sets a `bool`.
macro_rules! boolean {
    ($name:literal, $syntax:ident, $shown:ident, $($field:ident).+) => {
        Row {
            name: $name,
            syntax: Syntax::$syntax,
            shown: Shown::$shown,
            get: |settings| settings.$($field).+.into(),
            set: |settings, number| settings.$($field).+ = number != 0,
        }
    };
}

/// An option that enforces one kind of quota.
macro_rules! limits {
    ($name:literal, $kind:ident, $shown:ident) => {
        Row {
            name: $name,
            syntax: Syntax::Flag,
            shown: Shown::$shown,
            get: |settings| settings.policy.quota_limits[QuotaKind::$kind as usize].into(),
            set: |settings, _| settings.policy.quota_limits[QuotaKind::$kind as usize] = true,
        }
    };
}

/// An option of the live volume whose words each stand for a value.
macro_rules! choice {
    ($name:literal, $($field:ident).+, $words:tt) => {
        choice!(
            $name,
            |settings: &Settings| settings.$($field).+,
            |settings: &mut Settings, value| settings.$($field).+ = value,
            $words
        )
    };
    ($name:literal, $get:expr, $set:expr, { $($word:literal => $value:expr,)+ }) => {
        Row {
            name: $name,
            syntax: Syntax::Choice(&[$($word),+]),
            shown: Shown::IfLive,
            get: |settings| {
                let current = $get(settings);
                [$($value),+].iter().take_while(|value| **value != current).count() as u32
            },
            set: |settings, number| $set(settings, [$($value),+][number as usize]),
        }
    };
}

/// An option of ext4 or f2fs that changes nothing here: it is met as it is, or it cannot be.
const fn foreign(name: &'static str, syntax: Syntax) -> Row {
    Row {
        name,
        syntax,
        shown: Shown::Never,
        get: |_| 0,
        set: |_, _| {},
    }
}

/// In the order of the words of `compress`.
const CODECS: [Codec; 5] = [
    Codec::Zstd,
    Codec::Lz4,
    Codec::Lzo,
    Codec::Zlib,
    Codec::None,
];
const NO_QUOTA_FILES: &str = "quotas need no files: use usrquota, grpquota or prjquota";
/// The highest user or group. The one above means none.
const MAX_ID: u32 = u32::MAX - 1;

pub(super) const TABLE: &[Row] = &[
    Row {
        name: "compress",
        syntax: Syntax::LevelledChoice(&["zstd", "lz4", "lzo", "zlib", "none"], ZstdLevel::NUMBERS),
        shown: Shown::IfLive,
        get: |settings| match (settings.engine.codec, settings.zstd_level) {
            (Codec::Zstd, level) if level != ZstdLevel::DEFAULT => u32::from(level.get()) * LEVEL,
            (codec, _) => CODECS.iter().take_while(|it| **it != codec).count() as u32,
        },
        set: |settings, number| {
            settings.engine.codec = CODECS[(number % LEVEL) as usize];
            settings.zstd_level = ZstdLevel::new(number / LEVEL).unwrap_or(ZstdLevel::DEFAULT);
        },
    },
    boolean!("diffs", Switch, IfLive, engine.diffs),
    boolean!("inline_data", Switch, IfLive, engine.inline_data),
    boolean!("dictionary", Switch, IfLive, engine.dictionary),
    boolean!("dedup", Switch, IfLive, engine.dedup),
    boolean!("grouping", Switch, IfLive, engine.grouping),
    boolean!("discard", Switch, IfLive, discard),
    choice!("gc_policy", engine.victims, {
        "cost-hotness" => VictimPolicy::CostHotness,
        "cost-benefit" => VictimPolicy::CostBenefit,
        "greedy" => VictimPolicy::Greedy,
    }),
    Row {
        name: "gc_budget",
        syntax: Syntax::Number(Pace::BUDGETS),
        shown: Shown::IfLive,
        get: |settings| settings.pace.budget,
        set: |settings, budget| settings.pace.budget = budget,
    },
    Row {
        name: "commit",
        syntax: Syntax::Number(0..=Pace::MAX_COMMIT_INTERVAL),
        shown: Shown::IfLive,
        get: |settings| settings.pace.commit_interval,
        set: |settings, seconds| {
            settings.pace.commit_interval = match seconds {
                0 => Pace::DEFAULT.commit_interval,
                _ => seconds,
            }
        },
    },
    choice!("errors", Settings::errors, Settings::set_errors, {
        "remount-ro" => ErrorPolicy::RemountReadOnly,
        "continue" => ErrorPolicy::Continue,
        "panic" => ErrorPolicy::Panic,
    }),
    Row {
        shown: Shown::IfChanged,
        ..choice!("fsync", policy.sync_mode, {
            "durable" => SyncMode::Durable,
            "ordered" => SyncMode::Ordered,
        })
    },
    boolean!("fallback", Switch, IfChanged, policy.falls_back),
    Row {
        name: "heads",
        syntax: Syntax::Number(Policy::HEADS),
        shown: Shown::IfChanged,
        get: |settings| settings.policy.heads,
        set: |settings, heads| settings.policy.heads = heads,
    },
    boolean!("levelling", Switch, IfChanged, policy.levels_wear),
    boolean!("deltas", Switch, IfChanged, policy.makes_deltas),
    Row {
        set: |settings, _| settings.policy.quota_limits = [false; 3],
        ..foreign("noquota", Syntax::Flag)
    },
    limits!("quota", User, Never),
    limits!("usrquota", User, IfChanged),
    limits!("grpquota", Group, IfChanged),
    limits!("prjquota", Project, IfChanged),
    Row {
        name: "resuid",
        syntax: Syntax::Number(0..=MAX_ID),
        shown: Shown::IfChanged,
        get: |settings| settings.policy.reserve_user,
        set: |settings, user| settings.policy.reserve_user = user,
    },
    Row {
        name: "resgid",
        syntax: Syntax::Number(0..=MAX_ID),
        shown: Shown::IfChanged,
        get: |settings| settings.policy.reserve_group,
        set: |settings, group| settings.policy.reserve_group = group,
    },
    boolean!("acl", Switch, IfChanged, acls),
    boolean!("user_xattr", Switch, IfChanged, user_xattrs),
    boolean!("norecovery", Flag, IfChanged, never_writes),
    boolean!("noload", Flag, Never, never_writes),
    // Turning barriers off only permits leaving flushes out. Erasing safely needs them.
    foreign("barrier", Syntax::FlagOrBit),
    foreign("nobarrier", Syntax::Flag),
    // A file never shows blocks that were not written to it, which is what `ordered` asks.
    foreign("data", Syntax::Choice(&["ordered", "writeback"])),
    // It applies only to a device that encrypts whole blocks.
    foreign("inlinecrypt", Syntax::Flag),
    foreign(
        "test_dummy_encryption",
        Syntax::Refused("set a policy on a folder instead"),
    ),
    // Without a file's name they turn a quota off.
    foreign("usrjquota", Syntax::RefusedWithValue(NO_QUOTA_FILES)),
    foreign("grpjquota", Syntax::RefusedWithValue(NO_QUOTA_FILES)),
    foreign("prjjquota", Syntax::RefusedWithValue(NO_QUOTA_FILES)),
    foreign("jqfmt", Syntax::Refused(NO_QUOTA_FILES)),
];
