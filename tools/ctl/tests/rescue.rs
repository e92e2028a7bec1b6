// SPDX-License-Identifier: GPL-2.0

//! Getting files out of dumps: short ones, those of whole cards, and single paths.

mod bench;

use bench::{noise, Bench, MIB};
use gptman::{GPTPartitionEntry, GPT};
use std::fs;
use std::os::unix::fs::{symlink, FileExt, MetadataExt};

/// Where the two volumes of a card start, and their size.
const STARTS: [u64; 2] = [MIB, 34 * MIB];
const SIZE: u64 = 32 * MIB;
const SECTOR: u64 = 512;

/// A file `card` with no table yet, and the volumes "one" and "two".
fn card() -> Bench {
    let bench = Bench::new();
    bench.open("card").set_len(70 * MIB).unwrap();
    for (name, start) in ["one", "two"].into_iter().zip(STARTS) {
        bench.write(&format!("{name}/file"), name);
        bench.format("part", name, SIZE);
        bench
            .open("card")
            .write_all_at(&bench.read("part"), start)
            .unwrap();
    }
    bench
}

/// Writes a DOS table at `at`, whose entries are a type, a start and a length in bytes.
fn put_dos(bench: &Bench, at: u64, entries: &[(u8, u64, u64)]) {
    let mut sector = [0; SECTOR as usize];
    for ((kind, start, len), entry) in entries.iter().zip(sector[446..].chunks_mut(16)) {
        entry[4] = *kind;
        entry[8..12].copy_from_slice(&((start / SECTOR) as u32).to_le_bytes());
        entry[12..].copy_from_slice(&((len / SECTOR) as u32).to_le_bytes());
    }
    sector[510..].copy_from_slice(b"\x55\xaa");
    bench.open("card").write_all_at(&sector, at).unwrap();
}

fn dos_card() -> Bench {
    let bench = card();
    put_dos(&bench, 0, &STARTS.map(|start| (0x83, start, SIZE)));
    bench
}

fn gpt_card(sector: u64) -> Bench {
    let bench = card();
    let mut file = bench.open("card");
    let mut table = GPT::new_from(&mut file, sector, [1; 16]).unwrap();
    for (number, start) in (1..).zip(STARTS) {
        table[number] = GPTPartitionEntry {
            partition_type_guid: [1; 16],
            unique_partition_guid: [number as u8; 16],
            starting_lba: start / sector,
            ending_lba: (start + SIZE) / sector - 1,
            attribute_bits: 0,
            partition_name: "a\x1b[2J".into(),
        };
    }
    table.write_into(&mut file).unwrap();
    put_dos(&bench, 0, &[(0xee, SECTOR, 69 * MIB)]);
    bench
}

fn assert_gives(bench: &Bench, flags: &str, contents: &str) {
    for command in ["extract", "recover"] {
        bench.run(&format!("{command} card out {flags}"));
        assert_eq!(bench.read("out/file"), contents.as_bytes(), "{command}");
    }
}

#[test]
fn every_command_names_the_partitions_and_takes_one() {
    let bench = dos_card();
    for command in [
        "identify card",
        "status card",
        "dump card",
        "dump card inodes",
        "scrub card",
        "du --image card /",
        "extract card out",
        "recover card out",
        "snapshot create card first",
        "snapshot list card",
        "snapshot rollback card first",
        "snapshot delete card first",
        "tune card --deltas",
        "resize card",
    ] {
        let row = "2      35651584      32 MiB  an ssdfs_rs volume \"two\"";
        assert!(bench.expect(command, 1, row).contains("--partition N"));
        assert!(!bench.path("out").exists());
        bench.run(&format!("{command} --partition 2"));
    }
    bench.expect("status card --offset 34M", 0, "\"two\"");
    assert_gives(&bench, "--partition 1", "one");
    assert_gives(&bench, "--offset 35651584", "two");
    bench.expect("status card --partition 3", 1, "no partition 3");
    bench.expect("status card --offset 1G", 1, "it ends at byte");
    bench.expect("status part --partition 1", 1, "it has no partitions");
    bench.expect(
        "status card --partition 1 --offset 1M",
        2,
        "cannot be used with",
    );
}

#[test]
fn a_change_stays_in_its_partition() {
    let bench = dos_card();
    let before = bench.read("card");
    bench.run("tune card --partition 1 --label new");
    bench.run("snapshot create card --partition 1 first");
    bench.expect("resize card --partition 1 +8M", 1, "has only 32 MiB");
    bench.expect("resize card --offset 1M 40M", 1, "has only 32 MiB");
    bench.expect("resize card --offset 1M max", 1, "give a size");
    bench.expect("identify card --partition 1", 0, "LABEL=new");
    let (after, end) = (bench.read("card"), (STARTS[0] + SIZE) as usize);
    assert!(after[..MIB as usize] == before[..MIB as usize] && after[end..] == before[end..]);
}

#[test]
fn logical_partitions_count_from_five() {
    let bench = card();
    put_dos(&bench, 0, &[(0x05, SECTOR, 69 * MIB)]);
    put_dos(
        &bench,
        SECTOR,
        &[
            (0x83, MIB - SECTOR, SIZE),
            (0x05, 33 * MIB - SECTOR, 33 * MIB),
        ],
    );
    put_dos(&bench, 33 * MIB, &[(0x83, MIB, SIZE)]);
    assert_gives(&bench, "--partition 5", "one");
    assert_gives(&bench, "--partition 6", "two");
    put_dos(&bench, 33 * MIB, &[(0x83, MIB, SIZE), (0x05, 0, MIB)]);
    bench.expect("status card --partition 6", 1, "has no end");
}

#[test]
fn a_gpt_is_read_from_either_copy() {
    for sector in [SECTOR, 4096] {
        let bench = gpt_card(sector);
        bench.expect("recover card out", 1, r#""two", named "a\u{1b}[2J""#);
        assert_gives(&bench, "--partition 2", "two");
        bench
            .open("card")
            .write_all_at(b"noise", 2 * sector)
            .unwrap();
        assert_gives(&bench, "--partition 2", "two");

        bench.open("card").set_len(69 * MIB).unwrap();
        bench.expect(
            "extract card out --partition 2",
            1,
            "GPT partition table is damaged",
        );
        bench.expect("recover card out", 1, "--offset 1048576, --offset 35651584");
        assert_gives(&bench, "--offset 34M", "two");
    }
}

#[test]
fn a_hostile_gpt_is_refused_by_name() {
    let bench = gpt_card(SECTOR);
    let mut file = bench.open("card");
    let sound = GPT::read_from(&mut file, SECTOR).unwrap().header;
    file.set_len(69 * MIB).unwrap();
    for (count, size, start, cause) in [
        (u32::MAX, 128, 2, "claims 4294967295 entries"),
        (128, 0, 2, "entries of 0 bytes"),
        (128, 128, u64::MAX, "past the end"),
    ] {
        let mut header = sound.clone();
        (
            header.number_of_partition_entries,
            header.size_of_partition_entry,
        ) = (count, size);
        header.partition_entry_lba = start;
        let fields = [
            &start.to_le_bytes()[..],
            &count.to_le_bytes(),
            &size.to_le_bytes(),
        ];
        file.write_all_at(&fields.concat(), SECTOR + 72).unwrap();
        let checksum = header.generate_crc32_checksum().to_le_bytes();
        file.write_all_at(&checksum, SECTOR + 16).unwrap();
        bench.expect("status card", 1, cause);
    }
}

#[test]
fn recover_finds_the_volumes_of_a_card_with_no_table() {
    card().expect("recover card out", 1, "--offset 1048576, --offset 35651584");
}

#[test]
fn recover_still_looks_under_a_table_that_was_made_by_mistake() {
    let bench = card();
    fs::copy(bench.path("part"), bench.path("card")).unwrap();
    // The partition starts with the volume's second anchor.
    put_dos(&bench, 0, &[(0x83, 128 << 10, 31 * MIB)]);
    bench.expect("recover card out", 0, "looks under the table");
    assert_eq!(bench.read("out/file"), b"two");
}

#[test]
fn a_dump_that_lacks_only_empty_space_gives_everything() {
    let bench = dos_card();
    bench
        .open("card")
        .set_len(STARTS[1] + SIZE / 2 - 100)
        .unwrap();
    let before = bench.read("card");
    bench.expect("identify card", 1, "\"two\", lacking its last 16 MiB");
    assert_gives(&bench, "--partition 2", "two");
    for command in ["status", "dump", "scrub", "snapshot list"] {
        bench.expect(
            &format!("{command} card --partition 2"),
            0,
            "lacks the last 16 MiB of 32 MiB",
        );
    }
    bench.expect("tune card --partition 2 -L new", 1, "truncate -s 66M");
    assert!(bench.read("card") == before);
    bench.open("card").set_len(66 * MIB).unwrap();
    bench.run("tune card --partition 2 -L new");
}

#[test]
fn a_dump_that_ends_among_the_data_gives_each_whole_commit() {
    /// The most blocks in the one commit that the end of the dump tears.
    const TORN_BLOCKS: usize = 32;
    let (bench, contents) = (Bench::new(), noise(12 * MIB));
    bench.write("tree/large", &contents);
    bench.format("card", "tree", SIZE);
    bench.open("card").set_len(8 * MIB).unwrap();
    for lost_anchors in [0, 2] {
        for anchor in 0..lost_anchors {
            bench
                .open("card")
                .write_all_at(&[0; 4096], anchor << 17)
                .unwrap();
        }
        bench.expect("recover card out", 1, "its missing end was in use");
        let copy = bench.read("out/large");
        let pairs = copy.chunks(4096).zip(contents.chunks(4096));
        assert!(pairs
            .clone()
            .all(|(copy, own)| copy == own || copy == [0; 4096]));
        let dump = bench.read("card");
        let starts: std::collections::HashSet<_> = dump.chunks(4096).collect();
        let present = contents
            .chunks(4096)
            .filter(|block| starts.contains(block))
            .count();
        let copied = pairs.filter(|(copy, own)| copy == own).count();
        assert!(
            copied + TORN_BLOCKS >= present && present > 1000,
            "{copied} of {present}"
        );
    }
}

#[test]
fn extract_takes_single_paths() {
    let bench = Bench::new();
    for name in [
        "etc/fstab",
        "etc/hosts",
        "usr/lib/a/deep",
        "usr/lib/b",
        "usr/other",
        "top",
    ] {
        bench.write(&format!("tree/{name}"), name);
    }
    fs::hard_link(bench.path("tree/top"), bench.path("tree/etc/twin")).unwrap();
    for (target, link) in [
        ("usr/lib", "lib"),
        ("/etc", "usr/absolute"),
        ("loop", "loop"),
    ] {
        symlink(target, bench.path(&format!("tree/{link}"))).unwrap();
    }
    bench.format("card", "tree", SIZE);
    let has = |name: &str| {
        bench
            .path(&format!("out/{name}"))
            .symlink_metadata()
            .is_ok()
    };

    for command in ["extract", "recover"] {
        bench.run(&format!(
            "{command} card out /etc/fstab usr/lib/a/deep usr/lib/"
        ));
        assert_eq!(bench.read("out/etc/fstab"), b"etc/fstab");
        assert!(has("usr/lib/b") && !has("etc/hosts") && !has("usr/other") && !has("top"));
    }
    bench.run("extract card out lib/b top etc/twin");
    assert_eq!(bench.read("out/lib/b"), b"usr/lib/b");
    assert_eq!(bench.path("out/top").metadata().unwrap().nlink(), 2);
    assert!(!has("usr/lib/a"));
    bench.run("extract card out ../../usr/absolute/hosts lib");
    assert_eq!(bench.read("out/etc/hosts"), b"etc/hosts");
    assert!(has("lib") && !has("usr/lib"));
    bench.run("extract card out top /");
    assert!(has("usr/other"));

    for (path, cause) in [
        ("etc/none", "etc/none: the volume has no such file"),
        ("top/below", "not a directory"),
        ("loop/file", "too many symbolic links"),
    ] {
        bench.expect(&format!("extract card out top {path}"), 1, cause);
        assert!(!has(""));
    }
}
