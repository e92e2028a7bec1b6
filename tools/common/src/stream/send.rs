// SPDX-License-Identifier: GPL-2.0

//! Writing a stream.

use super::frames::FrameWriter;
use super::source::Comparison;
use super::{Header, Identity, Source};
use anyhow::Result;
use ssdfs_core::{platform, Change, Feature, Topic, View};
use std::io::Write;

/// Writes the stream that makes the snapshot `new` of `source`, out of `old` or out of nothing.
pub fn send(
    source: &dyn Source,
    old: Option<(View, Identity)>,
    (new, snapshot): (View, Identity),
    out: &mut dyn Write,
) -> Result<()> {
    let (old, parent) = old.unzip();
    let comparison = Comparison { source, old, new };
    let inodes = comparison.inodes()?;
    let present = || inodes.iter().filter_map(|(_, inode)| inode.as_ref());
    let used = Feature::ALL
        .into_iter()
        .filter(|it| present().any(|inode| it.marks(inode)));
    let features = used.map(Feature::ioctl_bit).sum();

    let mut frames = FrameWriter::new(out)?;
    frames.push(
        &Header {
            features,
            snapshot,
            parent,
        }
        .encode()?,
    )?;
    frames.end_frame()?;
    let push = &mut |records: &[u8]| Ok(frames.push(records)?);
    for (ino, _) in inodes.iter().filter(|_| old.is_some()) {
        comparison.records(Topic::Unlinks, *ino, push)?;
    }
    for inode in present() {
        let mut record = platform::Vec::new();
        Change::Inode(*inode).encode(inode.ino, &mut record)?;
        push(&record)?;
        comparison.records(Topic::Xattrs, inode.ino, push)?;
        comparison.records(Topic::Blocks, inode.ino, push)?;
    }
    for folder in present().filter(|it| it.is_directory()) {
        comparison.records(Topic::Links, folder.ino, push)?;
    }
    Ok(frames.finish()?)
}
