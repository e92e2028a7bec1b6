# SPDX-License-Identifier: GPL-2.0
# vm: --kernel debug --disk 32M
"""Quotas and the reserve for root, against a user who writes without end."""

import contextlib
import errno
import json
import mmap
import os
import signal
import subprocess
import sys

from volume import KERNEL_PAGE, MIB, PAGE, VolumeTest, cut_power, fill, noise, run

USER = 1234
STORE_THROUGH_MAP = f"""
import mmap, os
os.setuid({USER})
mapped = mmap.mmap(0, 0)
mapped[:] = bytes(len(mapped))
"""


@contextlib.contextmanager
def as_user():
    os.setegid(USER)
    os.seteuid(USER)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)


class QuotaTest(VolumeTest):
    def setUp(self):
        super().setUp()
        self.root.chmod(0o777)

    def quota(self, action, *arguments):
        return run("ssdfsctl", "quota", action, self.root, *map(str, arguments))

    def used(self, kind, number=USER, target=None):
        """Bytes and inodes."""
        shown = json.loads(run("ssdfsctl", "quota", "show", target or self.root, "--json"))
        found = [it for it in shown[kind]["accounts"] if it["id"] == number]
        return next(((it["bytes"]["used"], it["inodes"]["used"]) for it in found), (0, 0))

    def run_away(self, path):
        """Appends until a quota refuses, and returns the size."""
        with as_user(), path.open("ab", buffering=0) as log, self.fails_with(errno.EDQUOT):
            while True:
                log.write(b"a line\n" * 1000)
        return path.stat().st_size


class Quotas(QuotaTest):
    mkfs_arguments = ("-O", "quota")
    mount_options = "usrquota,grpquota,prjquota"

    def test_a_log_stops_at_its_limit_and_the_count_survives_a_cut(self):
        for kind in ("user", "group"):
            self.quota("set", f"--{kind}", USER, "--space", "1M")
            size = self.run_away(self.root / "log")
            self.assertGreater(size, MIB - 7000 - KERNEL_PAGE)
            self.assertLessEqual(size, MIB)
            with as_user(), (self.root / "log").open("r+b", buffering=0) as log:
                log.write(noise(0, size))
                os.fsync(log.fileno())
            cut_power(self.root)
            self.volume.unmount()
            expected = (-(-size // PAGE) * PAGE, 1)
            self.assertEqual(self.used(kind, target=self.volume.device), expected)
            self.volume.mount(self.mount_options)
            self.assertEqual(self.used(kind), expected)
            (self.root / "log").unlink()
            self.assertEqual(self.used(kind), (0, 0))
            self.quota("set", f"--{kind}", USER, "--space", "0")

    def test_no_way_of_growing_gets_past_it(self):
        self.quota("set", "--user", USER, "--space", "1M", "--inodes", 2)
        (self.root / "large").write_bytes(noise(0, 2 * MIB))
        path = self.root / "file"
        with as_user():
            with path.open("wb") as file:
                file.truncate(4 * MIB)
                with self.fails_with(errno.EDQUOT):
                    os.posix_fallocate(file.fileno(), 0, 2 * MIB)
                with (self.root / "large").open("rb") as large, self.fails_with(errno.EDQUOT):
                    while os.copy_file_range(large.fileno(), file.fileno(), 2 * MIB):
                        pass
            direct = os.open(path, os.O_WRONLY | os.O_DIRECT)
            with mmap.mmap(-1, MIB // 4) as buffer, self.fails_with(errno.EDQUOT):
                for _ in range(8):
                    os.write(direct, buffer)
            os.close(direct)
            (self.root / "second").mkdir()
            with self.fails_with(errno.EDQUOT):
                (self.root / "third").touch()
        with path.open("r+b") as file:
            store = [sys.executable, "-c", STORE_THROUGH_MAP]
            self.assertEqual(subprocess.call(store, stdin=file), -signal.SIGBUS)
        self.assertEqual(self.used("user"), (MIB, 2))

    def test_a_project_is_a_folder_with_a_size(self):
        folder = self.root / "logs"
        (folder / "old").mkdir(parents=True)
        (folder / "old/file").write_bytes(bytes(3 * PAGE))
        folder.chmod(0o777)
        run("ssdfsctl", "quota", "project", folder, "7")
        self.assertEqual(self.used("project", 7), (3 * PAGE, 3))
        self.quota("set", "--project", 7, "--space", "2M")
        self.assertEqual(os.statvfs(folder).f_blocks * PAGE, 2 * MIB)
        self.assertLessEqual(self.run_away(folder / "new"), 2 * MIB - 3 * PAGE)
        (self.root / "outside").touch()
        with self.fails_with(errno.EXDEV):
            (self.root / "outside").rename(folder / "inside")
        self.assertIn("Limits of projects: enforced", self.quota("show"))

    def test_limits_hold_only_with_their_option(self):
        run("mount", "-o", "remount,noquota", self.root)
        self.assertIn("usrquota", self.quota("set", "--user", USER, "--space", "4K"))
        with as_user():
            (self.root / "file").write_bytes(bytes(MIB))
        self.assertEqual(self.used("user"), (MIB, 1))
        run("mount", "-o", "remount,usrquota", self.root)
        self.assertEqual(self.run_away(self.root / "file"), MIB)


class Later(QuotaTest):
    def test_a_used_volume_gains_quotas_while_mounted(self):
        with as_user():
            for number in range(50):
                (self.root / str(number)).write_bytes(bytes(PAGE + 1))
        self.assertIn("tune -O quota", run("ssdfsctl", "quota", "show", self.root, status=1))
        run("mount", "-o", "remount,usrquota", self.root, status=32)
        run("ssdfsctl", "tune", "-O", "quota", self.root)
        self.assertEqual(self.used("user"), (100 * PAGE, 50))

    def test_root_can_write_when_a_user_has_filled_the_volume(self):
        total = self.volume.available()
        run("ssdfsctl", "tune", "-m", "20", self.root)
        self.remount()
        self.assertAlmostEqual(self.volume.available() / total, 0.8, delta=0.02)
        with as_user():
            size = fill(self.root / "user", noise(0, 32 * MIB))
        self.assertAlmostEqual(size / total, 0.8, delta=0.03)
        self.assertGreater(fill(self.root / "root", noise(1, 32 * MIB)) / total, 0.17)
