// SPDX-License-Identifier: GPL-2.0

//! `ssdfsctl probe`: the command, and the timing of a real device.

mod method;

use crate::mount::about;
use anyhow::{ensure, Result};
use method::{Finding, Timer};
use ssdfs_common::text::Size;
use ssdfs_common::{Access, Disk};
use ssdfs_core::format::Geometry;
use ssdfs_core::{Device, Error};
use std::io::Write;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Instant;

#[derive(clap::Args)]
pub struct Arguments {
    /// The unmounted block device
    device: PathBuf,
    /// Time writes, which tells more than reads do and DESTROYS THE DATA on the device
    #[arg(long)]
    destroy_data: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Timer for Disk {
    fn span(&self) -> Range<u64> {
        self.limits().start..self.limits().start + self.size()
    }

    fn time_read(&mut self, offset: u64, len: u64) -> Result<f64> {
        let (mut bytes, start) = (vec![0; len as usize], Instant::now());
        self.read_at(offset - self.span().start, &mut bytes)?;
        Ok(start.elapsed().as_secs_f64())
    }

    fn time_write(&mut self, runs: &[Range<u64>]) -> Result<f64> {
        // Requests of one size keep their own cost out of the comparison.
        let noise = |_| uuid::Uuid::new_v4().into_bytes();
        let bytes: Vec<u8> = (0..method::SMALLEST / 16).flat_map(noise).collect();
        let start = Instant::now();
        for offset in runs.iter().flat_map(|run| run.clone().step_by(bytes.len())) {
            self.write_at(offset - self.span().start, &bytes)?;
        }
        self.flush().map_err(Error::from)?;
        Ok(start.elapsed().as_secs_f64())
    }
}

/// Returns the size that the device reports, and what timing finds.
fn probe(arguments: &Arguments) -> Result<(Disk, Finding)> {
    let access = if arguments.destroy_data {
        Access::Write
    } else {
        Access::Read
    };
    let mut disk = Disk::open(&arguments.device, access)?;
    ensure!(
        !disk.is_image(),
        "it is a file: name the block device itself"
    );
    ensure!(
        disk.zones().is_none(),
        "it is zoned: its erase block is the zone, which mkfs.ssdfs_rs knows"
    );
    ensure!(
        disk.size() >= 32 << 20,
        "it is too small: name a device of 32 MiB or more"
    );
    let method = if arguments.destroy_data {
        method::by_writing
    } else {
        method::by_reading
    };
    let finding = method(&mut disk)?;
    Ok((disk, finding))
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<()> {
    let (disk, Finding { erase_size, costs }) = about(&arguments.device, || probe(arguments))?;
    let reported = disk.limits().erase_size;
    if arguments.json {
        let report = serde_json::json!({
            "reported_bytes": reported, "erase_bytes": erase_size, "costs": costs,
        });
        return Ok(writeln!(out, "{report}")?);
    }
    let cost = if arguments.destroy_data {
        "microseconds to write a MiB in runs of it"
    } else {
        "microseconds more to read across its boundary"
    };
    writeln!(out, "{:>10}  {cost}", "size")?;
    for (size, seconds) in costs {
        writeln!(out, "{:>10}  {:.0}", Size(size), seconds * 1e6)?;
    }
    if reported > 0 {
        writeln!(out, "The device reports a unit of {}.", Size(reported))?;
    }
    match erase_size {
        Some(size)
            if Geometry::plan(disk.size(), Some(size), None, disk.limits().start).is_err() =>
        {
            writeln!(
            out,
            "The erase block is probably {}, which a volume here cannot have: keep the default.",
            Size(size)
        )
        }
        Some(size) => writeln!(
            out,
            "The erase block is probably {}: use mkfs.ssdfs_rs --erase-size {}K",
            Size(size),
            size / 1024
        ),
        None if arguments.destroy_data => writeln!(
            out,
            "The result is unclear: keep the default of mkfs.ssdfs_rs."
        ),
        None => writeln!(
            out,
            "The result is unclear: keep the default, or try --destroy-data."
        ),
    }?;
    Ok(())
}
