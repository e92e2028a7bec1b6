// SPDX-License-Identifier: GPL-2.0

//! What the man pages have beyond the commands' arguments.

mod file_system;

use ssdfs_common::manual::{Manual, Notes};

pub const MANUAL: Manual = Manual {
    statuses: &[
        (0, "It was done."),
        (
            1,
            "It failed or was refused, or it met damage. The cause is on standard error.",
        ),
        (2, "The command line is wrong."),
    ],
    notes: NOTES,
    file_system_page: Some(file_system::page),
};

const NOTES: &[Notes] = &[
    Notes {
        page: "ssdfsctl",
        examples: &[
            (
                "Look at a mounted volume, by its mount point or by its device:",
                "ssdfsctl status /data\nssdfsctl status /dev/mmcblk0p2",
            ),
            (
                "Copy one file out of a dump of a whole card:",
                "ssdfsctl extract --partition 2 card.img out /etc/fstab",
            ),
        ],
        see_also: &["mkfs.ssdfs_rs(8)", "fsck.ssdfs_rs(8)"],
    },
    Notes {
        page: "ssdfsctl-mount",
        examples: &[
            (
                "Mount an image as any user, and unmount it:",
                "ssdfsctl mount root.img mnt\nfusermount3 -u mnt",
            ),
            (
                "Look into the second partition of a dump:",
                "ssdfsctl mount -o ro --partition 2 card.img mnt",
            ),
        ],
        see_also: &["mount(8)", "fusermount3(1)"],
    },
    Notes {
        page: "ssdfsctl-status",
        examples: &[
            (
                "Watch a mounted volume:",
                "ssdfsctl status --watch=5 /data",
            ),
            (
                "Read the wear and the faults from a dump:",
                "ssdfsctl status --brief --json --partition 2 card.img",
            ),
        ],
        see_also: &["ssdfsctl-top(8)", "ssdfsctl-du(8)", "ssdfsctl-scrub(8)"],
    },
    Notes {
        page: "ssdfsctl-top",
        examples: &[
            (
                "Find what wears the root:",
                "ssdfsctl top --once /",
            ),
        ],
        see_also: &["ssdfsctl-status(8)", "ssdfsctl-fsync(8)"],
    },
    Notes {
        page: "ssdfsctl-du",
        examples: &[
            (
                "Show what each log takes:",
                "ssdfsctl du --all /var/log",
            ),
            (
                "Compare two folders of an image:",
                "ssdfsctl du --image root.img /usr /var",
            ),
        ],
        see_also: &["ssdfsctl-defrag(8)", "ssdfsctl-status(8)", "du(1)"],
    },
    Notes {
        page: "ssdfsctl-fsync",
        examples: &[
            (
                "Spare the flash the syncs of logs, except those of the audit log:",
                "ssdfsctl fsync /var/log ordered\nssdfsctl fsync /var/log/audit durable",
            ),
        ],
        see_also: &["ssdfsctl-top(8)", "fsync(2)"],
    },
    Notes {
        page: "ssdfsctl-snapshot",
        examples: &[
            (
                "Take a snapshot, and read a file as it was then:",
                "ssdfsctl snapshot create /data monday\nmount -t ssdfs_rs -o ro,snapshot=monday /dev/mmcblk0p2 /mnt",
            ),
        ],
        see_also: &["ssdfsctl-extract(8)"],
    },
    Notes {
        page: "ssdfsctl-snapshot-create",
        examples: &[
            (
                "Keep the root as it is before an upgrade:",
                "ssdfsctl snapshot create / before",
            ),
        ],
        see_also: &["ssdfsctl-snapshot-rollback(8)", "ssdfsctl-snapshot-delete(8)"],
    },
    Notes {
        page: "ssdfsctl-snapshot-list",
        examples: &[
            (
                "See which snapshot holds the most space:",
                "ssdfsctl snapshot list /data",
            ),
        ],
        see_also: &["ssdfsctl-snapshot-delete(8)"],
    },
    Notes {
        page: "ssdfsctl-snapshot-delete",
        examples: &[
            (
                "Give up a snapshot:",
                "ssdfsctl snapshot delete / before",
            ),
        ],
        see_also: &["ssdfsctl-snapshot-list(8)"],
    },
    Notes {
        page: "ssdfsctl-snapshot-rollback",
        examples: &[
            (
                "Undo an upgrade, on a card that is not mounted:",
                "ssdfsctl snapshot rollback /dev/mmcblk0p2 before",
            ),
            (
                "Undo it at the next boot, and keep the data:",
                "ssdfsctl snapshot rollback --at-next-mount --keep /var/lib/sensors / before",
            ),
        ],
        see_also: &["ssdfsctl-snapshot-create(8)"],
    },
    Notes {
        page: "ssdfsctl-snapshot-diff",
        examples: &[
            (
                "See what an upgrade has changed:",
                "ssdfsctl snapshot diff / before",
            ),
        ],
        see_also: &["ssdfsctl-send(8)"],
    },
    Notes {
        page: "ssdfsctl-snapshot-trial",
        examples: &[
            (
                "Undo an upgrade unless one of two boots works:",
                "ssdfsctl snapshot trial --boots 2 --keep /var/lib/sensors / before",
            ),
        ],
        see_also: &["ssdfsctl-snapshot-confirm(8)", "ssdfsctl-snapshot-plan(8)"],
    },
    Notes {
        page: "ssdfsctl-snapshot-confirm",
        examples: &[
            (
                "Keep the upgrade:",
                "ssdfsctl snapshot confirm /",
            ),
        ],
        see_also: &["ssdfsctl-snapshot-trial(8)"],
    },
    Notes {
        page: "ssdfsctl-snapshot-clone",
        examples: &[
            (
                "Upgrade a copy of the running system:",
                "ssdfsctl snapshot create / base\nssdfsctl snapshot clone base /next\nsystemd-nspawn -D /next apt upgrade",
            ),
        ],
        see_also: &["ssdfsctl-snapshot-switch(8)"],
    },
    Notes {
        page: "ssdfsctl-snapshot-switch",
        examples: &[
            (
                "Boot into that copy, on trial:",
                "ssdfsctl snapshot switch --boots 2 --keep /home / /next old",
            ),
        ],
        see_also: &["ssdfsctl-snapshot-clone(8)", "ssdfsctl-snapshot-confirm(8)"],
    },
    Notes {
        page: "ssdfsctl-snapshot-plan",
        examples: &[
            (
                "See what the next boot will do:",
                "ssdfsctl snapshot plan /",
            ),
        ],
        see_also: &["ssdfsctl-snapshot-cancel(8)"],
    },
    Notes {
        page: "ssdfsctl-snapshot-cancel",
        examples: &[
            (
                "Call a rollback off:",
                "ssdfsctl snapshot cancel /",
            ),
        ],
        see_also: &["ssdfsctl-snapshot-plan(8)"],
    },
    Notes {
        page: "ssdfsctl-snapshot-boot",
        examples: &[
            (
                "In an initramfs of your own, before the root is mounted:",
                "ssdfsctl snapshot boot /dev/mmcblk0p2",
            ),
        ],
        see_also: &["ssdfsctl-snapshot-trial(8)"],
    },
    Notes {
        page: "ssdfsctl-send",
        examples: &[
            (
                "Back up a day's changes:",
                "ssdfsctl send --since monday /data tuesday",
            ),
        ],
        see_also: &["ssdfsctl-receive(8)", "ssdfsctl-snapshot-diff(8)"],
    },
    Notes {
        page: "ssdfsctl-receive",
        examples: &[
            (
                "Add the stream on standard input to an image:",
                "ssdfsctl receive backup.img",
            ),
        ],
        see_also: &["ssdfsctl-send(8)", "ssdfsctl-snapshot-rollback(8)"],
    },
    Notes {
        page: "ssdfsctl-quota",
        examples: &[
            (
                "Turn quotas on, and enforce those of users:",
                "ssdfsctl tune -O quota /data\nmount -o remount,usrquota /data",
            ),
        ],
        see_also: &["ssdfsctl-tune(8)", "quotactl(2)"],
    },
    Notes {
        page: "ssdfsctl-quota-show",
        examples: &[
            (
                "See who uses what:",
                "ssdfsctl quota show /data",
            ),
        ],
        see_also: &["ssdfsctl-quota-set(8)", "ssdfsctl-du(8)"],
    },
    Notes {
        page: "ssdfsctl-quota-set",
        examples: &[
            (
                "Hold a user to 200 MiB:",
                "ssdfsctl quota set /data --user www-data --space 200M",
            ),
        ],
        see_also: &["ssdfsctl-quota-grace(8)"],
    },
    Notes {
        page: "ssdfsctl-quota-grace",
        examples: &[
            (
                "Let users pass their soft limits for a day:",
                "ssdfsctl quota grace /data user 1day",
            ),
        ],
        see_also: &["ssdfsctl-quota-set(8)"],
    },
    Notes {
        page: "ssdfsctl-quota-project",
        examples: &[
            (
                "Give a folder a size:",
                "ssdfsctl quota project /data/log 1\nssdfsctl quota set /data --project 1 --space 50M",
            ),
        ],
        see_also: &["ssdfsctl-quota-set(8)"],
    },
    Notes {
        page: "ssdfsctl-resize",
        examples: &[
            (
                "Fill a partition that has been enlarged:",
                "ssdfsctl resize /data max",
            ),
            (
                "Make an image as small as it can be, and then leave it some room:",
                "ssdfsctl resize root.img min\nssdfsctl resize root.img +64M",
            ),
        ],
        see_also: &["mkfs.ssdfs_rs(8)", "systemd-growfs(8)", "sfdisk(8)"],
    },
    Notes {
        page: "ssdfsctl-scrub",
        examples: &[
            (
                "Verify a volume while it is in use:",
                "ssdfsctl scrub /data",
            ),
        ],
        see_also: &["fsck.ssdfs_rs(8)", "ssdfsctl-status(8)"],
    },
    Notes {
        page: "ssdfsctl-defrag",
        examples: &[
            (
                "See what a higher level would gain, and then use it:",
                "ssdfsctl defrag --dry-run --level 15 /data/archive\nssdfsctl defrag --level 15 /data/archive",
            ),
        ],
        see_also: &["ssdfsctl-du(8)"],
    },
    Notes {
        page: "ssdfsctl-tune",
        examples: &[
            (
                "Rename a volume, and its link in /dev/disk/by-label:",
                "ssdfsctl tune /dev/mmcblk0p2 --label data",
            ),
            (
                "Give a copy of an image its own UUID:",
                "ssdfsctl tune copy.img --uuid random",
            ),
        ],
        see_also: &["ssdfsctl-identify(8)", "mkfs.ssdfs_rs(8)"],
    },
    Notes {
        page: "ssdfsctl-identify",
        examples: &[
            (
                "Print a volume's label and UUID:",
                "ssdfsctl identify /dev/mmcblk0p2",
            ),
        ],
        see_also: &["ssdfsctl-tune(8)", "blkid(8)", "udev(7)"],
    },
    Notes {
        page: "ssdfsctl-extract",
        examples: &[
            (
                "Copy all files:",
                "ssdfsctl extract root.img out",
            ),
            (
                "Copy a folder and a file as a snapshot has them:",
                "ssdfsctl extract --snapshot before root.img out /var/log /etc/fstab",
            ),
        ],
        see_also: &["ssdfsctl-recover(8)", "ssdfsctl-mount(8)", "mkfs.ssdfs_rs(8)"],
    },
    Notes {
        page: "ssdfsctl-recover",
        examples: &[
            (
                "Dump a failing card, list its partitions, and copy what is left of the second:",
                "ddrescue /dev/mmcblk0 card.img card.map\nssdfsctl identify card.img\nssdfsctl recover --partition 2 card.img out",
            ),
        ],
        see_also: &["ssdfsctl-extract(8)", "fsck.ssdfs_rs(8)"],
    },
    Notes {
        page: "ssdfsctl-dump",
        examples: &[
            (
                "Show the superblock:",
                "ssdfsctl dump root.img",
            ),
        ],
        see_also: &["fsck.ssdfs_rs(8)", "ssdfsctl-status(8)"],
    },
    Notes {
        page: "ssdfsctl-dump-superblock",
        examples: &[
            (
                "Show that of the volume that starts 4 MiB into a dump:",
                "ssdfsctl dump card.img superblock --offset 4M",
            ),
        ],
        see_also: &["ssdfsctl-identify(8)"],
    },
    Notes {
        page: "ssdfsctl-dump-pebs",
        examples: &[
            (
                "List the erase blocks for a script:",
                "ssdfsctl dump root.img pebs --json",
            ),
        ],
        see_also: &["ssdfsctl-dump-logs(8)"],
    },
    Notes {
        page: "ssdfsctl-dump-logs",
        examples: &[
            (
                "Show the records in erase block 12:",
                "ssdfsctl dump root.img logs 12",
            ),
        ],
        see_also: &["ssdfsctl-dump-pebs(8)"],
    },
    Notes {
        page: "ssdfsctl-dump-ties",
        examples: &[
            (
                "Show what deltas copy from:",
                "ssdfsctl dump root.img ties",
            ),
        ],
        see_also: &["ssdfsctl-dump-inodes(8)"],
    },
    Notes {
        page: "ssdfsctl-dump-inodes",
        examples: &[
            (
                "List the top folder:",
                "ssdfsctl dump root.img inodes 2",
            ),
        ],
        see_also: &["ssdfsctl-extract(8)"],
    },
    Notes {
        page: "ssdfsctl-probe",
        examples: &[
            (
                "Time the reads of a card:",
                "ssdfsctl probe /dev/mmcblk0",
            ),
        ],
        see_also: &["mkfs.ssdfs_rs(8)"],
    },
];

#[cfg(test)]
mod tests {
    use super::NOTES;
    use crate::Command;
    use clap::Parser;

    #[test]
    fn each_example_is_a_valid_command_line() {
        let examples = NOTES.iter().flat_map(|notes| notes.examples);
        let lines = examples.flat_map(|(_, lines)| lines.lines());
        for line in lines.filter(|line| line.starts_with("ssdfsctl ")) {
            assert!(Command::try_parse_from(line.split(' ')).is_ok(), "{line}");
        }
    }
}
