// SPDX-License-Identifier: GPL-2.0

//! What `ssdfsctl quota show` prints.

use super::books::Books;
use super::name_of;
use anyhow::Result;
use serde_json::{json, Value};
use ssdfs_common::text::Size;
use ssdfs_core::{Allowance, QuotaKind};
use std::fmt::Write;
use std::time::{Duration, UNIX_EPOCH};

/// The last second that can be printed, in the year 9999.
const LAST_SECOND: i64 = 253_402_300_799;

fn cells(it: &Allowance, unit: fn(u64) -> String) -> String {
    let [soft, hard] = [it.soft, it.hard].map(|it| if it == 0 { "-".into() } else { unit(it) });
    format!("{:>11} {soft:>11} {hard:>11}", unit(it.used))
}

pub fn text(books: &dyn Books) -> Result<String> {
    let mut text = String::new();
    for kind in QuotaKind::ALL.iter().copied() {
        let (grace, name) = (books.grace(kind)?, name_of(kind));
        let [space, inodes] = [grace.space, grace.inodes]
            .map(|seconds| humantime::format_duration(Duration::from_secs(seconds.into())));
        let state = match books.is_enforced(kind)? {
            Some(false) => format!("not enforced, as the mount lacks {}; ", kind.option()),
            Some(true) => "enforced; ".into(),
            None => String::new(),
        };
        let gap = if text.is_empty() { "" } else { "\n" };
        writeln!(
            text,
            "{gap}Limits of {name}s: {state}grace of {space} for space, {inodes} for inodes"
        )?;
        let heads =
            ["Space", "Soft", "Hard", "Inodes", "Soft", "Hard"].map(|it| format!("{it:>11}"));
        writeln!(text, "{:>10} {}", "ID", heads.join(" "))?;
        for (id, account) in books.all(kind)? {
            let space = cells(&account.space, |bytes| Size(bytes).to_string());
            write!(
                text,
                "{id:>10} {space} {}",
                cells(&account.inodes, |it| it.to_string())
            )?;
            let deadlines = [account.space.deadline, account.inodes.deadline];
            if let Some(first) = deadlines.into_iter().filter(|it| *it > 0).min() {
                let time = UNIX_EPOCH + Duration::from_secs(first.min(LAST_SECOND) as u64);
                write!(
                    text,
                    "  grace ends {}",
                    humantime::format_rfc3339_seconds(time)
                )?;
            }
            text.push('\n');
        }
    }
    Ok(text)
}

pub fn json(books: &dyn Books) -> Result<String> {
    let allowance = |it: Allowance| {
        let [soft, hard] = [it.soft, it.hard].map(|limit| (limit > 0).then_some(limit));
        let deadline = (it.deadline != 0).then_some(it.deadline);
        json!({ "used": it.used, "soft": soft, "hard": hard, "deadline": deadline })
    };
    let mut kinds = serde_json::Map::new();
    for kind in QuotaKind::ALL.iter().copied() {
        let grace = books.grace(kind)?;
        let accounts = books.all(kind)?.into_iter().map(|(id, it)| {
            json!({ "id": id, "bytes": allowance(it.space), "inodes": allowance(it.inodes) })
        });
        let all = json!({
            "enforced": books.is_enforced(kind)?,
            "grace_seconds": { "bytes": grace.space, "inodes": grace.inodes },
            "accounts": Value::from_iter(accounts),
        });
        kinds.insert(name_of(kind).into(), all);
    }
    Ok(format!("{:#}\n", Value::Object(kinds)))
}
