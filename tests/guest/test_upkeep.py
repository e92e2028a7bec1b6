# SPDX-License-Identifier: GPL-2.0
# vm: --disk 128M --mem 512M
"""The commands of ssdfsctl that work on a mounted volume."""

import errno
import fcntl
import json
import os
import re
import struct
import subprocess
from pathlib import Path

from volume import MIB, PAGE, Volume, VolumeTest, noise, run

NOBODY = ("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups")
LIST_PEBS, RESIZE, SCRUB = 0xC010D504, 0x4010D506, 0xC028D507
CHECK_PARITY, HEAL, ENABLE_PARITY = 0xC018D509, 0xC010D50A, 0x4008D50B
SCRUB_VIEW, ENABLE_DELTAS = 0xC020D50C, 0x4008D512


class Upkeep(VolumeTest):
    def report(self, *command, status=0):
        output = run("ssdfsctl", *command, self.root, "--json", status=status)
        return json.loads(output.splitlines()[0])

    def test_snapshot_is_mounted_rolled_back_to_and_deleted(self):
        file, view = self.root / "file", Volume(root="/view")
        file.write_bytes(noise("old", MIB))
        run("ssdfsctl", "snapshot", "create", self.root, "old")
        file.write_bytes(b"new")
        run("ssdfsctl", "snapshot", "create", self.root, "new")
        listed = self.report("snapshot", "list")
        self.assertEqual([it["name"] for it in listed], ["old", "new"])
        self.assertGreaterEqual(listed[0]["held_bytes"], MIB)

        view.mount("ro,snapshot=old")
        self.assert_holds(view.root / "file", noise("old", MIB))
        self.assertIn("snapshots: 2", run("ssdfsctl", "status", view.root))
        for advice, *command in [
            ("unmount it first", "delete", self.root, "old"),
            ("unmount it first", "rollback", self.device, "old"),
            ("read-only", "create", view.root, "other"),
        ]:
            self.assertIn(advice, run("ssdfsctl", "snapshot", *command, status=1))
        view.unmount()

        self.volume.unmount()
        run("ssdfsctl", "snapshot", "rollback", self.device, "old")
        self.volume.mount()
        run("ssdfsctl", "snapshot", "delete", self.root, "old")
        self.assert_holds(file, noise("old", MIB))
        self.assertEqual([it["name"] for it in self.report("snapshot", "list")], ["new"])

    def test_resize_keeps_the_files(self):
        file, contents = self.root / "file", noise("resize", 28 * MIB)
        file.write_bytes(contents)
        whole = os.statvfs(self.root).f_blocks
        self.assertIn("do not fit", run("ssdfsctl", "resize", self.root, "32M", status=1))
        self.assertIn("enlarge it", run("ssdfsctl", "resize", self.root, "1g", status=1))
        run("ssdfsctl", "resize", self.root, "44M")
        self.volume.unmount()
        run("blkdiscard", "--force", "--zeroout", "--offset", "44M", self.device)
        self.volume.mount()
        self.assertLess(os.statvfs(self.root).f_blocks, 44 * MIB // PAGE)
        self.assert_holds(file, contents)
        self.assertIn("128 MiB", run("ssdfsctl", "resize", self.root))
        self.assertEqual(os.statvfs(self.root).f_blocks, whole)

    def test_status_and_tune(self):
        (self.root / "text").write_bytes(b"compressible " * 80000)
        run("ssdfsctl", "tune", self.root, "--label", "a\x1b[2J")
        self.remount()
        status = self.report("status")
        self.assertEqual(status["counters"]["user_bytes"], 13 * 80000)
        self.assertGreater(status["compression_ratio"], 10)
        self.assertEqual(len(status["pebs"]) * status["peb_bytes"], 128 * MIB)
        self.assertEqual(set(status["health"]["faults"].values()), {0})
        screen = run(*NOBODY, "ssdfsctl", "status", self.root)
        self.assertIn(r"a\u{1b}[2J", screen)
        self.assertLessEqual(len(screen.splitlines()), 24)
        command = ["ssdfsctl", "status", "--watch=1", "--json", self.root]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as watch:
            reports = [json.loads(watch.stdout.readline()) for _ in range(2)]
            watch.terminate()
        self.assertEqual(reports[1]["device"], self.volume.device.resolve().name)

    def test_scrub_names_a_damaged_file_that_is_still_cached(self):
        self.expect_clean = False
        # Its path is longer than any that Linux takes.
        parts = ["deep" * 60] * 20
        os.chdir(self.root)
        for part in parts:
            os.mkdir(part)
            os.chdir(part)
        Path("hidden").write_bytes(noise("hidden", MIB))
        os.chdir("/")
        for name in ("sound", "victim"):
            (self.root / name).write_bytes(noise(name, MIB))
        self.assertGreaterEqual(self.report("scrub")["checked_bytes"], 2 * MIB)
        self.volume.unmount()
        with self.volume.device.open("r+b") as device:
            start = device.read(16 * MIB)
            self.volume.mount()
            (self.root / "victim").read_bytes()
            for name in ("hidden", "victim"):
                device.seek(start.index(noise(name, MIB)[100 * PAGE :][:32]))
                device.write(b"damage")
            device.flush()
            os.fsync(device.fileno())
        report = self.report("scrub", status=1)
        files = [str(self.root.joinpath(*parts, "hidden")), f"{self.root}/victim"]
        self.assertEqual((report["files"], report["other_blocks"]), (files, 0))

        advice = re.search(r"run (fsck.*)", run("ssdfsctl", "scrub", self.root, status=1))
        self.volume.unmount()
        run(*advice[1].split(), self.device, status=1)
        self.volume.fsck()

    def test_scrub_names_the_snapshots_that_are_touched(self):
        self.expect_clean = False
        file, view = self.root / "file", Volume(root="/view")
        run("ssdfsctl", "snapshot", "create", self.root, "empty")
        file.write_bytes(noise("old", MIB))
        run("ssdfsctl", "snapshot", "create", self.root, "old")
        with file.open("r+b") as stream:
            stream.write(noise("new", MIB))
        run("ssdfsctl", "snapshot", "create", self.root, "new")
        self.volume.unmount()
        with self.volume.device.open("r+b") as device:
            start = device.read(16 * MIB)
            # Parity, if there is any, cannot make up for two flash pages.
            for block in (100, 104):
                device.seek(start.index(noise("old", MIB)[block * PAGE :][:32]))
                device.write(b"damage")
        for is_repaired in (False, True):
            self.volume.mount()
            report = self.report("scrub", status=1)
            self.assertEqual((report["files"], report["snapshots"]), ([], ["old"]))
            view.mount("ro,snapshot=old")
            self.assertIn("damaged: /view/file", run("ssdfsctl", "scrub", view.root, status=1))
            view.unmount()
            self.volume.unmount()
            run("fsck.ssdfs_rs", "-f", "-y", self.device, status=0 if is_repaired else 1)
        self.volume.mount()
        run("ssdfsctl", "snapshot", "delete", self.root, "old")
        self.assertEqual(self.report("scrub")["snapshots"], [])

    def test_bad_requests_are_refused(self):
        for command in (
            ("snapshot", "create", self.root, "name"),
            ("resize", self.root, "64M"),
            ("scrub", self.root),
            ("tune", self.root, "--label", "name"),
        ):
            self.assertIn("try as root", run(*NOBODY, "ssdfsctl", *command, status=1))
        directory = os.open(self.root, os.O_RDONLY)
        self.addCleanup(os.close, directory)
        for number, request, argument in (
            (errno.EINVAL, RESIZE, struct.pack("QQ", 64 * MIB, 1)),
            (errno.EINVAL, RESIZE, struct.pack("QQ", 2**64 - 1, 0)),
            (errno.EINVAL, SCRUB, struct.pack("5Q", 0, 1, 0, 0, 0)),
            (errno.ENOENT, SCRUB, struct.pack("5Q", 2**64 - 1, 0, 0, 0, 0)),
            (errno.EINVAL, CHECK_PARITY, struct.pack("IIQII", 0, 1, 0, 0, 0)),
            (errno.EINVAL, CHECK_PARITY, struct.pack("IIQII", 0, 0, 0, 0, 1)),
            (errno.ENOENT, CHECK_PARITY, struct.pack("IIQII", 2**32 - 1, 0, 0, 0, 0)),
            (errno.EINVAL, HEAL, struct.pack("QII", 1, 0, 0)),
            (errno.EINVAL, ENABLE_PARITY, struct.pack("Q", 1)),
            (errno.EINVAL, ENABLE_DELTAS, struct.pack("Q", 1)),
            (errno.EINVAL, SCRUB_VIEW, struct.pack("QII2Q", 0, 0, 1, 0, 0)),
            (errno.EINVAL, SCRUB_VIEW, struct.pack("QII2Q", 2**64 - 1, 0, 0, 1, 0)),
            (errno.ENOENT, SCRUB_VIEW, struct.pack("QII2Q", 0, 99, 0, 1, 0)),
            (errno.EFAULT, LIST_PEBS, struct.pack("QII", 2**64 - 1, 2**32 - 1, 0)),
        ):
            with self.fails_with(number):
                fcntl.ioctl(directory, request, argument)

    def test_parity_is_for_root_and_a_read_only_mount_only_checks_it(self):
        self.volume.remount("ro")
        directory = os.open(self.root, os.O_RDONLY)
        self.addCleanup(os.close, directory)
        fcntl.ioctl(directory, CHECK_PARITY, bytes(24))
        for request in (HEAL, ENABLE_PARITY, ENABLE_DELTAS):
            with self.fails_with(errno.EROFS):
                fcntl.ioctl(directory, request, bytes(24))
        os.seteuid(65534)
        self.addCleanup(os.seteuid, 0)
        for request in (CHECK_PARITY, HEAL, ENABLE_PARITY, ENABLE_DELTAS):
            with self.fails_with(errno.EPERM):
                fcntl.ioctl(directory, request, bytes(24))
