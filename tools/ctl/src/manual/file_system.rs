// SPDX-License-Identifier: GPL-2.0

//! `ssdfs_rs(5)`. Its options are those of the manual's chapter on mounting, so they are written once.

use ssdfs_common::manual::roff::{bold, roman, Inline, Roff};
use ssdfs_common::manual::{examples, see_also, SOURCE};

const MOUNTING: &str = include_str!("../../../../Documentation/mounting.md");

const DESCRIPTION: [&str; 3] = [
    "ssdfs_rs is a log-structured file system for SD cards, eMMC and SSDs. It compresses and \
     checksums all that it stores, has snapshots, and needs no check after a power cut.",
    "blkid does not know the format, so always give the type. In fstab, name a volume by its link \
     in `/dev/disk/by-label` or `/dev/disk/by-uuid`. Never use `x-systemd.makefs`, which takes a \
     volume for an empty device and formats it.",
    "With `x-systemd.growfs` in fstab, a volume grows to fill its partition at boot. The type \
     `fuse.ssdfs_rs` mounts it with no kernel module.",
];

const EXAMPLES: &[(&str, &str)] = &[
    (
        "Mount a card, with stronger compression:",
        "mount -t ssdfs_rs -o compress=zstd:9 /dev/mmcblk0p2 /mnt",
    ),
    (
        "A line of fstab, for a volume that grows on its first boot:",
        "/dev/disk/by-label/data /data ssdfs_rs x-systemd.growfs 0 2",
    ),
];

const RELATED: [&str; 5] = [
    "mkfs.ssdfs_rs(8)",
    "fsck.ssdfs_rs(8)",
    "ssdfsctl(8)",
    "mount(8)",
    "fstab(5)",
];

/// Turns a line of Markdown into roff: code is bold, and a link is only its words.
fn inline(markdown: &str) -> Vec<Inline> {
    let (mut plain, mut rest) = (String::new(), markdown);
    while let Some((before, after)) = rest.split_once("](") {
        let (start, words) = before.rsplit_once('[').unwrap_or((before, ""));
        plain.extend([start, words]);
        rest = after.split_once(')').map_or("", |(_, after)| after);
    }
    let plain = (plain + rest).replace("**", "").replace('\n', " ");
    let is_code = [false, true].into_iter().cycle();
    let parts = plain
        .split('`')
        .zip(is_code)
        .filter(|(part, _)| !part.is_empty());
    parts
        .map(|(part, is_code)| if is_code { bold(part) } else { roman(part) })
        .collect()
}

fn add_table(page: &mut Roff, table: &str) {
    // The first two lines are its heading.
    for row in table.lines().skip(2) {
        let mut cells = row.trim_matches('|').splitn(3, '|').map(str::trim);
        let [names, default, meaning] = [(); 3].map(|()| cells.next().unwrap_or_default());
        let default = if default.is_empty() {
            String::new()
        } else {
            format!(" (default: {default})")
        };
        page.control("TP", [])
            .text(inline(&format!("{names}{default}")));
        page.text(inline(&format!("{meaning}.")));
    }
}

fn options() -> &'static str {
    let section = MOUNTING
        .split("\n## ")
        .find_map(|it| it.strip_prefix("Options\n"));
    section.unwrap_or_default().trim()
}

pub fn page() -> Roff {
    let mut page = Roff::new();
    page.control("TH", ["ssdfs_rs", "5", "\"\"", SOURCE]);
    page.control("SH", ["NAME"]);
    page.text([roman("ssdfs_rs - a log-structured file system for flash")]);
    page.control("SH", ["DESCRIPTION"]);
    for paragraph in DESCRIPTION {
        page.control("PP", []).text(inline(paragraph));
    }
    page.control("SH", ["MOUNT OPTIONS"]);
    for block in options().split("\n\n") {
        if block.starts_with('|') {
            add_table(&mut page, block);
        } else {
            page.control("PP", []).text(inline(block));
        }
    }
    examples(&mut page, EXAMPLES);
    see_also(&mut page, RELATED);
    page
}

#[cfg(test)]
mod tests {
    use super::*;
    use ssdfs_core::mount_options::{MountOptions, OptionError};

    #[test]
    fn has_every_option_of_the_engine() {
        let text = page().render();
        for name in MountOptions::names() {
            let is_there = ["\\fR", "="]
                .iter()
                .any(|end| text.contains(&format!("\\fB{name}{end}")));
            assert!(
                is_there,
                "add {name} to the options in Documentation/mounting.md"
            );
        }
    }

    #[test]
    fn has_no_option_that_the_engine_lacks() {
        let rows = options()
            .lines()
            .filter_map(|line| line.strip_prefix("| `"));
        let cells = rows.filter_map(|row| row.split('|').next());
        let words = Vec::from_iter(cells.flat_map(|cell| cell.split('`').step_by(2)));
        assert!(words.contains(&"nodiscard"), "{words:?}");
        for word in words.into_iter().filter(|word| !word.trim().is_empty()) {
            let name = word.split('=').next().unwrap();
            let parsed = MountOptions::default().parse(name, None);
            assert_ne!(parsed, Err(OptionError::Unknown), "{name}");
        }
    }

    #[test]
    fn a_link_is_only_its_words() {
        let parts = inline("a [`b` c](d.md#e) f");
        assert_eq!(parts, [roman("a "), bold("b"), roman(" c f")]);
    }
}
