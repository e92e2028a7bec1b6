// SPDX-License-Identifier: GPL-2.0

//! Whether the anchors and the checkpoints are still there twice.

use super::Report;
use ssdfs_core::offline::{find_anchor, read_anchor, read_record};
use ssdfs_core::Device;

pub(super) fn check(device: &dyn Device, report: &mut Report) {
    let anchor = match find_anchor(device) {
        Ok((anchor, _)) => anchor,
        Err(error) => return report.add(super::Kind::Recovery, None, error),
    };
    for (peb, offset) in [0, anchor.geometry.stride].into_iter().enumerate() {
        if !read_anchor(device, offset).is_ok_and(|other| other.nonce == anchor.nonce) {
            report
                .notes
                .push(format!("the anchor in PEB {peb} is lost or out of date"));
        }
    }
    let (mut page, mut is_lacking) = (0, [false; 2]);
    loop {
        let records = [0, 1].map(|copy| read_record(device, &anchor, copy, page).ok().flatten());
        let Some((_, pages)) = records.iter().flatten().next() else {
            break;
        };
        for (is_lacking, record) in is_lacking.iter_mut().zip(&records) {
            *is_lacking |= record.is_none();
        }
        page += pages;
    }
    for copy in (0..2).filter(|copy| is_lacking[*copy]) {
        let peb = anchor.copy(copy)[0].0;
        report.notes.push(format!(
            "the superblock's copy in PEB {peb} lacks a checkpoint"
        ));
    }
}
