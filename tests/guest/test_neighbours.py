# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 320M --mem 512M
"""Other file systems and their tools, before and after a volume on the same device."""

import re
import subprocess
from pathlib import Path

from volume import Test, Volume, run

MOUNT_FAILED, CANNOT_CHECK = 32, 8
MANUAL = Path("/src/Documentation/install.md")


class Neighbours(Test):
    def setUp(self):
        self.volume = Volume()
        self.device = self.volume.device
        run("blkdiscard", "--force", self.device)
        self.addCleanup(lambda: self.volume.is_mounted() and self.volume.unmount())

    def partition(self, script):
        command = ["sfdisk", "--quiet", "--wipe=never", self.device]
        subprocess.run(command, input=script.encode(), check=True)

    def assert_refused(self, reason):
        written = self.volume.bytes_written(), self.volume.bytes_discarded()
        for status, *command in (
            (MOUNT_FAILED, "mount", "-t", "ssdfs_rs", self.device, self.volume.root),
            (CANNOT_CHECK, "fsck.ssdfs_rs", "-p", self.device),
            (CANNOT_CHECK, "fsck.ssdfs_rs", "-f", "-y", self.device),
        ):
            output = run(*command, status=status)
            if reason:
                self.assertIn(reason, output)
        run("ssdfsctl", "identify", self.device, status=1)
        self.assertEqual((self.volume.bytes_written(), self.volume.bytes_discarded()), written)

    def test_a_replaced_volume_is_refused(self):
        for reason, *command in (
            ("xfs", "mkfs.xfs", "-f", "-K"),
            ("ext4", "mkfs.ext4", "-F", "-E", "nodiscard"),
            ("nilfs2", "mkfs.nilfs2", "-f", "-K"),
            ("swap", "mkswap", "-f"),
            ("LVM", "pvcreate", "-f", "-y"),
        ):
            with self.subTest(reason):
                self.volume.mkfs("-e", "6M")
                run(*command, self.device)
                self.assert_refused(reason)

    def test_a_partition_table_replaces_a_volume(self):
        for label in ("dos", "gpt"):
            self.volume.mkfs()
            self.partition(f"label: {label}\nstart=64M\n")
            self.assert_refused(f"{label.upper()} partition table")

    def test_a_disk_is_not_the_volume_in_its_partition(self):
        for label in ("dos", "gpt"):
            self.partition(f"label: {label}\nstart=4M\n")
            (name,) = Path("/sys/block", self.device.resolve().name).glob("*/partition")
            inner = Volume(f"/dev/{name.parent.name}")
            inner.mkfs("-e", "4M")
            self.assert_refused(None)
            inner.fsck()

    def test_no_other_checker_revives_what_was_there(self):
        for make, check, verdict in (
            (["mkfs.ext4", "-F"], ["e2fsck", "-y"], CANNOT_CHECK),
            (["mkfs.ext4", "-F", "-b", "4096"], ["e2fsck", "-y"], CANNOT_CHECK),
            (["mkfs.xfs", "-f"], ["xfs_repair"], 1),
        ):
            with self.subTest(make):
                run(*make, self.device)
                self.volume.mkfs("-K")
                run(*check, self.device, status=verdict)
                self.volume.fsck()

    def test_the_manuals_fstab_line_runs_our_checker(self):
        (line,) = (it for it in MANUAL.read_text().splitlines() if "  /data  ssdfs_rs" in it)
        fstab, link = Path("/etc/fstab"), Path("/dev/disk/by-label/data")
        fstab.write_text(f"{line}\n")
        self.addCleanup(fstab.write_text, "")
        self.volume.mkfs("-L", "data")
        # As the udev rule does.
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(self.device.resolve())
        self.addCleanup(link.unlink)
        # The last is how systemd-fsck calls it.
        for arguments in (["-A"], ["/data"], [self.device], ["-T", "-l", "-M", link]):
            output = run("fsck", "-V", "-a", *arguments)
            self.assertRegex(output, r"\] fsck\.ssdfs_rs -a ")
            self.assertIn("needs no check", output)

    def test_the_udev_rule_knows_how_a_suspended_device_is_marked(self):
        theirs = Path("/usr/lib/udev/rules.d/55-dm.rules").read_text()
        mark = re.search(r'(ENV\{[^}]*\})="\$attr\{dm/suspended\}"', theirs)[1]
        self.assertIn(f'\n{mark}=="1", GOTO=', Path("/src/packaging/udev.rules").read_text())
