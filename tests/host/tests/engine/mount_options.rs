// SPDX-License-Identifier: GPL-2.0

//! The table of mount options: what it takes, what it says of the rest, and what it prints.

use ssdfs_core::format::Codec;
use ssdfs_core::mount_options::{MountOptions, OptionError, OptionList, Settings};
use ssdfs_core::options::VictimPolicy;
use ssdfs_core::{Options, Pace, SyncMode, ZstdLevel};

const DEFAULTS: &str = ",compress=zstd,diffs,inline_data,dictionary,nodedup,grouping,discard,\
    gc_policy=cost-benefit,gc_budget=4096,commit=5,errors=remount-ro";
const OPPOSITES: &str = ",compress=lzo,nodiffs,noinline_data,nodictionary,dedup,nogrouping,\
    nodiscard,gc_policy=greedy,gc_budget=16777216,commit=3600,errors=continue,fsync=ordered,noacl,\
    nouser_xattr,norecovery";

fn parse(text: &str) -> Result<MountOptions, OptionError> {
    let mut options = MountOptions::default();
    for option in text.split(',').filter(|option| !option.is_empty()) {
        match option.split_once('=') {
            Some((key, value)) => options.parse(key, Some(value.as_bytes()))?,
            None => options.parse(option, None)?,
        }
    }
    Ok(options)
}

fn settings(text: &str) -> Settings {
    parse(text).unwrap().over(Settings::new(Options::default()))
}

fn shown(settings: &Settings, snapshot: Option<&[u8]>) -> String {
    OptionList { settings, snapshot }.to_string()
}

#[test]
fn what_is_shown_is_taken_back() {
    assert_eq!(shown(&settings(""), None), DEFAULTS);
    for text in [DEFAULTS, OPPOSITES, &DEFAULTS.replace("zstd", "zstd:7")] {
        assert_eq!(shown(&settings(text), None), text);
    }
}

#[test]
fn each_option_changes_its_own_setting() {
    type Change = fn(&mut Settings);
    let changes: &[(&str, Change)] = &[
        ("compress=lz4", |it| it.engine.codec = Codec::Lz4),
        ("compress=zstd:19", |it| {
            it.zstd_level = ZstdLevel::new(19).unwrap()
        }),
        ("compress=zstd:9,compress=zstd", |_| {}),
        ("compress=none,compress=zstd:1", |_| {}),
        ("compress=lzo", |it| it.engine.codec = Codec::Lzo),
        ("compress=zlib", |it| it.engine.codec = Codec::Zlib),
        ("compress=none", |it| it.engine.codec = Codec::None),
        ("nodiffs", |it| it.engine.diffs = false),
        ("noinline_data", |it| it.engine.inline_data = false),
        ("nodictionary", |it| it.engine.dictionary = false),
        ("dedup", |it| it.engine.dedup = true),
        ("nogrouping", |it| it.engine.grouping = false),
        ("nodiscard", |it| it.discard = false),
        ("gc_policy=greedy", |it| {
            it.engine.victims = VictimPolicy::Greedy
        }),
        ("gc_policy=cost-hotness", |it| {
            it.engine.victims = VictimPolicy::CostHotness
        }),
        ("gc_budget=0", |it| it.pace.budget = 0),
        ("commit=1", |it| it.pace.commit_interval = 1),
        ("errors=continue", |it| it.engine.stop_on_damage = false),
        ("errors=panic", |it| it.panics = true),
        ("fsync=ordered", |it| {
            it.policy.sync_mode = SyncMode::Ordered
        }),
        ("fsync=ordered,fsync=durable", |_| {}),
        ("quota", |it| it.policy.quota_limits[0] = true),
        ("usrquota", |it| it.policy.quota_limits[0] = true),
        ("grpquota", |it| it.policy.quota_limits[1] = true),
        ("prjquota", |it| it.policy.quota_limits[2] = true),
        ("usrquota,prjquota,noquota", |_| {}),
        ("resuid=5", |it| it.policy.reserve_user = 5),
        ("resgid=6", |it| it.policy.reserve_group = 6),
        ("noacl", |it| it.acls = false),
        ("nouser_xattr", |it| it.user_xattrs = false),
        ("norecovery", |it| it.never_writes = true),
        ("noload", |it| it.never_writes = true),
    ];
    for (text, change) in changes {
        let mut expected = settings("");
        change(&mut expected);
        assert_eq!(settings(text), expected, "{text}");
    }
}

#[test]
fn a_remount_changes_only_what_it_names_and_the_last_word_counts() {
    let mut expected = settings(OPPOSITES);
    let changed = parse("diffs,dedup,nodedup,commit=0,errors=panic")
        .unwrap()
        .over(expected);
    expected.engine.diffs = true;
    expected.engine.dedup = false;
    expected.pace.commit_interval = Pace::DEFAULT.commit_interval;
    (expected.panics, expected.engine.stop_on_damage) = (true, true);
    assert_eq!(changed, expected);
}

#[test]
fn those_of_other_file_systems_that_are_met_change_nothing() {
    let met = "barrier,barrier=0,barrier=1,nobarrier,noquota,usrjquota=,grpjquota,prjjquota=,\
        resuid=0,resgid=0,inlinecrypt,data=writeback,data=ordered";
    assert_eq!(settings(met), settings(""));
}

#[test]
fn a_refusal_says_why() {
    for (options, reason) in [
        (
            "nonsense no nocompress nonorecovery recovery nosnapshot",
            "is unknown",
        ),
        (
            "acl=1 nodiffs= barrier= noload=1 nobarrier=0",
            "takes no value",
        ),
        ("commit gc_budget= snapshot snapshot=", "needs a value"),
        (
            "commit=3601 commit=-1 commit=1s",
            "must be a number from 0 to 3600",
        ),
        (
            "gc_budget=16777217 gc_budget=4294967296",
            "must be a number from 0 to 16777216",
        ),
        ("barrier=2", "must be a number from 0 to 1"),
        (
            "resuid=root resgid=4294967295",
            "must be a number from 0 to 4294967294",
        ),
        (
            "compress compress= compress=ZSTD compress=lz4:3 compress=zstd3",
            "must be one of: zstd lz4 lzo zlib none",
        ),
        (
            "compress=zstd: compress=zstd:0 compress=zstd:20 compress=zstd:-1 compress=zstd:x",
            "takes a zstd level from 1 to 19",
        ),
        (
            "gc_policy=x",
            "must be one of: cost-hotness cost-benefit greedy",
        ),
        ("errors=ignore", "must be one of: remount-ro continue panic"),
        ("fsync fsync=never", "must be one of: durable ordered"),
        ("data=journal", "must be one of: ordered writeback"),
        (
            "test_dummy_encryption",
            "is not supported: set a policy on a folder instead",
        ),
        (
            "usrjquota=a grpjquota=a prjjquota=a jqfmt=vfsv1",
            "is not supported: quotas need no files: use usrquota, grpquota or prjquota",
        ),
    ] {
        for option in options.split(' ') {
            let refusal = parse(option).err().map(|error| error.to_string());
            assert_eq!(refusal.as_deref(), Some(reason), "{option}");
        }
    }
}

#[test]
fn a_snapshot_shows_its_name_as_text_and_no_option_of_the_live_volume() {
    let options = parse("snapshot=old,snapshot=a:b").unwrap();
    assert_eq!(options.snapshot(), Some(&b"a:b"[..]));
    assert_eq!(
        shown(&settings("dedup,noacl"), Some(b"a b,\\\"#\xff")),
        ",snapshot=a\\040b\\054\\134\\042\\043\\377,noacl"
    );
}
