// SPDX-License-Identifier: GPL-2.0

//! What recovery has dropped, what the volume remembers, and how its parity stands.

use super::{Kind, Report};
use crate::progress::Progress;
use ssdfs_core::offline::Inspector;
use ssdfs_core::Volume;

pub(super) fn check(volume: &Volume, report: &mut Report) {
    if let Some(fallback) = volume.fallback() {
        let logs = fallback.dropped_logs;
        let what = format!("the device has lost writes, and recovery drops at least {logs} logs");
        report.dropped_logs = Some(logs);
        match fallback.is_beyond_window {
            true => report.add(Kind::Recovery, None, format!("changes are lost: {what}")),
            false => report.notes.push(what),
        }
    }
    report.needs_check = volume.admin().health().needs_check;
    if report.needs_check {
        let note = "a fault has marked the volume for a check";
        report.notes.push(note.into());
    }
}

/// Adds to `report` which erase blocks parity does not cover. With `reads_all` it tests each, and
/// otherwise knows only of the damage that the check has met.
///
/// Nothing is lost in them, so these are notes. The volume marks them to be migrated.
pub fn check_parity(volume: &Volume, reads_all: bool, progress: &Progress, report: &mut Report) {
    let admin = volume.admin();
    if !admin.layout().has_parity() {
        return;
    }
    let pebs = Inspector(volume).pebs();
    let used = Vec::from_iter(pebs.filter(|(_, it)| reads_all && it.record.live.pieces > 0));
    progress.begin("Checking parity", used.len() as u64);
    for (peb, _) in used {
        match admin.check_parity(peb) {
            Ok(parity) if parity.is_sound => {}
            Ok(_) => {
                report.unsound_pebs.push(peb.0);
                let note = format!("PEB {} does not match its parity", peb.0);
                report.notes.push(note);
            }
            Err(error) => report.add(Kind::Log, None, format_args!("PEB {}: {error}", peb.0)),
        }
        progress.advance(1);
    }
    progress.clear();
    report.exposed_pebs = admin.exposed_pebs();
    if report.exposed_pebs > 0 {
        let count = report.exposed_pebs;
        let note = format!("{count} erase blocks are damaged, or have no parity yet");
        report.notes.push(note);
    }
}
