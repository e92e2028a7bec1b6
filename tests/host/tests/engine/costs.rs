// SPDX-License-Identifier: GPL-2.0

//! Who is charged for what the device is sent.

use crate::support::{create, delete, noise, write_noise};
use ssdfs_core::counters::Counter;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::platform::Arc;
use ssdfs_core::SyncMode::{self, Durable, Ordered};
use ssdfs_core::{Author, Cost, FileHandle, Options, Program, Volume};
use ssdfs_tests::rig::fresh_volume;
use ssdfs_tests::scenario::SMALLEST;
use ssdfs_tests::{KIB, MIB};

fn author(program: &str, path: &str) -> Arc<Author> {
    let name = std::array::from_fn(|at| program.as_bytes().get(at).copied().unwrap_or(0));
    let program = Program {
        name,
        ..Program::default()
    };
    Author::new(program, path.as_bytes()).unwrap()
}

fn write(volume: &Volume, file: &FileHandle, author: &Arc<Author>, offset: u64, bytes: &[u8]) {
    volume.note_write(file.ino(), author);
    volume.write_at(file, offset, bytes).unwrap();
}

fn sync(volume: &Volume, author: &Arc<Author>, mode: SyncMode) {
    volume.note_sync(author, mode);
    volume.fsync(mode).unwrap();
}

fn cost_of(volume: &Volume, path: &str) -> Option<Cost> {
    let files = volume.admin().costs().unwrap().files;
    let found = files.iter().find(|(it, _)| &*it.path == path.as_bytes());
    found.map(|(_, cost)| *cost)
}

#[test]
fn files_pay_for_what_is_stored_and_syncs_for_their_padding() {
    let (_flash, volume) = fresh_volume(SMALLEST, Options::default());
    let [video, text, log] = ["video", "text", "log"].map(|it| create(&volume, it).unwrap());
    let logger = author("logger", "/log");
    for line in 0..100 {
        // The other two are in the commits that the log's syncs cause.
        let offset = line * 4 * KIB;
        write(
            &volume,
            &video,
            &author("cam", "/video"),
            offset,
            &noise(0, line),
        );
        write(
            &volume,
            &text,
            &author("cam", "/text"),
            offset,
            &[b'a'; 4096],
        );
        write(&volume, &log, &logger, line * 5, b"line\n");
        sync(&volume, &logger, Durable);
    }
    let [video, text, log] = ["/video", "/text", "/log"].map(|it| cost_of(&volume, it).unwrap());
    assert!((400 * KIB..440 * KIB).contains(&video.bytes), "{video:?}");
    assert!(text.bytes < 40 * KIB, "{text:?}");
    assert_eq!((video.padding, text.padding, log.syncs), (0, 0, 100));
    assert!(log.padding > 300 * KIB && log.bytes < 440 * KIB, "{log:?}");
    let programs = volume.admin().costs().unwrap().programs;
    let mut by_program = Vec::from_iter(programs.iter().map(|(_, cost)| cost.bytes));
    by_program.sort_by_key(|bytes| *bytes == log.bytes);
    assert_eq!(by_program, [video.bytes + text.bytes, log.bytes]);
}

#[test]
fn the_parts_add_up_to_what_was_sent() {
    let (_flash, volume) = fresh_volume(SMALLEST, Options::default());
    let sent = || volume.admin().counters()[Counter::DeviceBytes];
    let before = sent() - volume.admin().costs().unwrap().checkpoint_bytes;
    let (file, writer) = (create(&volume, "file").unwrap(), author("db", "/file"));
    let mut rng = fastrand::Rng::with_seed(1);
    for turn in 0..12_000 {
        write(
            &volume,
            &file,
            &writer,
            rng.u64(..3000) * 4 * KIB,
            &noise(1, turn),
        );
    }
    write_noise(&volume, &create(&volume, "nobody's").unwrap(), 2, 0..256).unwrap();
    volume.admin().checkpoint().unwrap();
    let report = volume.admin().costs().unwrap();
    let own = [
        report.metadata_bytes,
        report.migration_bytes,
        report.checkpoint_bytes,
    ];
    assert!(
        (MIB..2 * MIB).contains(&own[0]) && own[1] > 0 && own[2] > 0,
        "{own:?}"
    );
    assert_eq!(
        report.programs[0].1.bytes + own.iter().sum::<u64>(),
        sent() - before
    );
}

#[test]
fn a_file_takes_over_the_cost_of_those_that_replace_it() {
    for mode in [Durable, Ordered] {
        let (_flash, volume) = fresh_volume(SMALLEST, Options::default());
        for save in 0..20 {
            let name = format!("tmp{save}");
            let (file, saver) = (create(&volume, &name).unwrap(), author("app", &name));
            write(&volume, &file, &saver, 0, &noise(0, save));
            sync(&volume, &saver, mode);
            volume.note_replacement(file.ino(), &saver, b"/state");
        }
        volume.sync().unwrap();
        assert_eq!(volume.admin().costs().unwrap().files.len(), 1);
        let cost = cost_of(&volume, "/state").unwrap();
        assert!(cost.bytes >= 80 * KIB && cost.syncs == 20, "{cost:?}");
    }
}

#[test]
fn a_steady_writer_that_comes_late_is_found_among_any_number_of_files() {
    let (_flash, volume) = fresh_volume(SMALLEST, Options::default());
    let (log, logger) = (create(&volume, "log").unwrap(), author("logger", "/log"));
    for nth in 0..4000 {
        let (file, once) = (create(&volume, "file").unwrap(), format!("run{nth}"));
        let writer = author(&once, &once);
        write(&volume, &file, &writer, 0, &noise(0, nth));
        sync(&volume, &writer, Durable);
        delete(&volume, "file").unwrap();
        // It costs less than any one of the others, until it has been there for a while.
        if nth >= 2000 && nth % 100 == 0 {
            write(&volume, &log, &logger, 0, &nth.to_le_bytes());
            sync(&volume, &logger, Durable);
        }
    }
    let report = volume.admin().costs().unwrap();
    assert!(report.files.len() <= 512 && report.programs.len() <= 512);
    let (first, cost) = report.files.iter().max_by_key(|it| it.1.bytes).unwrap();
    assert_eq!(&*first.path, b"/log");
    assert!(cost.bytes + cost.missed >= 20 * 4 * KIB, "{cost:?}");
}

#[test]
fn a_long_path_keeps_its_end_and_still_counts_apart() {
    let (_flash, volume) = fresh_volume(SMALLEST, Options::default());
    let end = "x".repeat(Author::MAX_PATH);
    for start in ["/a/", "/b/"] {
        let writer = author("app", &format!("{start}{end}"));
        assert!(writer.is_cut && &*writer.path == end.as_bytes());
        volume.note_write(Ino::ROOT, &writer);
        sync(&volume, &writer, Ordered);
    }
    assert_eq!(volume.admin().costs().unwrap().files.len(), 2);
}
