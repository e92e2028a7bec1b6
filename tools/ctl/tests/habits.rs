// SPDX-License-Identifier: GPL-2.0

//! What users of other file systems' tools expect: relative sizes, stored sizes and man pages.

mod bench;

use bench::{noise, Bench, MIB};
use serde_json::Value;
use std::fs;
use std::os::unix::fs::FileExt;

/// The word that follows `words` in `text`.
fn after<'a>(text: &'a str, words: &str) -> &'a str {
    let rest = text.split_once(words).unwrap().1;
    rest.split(['.', '\n']).next().unwrap()
}

fn half_full() -> Bench {
    let bench = Bench::new();
    bench.write("tree/file", noise(40 * MIB));
    bench.format("image", "tree", 96 * MIB);
    bench
}

#[test]
fn resize_takes_changes_and_max() {
    let bench = half_full();
    bench.expect("resize image +64M", 0, "has 160 MiB");
    bench.expect("resize image -32M", 0, "can be cut to 128M");
    bench.expect("resize image max", 0, "has 160 MiB");
    bench.expect("resize image -1G", 1, "give a size from 32 MiB");
    bench.expect("resize image +", 2, "as in +64M");
}

#[test]
fn a_refusal_gives_the_least_size_that_fits() {
    let bench = half_full();
    let refusal = bench.expect("resize image 32M", 1, "do not fit in 32 MiB");
    let size: u64 = after(&refusal, "at least ")
        .trim_end_matches('M')
        .parse()
        .unwrap();
    bench.expect(&format!("resize image {}M", size - 1), 1, "do not fit");
    bench.run(&format!("resize image {size}M"));
}

#[test]
fn min_leaves_nothing_to_take_off() {
    let bench = half_full();
    let printed = bench.run("resize image min");
    let size = ssdfs_common::text::parse_size(after(&printed, "cut to ")).unwrap();
    assert!(size < 52 * MIB, "{printed}");
    bench.expect("resize image -128K", 1, "do not fit");
    bench.open("image").set_len(size).unwrap();
    assert_eq!(bench.run("extract image out"), "");
    assert!(bench.read("out/file") == bench.read("tree/file"));
}

#[test]
fn growfs_leaves_other_file_systems_to_systemd() {
    assert_eq!(Bench::new().expect("growfs .", 0, ""), "");
}

#[test]
fn du_shows_what_is_stored() {
    let bench = Bench::new();
    bench.write("tree/a/noise", noise(2 * MIB));
    bench.write("tree/a/text", "some words ".repeat(200_000));
    bench.write("tree/small\x1b", "inline");
    bench
        .open("tree/sparse")
        .write_all_at(&noise(4096), 9 * MIB)
        .unwrap();
    fs::hard_link(bench.path("tree/a/noise"), bench.path("tree/twin")).unwrap();
    bench.format("image", "tree", 32 * MIB);
    let sizes = |path: &str| {
        let row: Value =
            serde_json::from_str(&bench.run(&format!("du --json -i image {path}"))).unwrap();
        ["files", "data_bytes", "stored_bytes", "shared_bytes"]
            .map(|key| row[key].as_u64().unwrap())
    };
    assert_eq!(sizes("/a/noise"), [1, 2 * MIB, 2 * MIB, 0]);
    assert_eq!(sizes("sparse"), [1, 4096, 4096, 0]);
    assert_eq!(sizes("small\x1b"), [1, 6, 6, 0]);
    let [_, data, text, _] = sizes("a/text");
    assert!(
        data == 2_200_000 && (1..data / 20).contains(&text),
        "{text}"
    );
    assert_eq!(
        sizes("/")[..3],
        [4, 2 * MIB + 4102 + data, 2 * MIB + 4102 + text]
    );

    bench.run("snapshot create image first");
    assert_eq!(sizes("a/noise")[3], 2 * MIB);
    assert_eq!(sizes("a/text --snapshot first")[2], text);
    bench.expect(
        "du -a -i image /",
        0,
        r"6 B         6 B         0 B  /small\u{1b}",
    );
    bench.expect("du -i image none", 1, "no such file");
    bench.expect("du tree", 1, "not ssdfs_rs");
    bench.expect("du --partition 1 tree", 2, "--image");
}

#[test]
fn each_man_page_has_examples_statuses_and_related_pages() {
    let bench = Bench::new();
    bench.run("--write-manuals share");
    let pages = bench.path("share/man/man8");
    assert!(!pages.join("ssdfsctl-growfs.8").exists());
    for entry in pages.read_dir().unwrap() {
        let path = entry.unwrap().path();
        let page = fs::read_to_string(&path).unwrap();
        for part in [".SH EXAMPLES", "EXIT STATUS", "SEE ALSO", "ssdfs_rs\\fR(5)"] {
            assert!(
                page.contains(part),
                "{path:?} has no {part}: see src/manual/mod.rs"
            );
        }
        let related = page.split("SEE ALSO").last().unwrap().split("\\fB").skip(1);
        for name in related.map(|it| it.split("\\fR").next().unwrap().replace("\\-", "-")) {
            let is_there = pages.join(format!("{name}.8")).exists();
            assert!(
                is_there || !name.starts_with("ssdfsctl"),
                "{path:?} names {name}"
            );
        }
    }
    let page = String::from_utf8(bench.read("share/man/man5/ssdfs_rs.5")).unwrap();
    assert!(
        page.contains("\\fBgc_budget=\\fR (default: 4096)"),
        "{page}"
    );
}
