// SPDX-License-Identifier: GPL-2.0

//! The shared dictionary against the names that use it, and deduplication's two trees.

use super::{Kind, Report};
use crate::survey::{File, Outline};
use ssdfs_core::format::dictionary::stem_key;
use std::collections::HashMap;

/// The number of dentries that have each key of the dictionary.
#[derive(Default)]
pub struct Uses(HashMap<u64, u64>);

impl Uses {
    pub fn add(&mut self, file: &File) {
        for key in file.entries.items.iter().filter_map(|entry| entry.word) {
            *self.0.entry(key).or_default() += 1;
        }
    }

    pub fn of(&self, key: u64) -> u64 {
        self.0.get(&key).copied().unwrap_or(0)
    }
}

pub(super) fn check(outline: &Outline, uses: &Uses, report: &mut Report) {
    let words = &outline.dictionary.items;
    for group in words.chunk_by(|left, right| stem_key(left.key) == stem_key(right.key)) {
        for word in group {
            report.compare(
                None,
                "the count of a name's uses",
                word.uses,
                uses.of(word.key),
            );
        }
        if group.iter().all(|word| word.uses == 0) {
            report.add(
                Kind::Count,
                None,
                "the dictionary keeps a name that nothing uses",
            );
        }
    }
    let runs = &outline.candidates.items;
    let are_apart =
        runs.is_sorted_by(|(key, run), (next, _)| key.plus(run.members.ilog2().into()) < *next);
    if !are_apart {
        report.add(
            Kind::Count,
            None,
            "runs of candidates for deduplication overlap",
        );
    }
    for (fingerprint, first) in &outline.fingerprints.items {
        let run = runs.binary_search_by_key(first, |(key, _)| *key);
        if !run.is_ok_and(|nth| runs[nth].1.fingerprint == *fingerprint) {
            let message = format!("a fingerprint leads to block {}, which lacks it", first.0);
            report.add(Kind::Count, None, message);
        }
    }
}
