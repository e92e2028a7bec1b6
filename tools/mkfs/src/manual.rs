// SPDX-License-Identifier: GPL-2.0

//! What the man page has beyond the arguments.

use ssdfs_common::manual::{Manual, Notes};

pub const MANUAL: Manual = Manual {
    statuses: &[
        (0, "The volume was made, or with -n would be."),
        (
            1,
            "It was refused, and nothing has changed; or it failed, and no volume is left.",
        ),
        (2, "The command line is wrong."),
    ],
    notes: &[Notes {
        page: "mkfs.ssdfs_rs",
        examples: &[
            (
                "Format a partition:",
                "mkfs.ssdfs_rs -L data /dev/mmcblk0p2",
            ),
            (
                "See what a card would get:",
                "mkfs.ssdfs_rs -n -f /dev/mmcblk0p2",
            ),
            (
                "Make the smallest image of a tree, for a card of 32 GiB:",
                "mkfs.ssdfs_rs -d rootfs --grow-to 32G --page-size 16K root.img",
            ),
            (
                "Fill an image from an archive:",
                "xz -dc rootfs.tar.xz | mkfs.ssdfs_rs -d - root.img 2G",
            ),
        ],
        see_also: &[
            "fsck.ssdfs_rs(8)",
            "ssdfsctl-resize(8)",
            "ssdfsctl-tune(8)",
            "ssdfsctl-extract(8)",
            "mkfs(8)",
        ],
    }],
    file_system_page: None,
};
