// SPDX-License-Identifier: GPL-2.0

//! The simulated device itself: the other tests prove little unless it is strict.

use ssdfs_core::format::{Peb, PAGE_SIZE};
use ssdfs_core::platform::{Arc, Buffer};
use ssdfs_core::{Device, IoError, PendingWrite, ReadRequest};
use ssdfs_tests::device::Request;
use ssdfs_tests::scenario::SMALLEST;
use ssdfs_tests::{Flash, Image, Shape, KIB, MIB};
use std::collections::BTreeSet;

const PAGE: u64 = PAGE_SIZE as u64;
const ZONED: Shape = Shape::zoned(48, MIB, 128 * KIB, 2);

fn erased(shape: Shape) -> Flash {
    let flash = Flash::new(Image::blank(shape), 0);
    flash
        .erase(0, shape.size)
        .and_then(|()| flash.flush())
        .unwrap();
    flash
}

fn filled(pages: usize, byte: u8) -> Arc<Buffer> {
    let mut buffer = Buffer::zeroed(pages).unwrap();
    buffer.fill(byte);
    Arc::new(buffer).unwrap()
}

fn start(flash: &Flash, offset: u64, pages: usize) -> Arc<dyn PendingWrite> {
    flash.start_write(offset, &[filled(pages, 1)], 0).unwrap()
}

/// For each of many cuts, how many sectors of each of the first two pages have landed.
fn outcomes(flash: &Flash) -> BTreeSet<[usize; 2]> {
    let landed = |image: &Image, offset| {
        let mut page = [0; PAGE_SIZE];
        image.read(offset, &mut page);
        page.chunks(512).filter(|sector| sector[0] == 1).count()
    };
    (0..500)
        .map(|_| flash.cut())
        .map(|image| [0, PAGE].map(|at| landed(&image, at)))
        .collect()
}

#[test]
#[should_panic(expected = "write pointer is None")]
fn a_write_needs_an_erase() {
    start(&Flash::new(Image::blank(SMALLEST), 0), 0, 1);
}

#[test]
#[should_panic(expected = "write pointer is Some(2)")]
fn a_page_is_not_written_twice() {
    let flash = erased(SMALLEST);
    start(&flash, 0, 2);
    start(&flash, PAGE, 1);
}

#[test]
#[should_panic(expected = "not whole erase blocks")]
fn an_erase_block_is_erased_whole() {
    _ = erased(SMALLEST).erase(0, 64 * KIB);
}

#[test]
#[should_panic(expected = "overruns")]
fn a_zone_ends_at_its_capacity() {
    start(&erased(ZONED), 0, 33);
}

#[test]
#[should_panic(expected = "opened beside")]
fn active_zones_are_limited() {
    let flash = erased(ZONED);
    (0..3).for_each(|zone| drop(start(&flash, zone * MIB, 1)));
}

#[test]
fn a_cut_drops_reorders_and_tears_until_a_flush_covers_the_writes() {
    let flash = erased(SMALLEST);
    let writes = [start(&flash, 0, 1), start(&flash, PAGE, 1)];
    flash.flush().unwrap();
    let seen = outcomes(&flash);
    assert!(
        [[0, 0], [8, 0], [0, 8], [8, 8], [7, 8]]
            .iter()
            .all(|it| seen.contains(it)),
        "{seen:?}"
    );
    writes.iter().for_each(|write| write.wait().unwrap());
    flash.flush().unwrap();
    assert_eq!(outcomes(&flash), [[8, 8]].into());
}

#[test]
fn a_cut_leaves_a_start_of_what_was_written_to_a_zone() {
    let flash = erased(ZONED);
    start(&flash, 0, 1);
    start(&flash, PAGE, 1);
    let seen = outcomes(&flash);
    assert!(
        seen.len() > 3
            && seen
                .iter()
                .all(|[first, second]| *first == 8 || *second == 0)
    );
}

#[test]
fn a_discarded_range_may_or_may_not_keep_its_contents() {
    let flash = erased(SMALLEST);
    let mut seen = BTreeSet::new();
    for _ in 0..30 {
        start(&flash, 0, 2).wait().unwrap();
        flash
            .erase(0, 128 * KIB)
            .and_then(|()| flash.flush())
            .unwrap();
        seen.extend(outcomes(&flash));
    }
    assert!(
        seen.contains(&[0, 0]) && seen.contains(&[8, 8]) && seen.len() > 2,
        "{seen:?}"
    );
}

#[test]
fn a_write_joins_its_parts_and_a_read_is_served_when_it_is_awaited() {
    let flash = erased(SMALLEST);
    let requests = [ReadRequest {
        offset: 0,
        pages: 3,
    }];
    let mut reads = flash.start_reads(&requests).unwrap();
    let parts = [filled(1, 7), filled(2, 9)];
    flash.start_write(0, &parts, 0).unwrap().wait().unwrap();
    let read = reads.next().unwrap().unwrap();
    assert!(read[..] == [&parts[0][..], &parts[1][..]].concat());
}

#[test]
fn failures_have_their_kinds() {
    let flash = erased(ZONED);
    flash.lose_page(PAGE);
    assert_eq!(flash.read(0, 2).err(), Some(IoError::Medium));
    flash.make_read_only(Peb(3));
    assert_eq!(flash.erase(3 * MIB, MIB), Err(IoError::WornOut));
    flash.fail_after(Request::Any, 0);
    assert_eq!(flash.flush(), Err(IoError::Gone));
    assert_eq!(start(&flash, 3 * MIB, 1).wait(), Err(IoError::Gone));
}
