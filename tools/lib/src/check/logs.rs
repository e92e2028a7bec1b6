// SPDX-License-Identifier: GPL-2.0

//! The logs against the offset table. Migration and salvage find a piece only by its descriptor.

use super::table::Findings;
use super::{Kind, Report};
use crate::progress::Progress;
use ssdfs_engine::format::fragment::{FragmentKey, Row};
use ssdfs_engine::format::piece::{Address, Class};
use ssdfs_engine::format::record::{Descriptor, Record};
use ssdfs_engine::format::Peb;
use ssdfs_engine::segment::versions::run_range;
use ssdfs_engine::segment::{Store, Tables};
use ssdfs_engine::Result;

fn is_live(tables: &mut Tables, piece: &Descriptor, address: Address) -> Result<bool> {
    let rows = match FragmentKey(piece.block.0) {
        key if piece.form.class == Class::Table && key.is_valid() => tables.table.pieces_of(key)?,
        _ if piece.form.class == Class::Table => &[],
        _ => {
            let rows = tables
                .table
                .rows(FragmentKey::leaf(piece.block.segment()))?;
            &rows[run_range(
                rows,
                &Row {
                    slot: piece.block.slot(),
                    form: piece.form,
                    ..Row::FIRST
                },
            )]
        }
    };
    let described = (address, piece.version, piece.checksum, piece.form);
    Ok(rows
        .iter()
        .any(|row| (row.address, row.version, row.checksum, row.form) == described))
}

/// The number of live pieces in `peb` that an intact log describes.
fn count_described(store: &Store, peb: Peb) -> Result<u32> {
    let (mut walker, mut count) = (store.flash().walk(peb), 0);
    while let Some(log) = store.flash().next_log(&mut walker)? {
        for entry in log.entries() {
            if let (Record::Piece(piece), address) = entry? {
                count += u32::from(store.with_tables(|tables| is_live(tables, &piece, address))?);
            }
        }
    }
    Ok(count)
}

pub(super) fn check(store: &Store, findings: &Findings, progress: &Progress, report: &mut Report) {
    if findings.is_partial {
        return;
    }
    let used = || {
        (0..)
            .zip(&findings.live)
            .filter(|(_, live)| live.pieces > 0)
    };
    progress.begin("Checking logs", used().count() as u64);
    for (peb, live) in used() {
        match count_described(store, Peb(peb)) {
            Ok(count) if count >= live.pieces => {}
            Ok(count) => {
                let lacking = live.pieces - count;
                let message =
                    format_args!("PEB {peb}: no intact log describes {lacking} live pieces");
                report.add(Kind::Log, None, message);
            }
            Err(error) => report.add(Kind::Log, None, format_args!("PEB {peb}: {error}")),
        }
        progress.advance(1);
    }
}
