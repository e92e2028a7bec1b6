// SPDX-License-Identifier: GPL-2.0

//! What the man page has beyond the arguments.

use crate::{CLEAN, CORRECTED, OPERATIONAL_ERROR, UNCORRECTED, USAGE_ERROR};
use ssdfs_common::manual::{Manual, Notes};

pub const MANUAL: Manual = Manual {
    statuses: &[
        (CLEAN, "The volume is clean."),
        (
            CORRECTED,
            "It was repaired, and a second check found it clean.",
        ),
        (
            UNCORRECTED,
            "Problems are left, or a dump lacks the end of its volume.",
        ),
        (
            OPERATIONAL_ERROR,
            "The device cannot be opened, or holds no volume that this version can check.",
        ),
        (USAGE_ERROR, "The command line is wrong."),
    ],
    notes: &[Notes {
        page: "fsck.ssdfs_rs",
        examples: &[
            (
                "Verify all data, change nothing, and count the files:",
                "fsck.ssdfs_rs -f -n -v /dev/mmcblk0p2",
            ),
            (
                "Repair the second partition of a dump:",
                "fsck.ssdfs_rs -f -y --partition 2 card.img",
            ),
        ],
        see_also: &[
            "ssdfsctl-recover(8)",
            "ssdfsctl-scrub(8)",
            "mkfs.ssdfs_rs(8)",
            "fsck(8)",
        ],
    }],
    file_system_page: None,
};
