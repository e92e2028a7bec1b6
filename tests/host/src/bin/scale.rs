// SPDX-License-Identifier: GPL-2.0

//! Prints how the engine's costs grow with the size of a volume and of what it holds.

use fastrand::Rng;
use ssdfs_core::format::inode::{FileType, Ino};
use ssdfs_core::{FileHandle, NewInode, Options, Result, View, Volume};
use ssdfs_tests::model::BLOCK;
use ssdfs_tests::rig::{fresh_volume, fsck, START};
use ssdfs_tests::{Flash, Image, Shape, MIB};
use std::time::Instant;

const GIB: u64 = 1 << 30;
/// The operations that are timed at each size.
const SAMPLE: u64 = 20_000;
const FILES_PER_DIRECTORY: u64 = 1000;

/// Microseconds by the name of what took them.
type Costs = Vec<(&'static str, f64)>;

fn add(volume: &Volume, directory: Ino, number: u64, kind: FileType) -> Result<Ino> {
    let (name, new) = (format!("name-{number}"), NewInode::new(kind, 0o644, 0, 0));
    let created = volume.create(directory, name.as_bytes(), &new, START)?;
    Ok(created.inode.ino)
}

/// The mean over [`SAMPLE`] calls, with a sync after each 256.
fn time(volume: &Volume, mut operation: impl FnMut(u64) -> Result<()>) -> Result<f64> {
    volume.sync()?;
    let start = Instant::now();
    for nth in 0..SAMPLE {
        operation(nth)?;
        if nth % 256 == 255 {
            volume.sync()?;
        }
    }
    Ok(start.elapsed().as_secs_f64() * 1e6 / SAMPLE as f64)
}

fn check_time(volume: &Volume, items: u64) -> (&'static str, f64) {
    let start = Instant::now();
    fsck(volume);
    ("fsck", start.elapsed().as_secs_f64() * 1e6 / items as f64)
}

/// Makes `count` files, and returns each one's directory.
fn populate(volume: &Volume, count: u64, per_directory: u64) -> Result<Vec<Ino>> {
    let mut homes = Vec::new();
    for number in 0..count {
        let home = match homes.last() {
            Some(home) if number % per_directory != 0 => *home,
            _ => add(volume, Ino::ROOT, number, FileType::Directory)?,
        };
        add(volume, home, number, FileType::Regular)?;
        homes.push(home);
    }
    Ok(homes)
}

fn names(size: u64, count: u64, per_directory: u64) -> Result<Costs> {
    let (_, volume) = fresh_volume(Shape::plain(size), Options::default());
    let (homes, mut rng) = (populate(&volume, count, per_directory)?, Rng::with_seed(0));
    let last = homes[homes.len() - 1];
    let lookup = time(&volume, |_| {
        let number = rng.usize(..homes.len());
        let name = format!("name-{number}");
        let found = volume.lookup(View::LIVE, homes[number], name.as_bytes());
        found.map(drop)
    })?;
    let churn = time(&volume, |nth| {
        let ino = add(&volume, last, count + nth, FileType::Regular)?;
        volume.unlink(last, format!("name-{}", count + nth).as_bytes(), START)?;
        volume.release(ino)
    })?;
    let check = check_time(&volume, count);
    Ok(vec![
        ("look up", lookup),
        ("create and unlink", churn),
        check,
    ])
}

fn extents(count: u64) -> Result<Costs> {
    let (_, volume) = fresh_volume(Shape::plain(16 * GIB), Options::default());
    let file = FileHandle::new(add(&volume, Ino::ROOT, 0, FileType::Regular)?)?;
    let (mut rng, mut bytes) = (Rng::with_seed(0), [0; 8]);
    let write = |extent: u64, value: u64| {
        volume.write_at(&file, 2 * BLOCK * extent, &(!value).to_le_bytes())
    };
    (0..count).try_for_each(|extent| write(extent, extent))?;
    let read = time(&volume, |_| {
        let offset = 2 * BLOCK * rng.u64(..count);
        volume
            .read_at(View::LIVE, file.ino(), offset, &mut bytes)
            .map(drop)
    })?;
    let overwrite = time(&volume, |nth| write(rng.u64(..count), nth))?;
    let check = check_time(&volume, count);
    Ok(vec![("read", read), ("overwrite", overwrite), check])
}

fn compare(what: &str, small: u64, costs: impl Fn(u64) -> Result<Costs>) -> Result<()> {
    for ((name, before), (_, after)) in costs(small)?.into_iter().zip(costs(10 * small)?) {
        let growth = after / before;
        println!("| {small} {what} | {name} | {before:.2} | {after:.2} | {growth:.2} |");
    }
    Ok(())
}

/// The MiB that a read-write mount of `image` reads.
fn mount_reads(image: Image) -> Result<f64> {
    let flash = Flash::new(image, 0);
    Volume::open(flash.device(), Options::default())?.make_writable(true)?;
    Ok(flash.traffic().bytes_read as f64 / MIB as f64)
}

fn mounts() -> Result<()> {
    let (flash, volume) = fresh_volume(Shape::plain(1024 * GIB), Options::default());
    let homes = populate(&volume, 1_000_000, FILES_PER_DIRECTORY)?;
    let (mut rng, mut worst, mut data) = (Rng::with_seed(0), 0_f64, [0; 6000]);
    for nth in 0..30_000 {
        let number = rng.usize(..homes.len());
        let name = format!("name-{number}");
        let inode = volume.lookup(View::LIVE, homes[number], name.as_bytes())?;
        rng.fill(&mut data);
        volume.write_at(&FileHandle::new(inode.ino)?, 0, &data)?;
        if nth % 8 == 0 {
            volume.sync()?;
        }
        if nth % 500 == 0 {
            worst = worst.max(mount_reads(flash.cut())?);
        }
    }
    volume.close()?;
    let clean = mount_reads(flash.cut())?;
    println!("\nMounting 1 TiB with a million files reads {clean:.2} MiB,");
    println!("and {worst:.2} MiB after the worst of 60 cuts.");
    Ok(())
}

fn main() -> Result<()> {
    println!("| From | Operation | µs | µs at ten times | Growth |");
    println!("|{}", " --- |".repeat(5));
    compare("files", 20_000, |count| {
        names(16 * GIB, count, FILES_PER_DIRECTORY)
    })?;
    compare("entries", 20_000, |count| names(16 * GIB, count, count))?;
    compare("extents", 20_000, extents)?;
    compare("GiB", 100, |size| {
        names(size * GIB, 200_000, FILES_PER_DIRECTORY)
    })?;
    mounts()
}
