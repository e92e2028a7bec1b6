// SPDX-License-Identifier: GPL-2.0

//! What a volume needs that has no problem: the work of a read-write mount, done to its end.

use crate::progress::Progress;
use ssdfs_core::{Result, Volume};

/// Migrates the erase blocks that parity does not cover, and says what came of it.
pub(super) fn heal(volume: &Volume, progress: &Progress) -> Result<Vec<String>> {
    let admin = volume.admin();
    let exposed = admin.exposed_pebs();
    progress.begin("Migrating", exposed.into());
    let mut left = exposed;
    while admin.heal_step()? {
        let now = admin.exposed_pebs().min(left);
        progress.advance((std::mem::replace(&mut left, now) - now).into());
    }
    progress.clear();
    let left = admin.exposed_pebs();
    let healed = exposed.saturating_sub(left);
    let sentences = [
        (
            healed,
            format!("restored the parity of {healed} erase blocks"),
        ),
        (
            left,
            format!("could not restore the parity of {left} erase blocks"),
        ),
    ];
    let sentences = sentences.into_iter().filter(|(count, _)| *count > 0);
    Ok(sentences.map(|(_, text)| text).collect())
}

/// Records a fallback, writes the spare copies again, heals, clears the check mark and closes.
///
/// It is for a volume that a check has found clean, and returns what was done, a sentence each.
pub fn tidy(volume: &Volume, progress: &Progress) -> Result<Vec<String>> {
    let admin = volume.admin();
    let mut actions = record(volume)?;
    actions.extend(heal(volume, progress)?);
    if admin.health().needs_check {
        admin.clear_check_mark();
        actions.push("cleared the mark that asked for a check".into());
    }
    volume.close().map(|()| actions)
}

/// Starts a read-write mount, which records a fallback, and says what that has done.
pub fn record(volume: &Volume) -> Result<Vec<String>> {
    let recorded = volume.fallback().map(|fallback| {
        let logs = fallback.dropped_logs;
        format!("recorded that the device lost writes, and that at least {logs} logs were dropped")
    });
    volume.make_writable(false)?;
    let written = "wrote the anchors and the superblock again".into();
    Ok(recorded.into_iter().chain([written]).collect())
}
