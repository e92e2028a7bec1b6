// SPDX-License-Identifier: GPL-2.0

//! Which logs count. A mount that was cut leaves logs that recovery never took, and the next
//! mount uses their versions and block numbers again.

use super::scan::{FoundLog, Scan};
use ssdfs_core::format::log::flags;
use ssdfs_core::format::record::Record;
use std::collections::HashMap;

/// The logs of whole transactions.
pub struct Selection<'a> {
    /// By sequence number.
    pub logs: Vec<&'a FoundLog>,
    /// How many of them come before a lost log of the last mount.
    pub before_gap: usize,
}

fn flushed(logs: &[&FoundLog]) -> u64 {
    logs.iter()
        .map(|found| found.log.header.flushed())
        .max()
        .unwrap_or(0)
}

fn is_torn(scan: &Scan, found: &FoundLog) -> bool {
    found.log.entries().flatten().any(|entry| match entry {
        (Record::Piece(piece), address) => scan.piece(address, piece.checksum).is_err(),
        _ => false,
    })
}

/// The end of the last whole transaction in the unbroken chain of `logs` that follows `from`.
///
/// Up to log `trusted`, a piece that fails its checksum is damage, and no sign of a lost write.
fn follow(scan: &Scan, logs: &[&FoundLog], from: u64, trusted: u64) -> u64 {
    let mut end = from;
    for (expected, found) in (from + 1..).zip(logs.iter().filter(|found| found.sequence() > from)) {
        if found.sequence() != expected || (expected > trusted && is_torn(scan, found)) {
            break;
        }
        // Padding can come in the middle of a transaction, so it ends none.
        let is_padding = found.log.records.is_empty() && end + 1 == expected;
        if found.log.header.has(flags::COMMIT) || is_padding {
            end = expected;
        }
    }
    end
}

/// Drops what recovery must have dropped of each mount but the last, and returns the last apart.
fn split_epochs(scan: &Scan) -> (Vec<&FoundLog>, Vec<&FoundLog>) {
    let (mut epochs, mut positions) = (Vec::<Vec<&FoundLog>>::new(), HashMap::new());
    for found in &scan.logs {
        let nth = *positions.entry(found.epoch).or_insert(epochs.len());
        epochs.resize(epochs.len().max(nth + 1), Vec::new());
        epochs[nth].push(found);
    }
    let mut earlier = Vec::new();
    for pair in epochs.windows(2) {
        // A gap or a missing commit says nothing here, as erasing leaves those too.
        let (next, flushed) = (pair[1][0].log.header, flushed(&pair[0]));
        earlier.extend(pair[0].iter().filter(|found| {
            let own = found.log.header;
            own.sequence <= flushed || (own.sequence < next.sequence && own.clock <= next.clock)
        }));
    }
    (earlier, epochs.pop().unwrap_or_default())
}

pub fn select(scan: &Scan) -> Selection<'_> {
    let (mut logs, last, from) = match &scan.checkpoint {
        Some(checkpoint) => {
            let (last, earlier) = scan.logs.iter().partition(|found| scan.is_recent(found));
            (earlier, last, checkpoint.position.sequence)
        }
        None => {
            let (earlier, last) = split_epochs(scan);
            let start = last
                .first()
                .map_or(0, |first| first.sequence().saturating_sub(1));
            let from = flushed(&last).max(start);
            (earlier, last, from)
        }
    };
    let settled = last.iter().map(|found| found.log.header.settled()).max();
    let (flushed, settled) = (flushed(&last), settled.unwrap_or(0));
    let unbroken = follow(scan, &last, from, settled);
    let end = follow(scan, &last, from.max(flushed), flushed).max(unbroken);
    let before_gap = logs.len() + last.partition_point(|found| found.sequence() <= unbroken);
    logs.extend(last.iter().filter(|found| found.sequence() <= end));
    Selection { logs, before_gap }
}
