// SPDX-License-Identifier: GPL-2.0

//! Receiving a mutated stream, which has to be refused or to give a sound snapshot.

use crate::device::{Memory, Pages};
use crate::samples::{Sample, NOW};
use ssdfs_common::check::check;
use ssdfs_common::stream::{send, Identity, Incoming};
use ssdfs_core::format::Codec;
use ssdfs_core::{Feature, Options, View, Volume};
use std::sync::LazyLock;

/// What comes before the second frame's records, if the header's frame has `len` bytes.
const fn records_start(len: usize) -> usize {
    16 + 4 + 16 + len + 16
}

/// A volume that has the parent, and a stream whose frames are not compressed.
static SAMPLE: LazyLock<(Pages, Vec<u8>)> = LazyLock::new(|| {
    let pages = Sample::new(Codec::Lz4, Feature::MASK, true)
        .unwrap()
        .mutated(&[]);
    let volume = Volume::open(Memory::new(pages.clone()).device(), Options::default()).unwrap();
    volume.make_writable(true).unwrap();
    volume.admin().create_snapshot(b"later", NOW).unwrap();
    let (snapshots, mut bytes) = (volume.admin().snapshots().unwrap(), Vec::new());
    let [old, new] = [0, 1].map(|nth| (View(snapshots[nth].id), Identity::of(&snapshots[nth])));
    send(&volume, Some(old.clone()), new.clone(), &mut bytes).unwrap();
    // The whole of the parent is a change too, and has more kinds of record.
    let mut full = Vec::new();
    send(&volume, None, new, &mut full).unwrap();
    (pages, [unpacked(&bytes), unpacked(&full)].concat())
});

/// `stream`, with its records in one frame as they are. No checksum is looked at.
fn unpacked(stream: &[u8]) -> Vec<u8> {
    let header = u32::from_le_bytes(stream[20..24].try_into().unwrap()) as usize;
    let (mut input, mut records) = (stream, Vec::new());
    let mut incoming = Incoming::open(&mut input).unwrap().unwrap();
    while let Some(frame) = incoming.next_records().unwrap() {
        records.extend(frame);
    }
    let (start, len) = (
        &stream[..records_start(header) - 16],
        (records.len() as u32).to_le_bytes(),
    );
    [start, &len, &len, &[0; 8], &records, &[0; 16]].concat()
}

/// Each change is four bytes: three choose a byte of the streams, and the last replaces it.
pub fn receive_mutated(changes: &[u8]) {
    let (pages, mut bytes) = SAMPLE.clone();
    for change in changes.chunks_exact(4) {
        let at = u32::from_le_bytes([change[0], change[1], change[2], 0]) as usize % bytes.len();
        bytes[at] = change[3];
    }
    let volume = Volume::open(Memory::new(pages).device(), Options::default()).unwrap();
    volume.make_writable(true).unwrap();
    let input = &mut &bytes[..];
    while let Ok(Some(incoming)) = Incoming::open(input) {
        let name = incoming.header.snapshot.name.clone();
        let is_taken = incoming.receive(&volume).is_ok();
        volume.sync().unwrap();
        let report = check(&volume);
        assert!(report.is_clean(), "{report}");
        if is_taken {
            volume.admin().delete_snapshot(name.as_bytes()).unwrap();
        }
    }
}
