# SPDX-License-Identifier: GPL-2.0
# vm: --kernel debug --disk 64M --disk 64M
"""The manual's commands for updates and backups, on mounted volumes."""

import json
import os
import subprocess

from keys import Key
from manifest import describe
from oracles import write_synced
from volume import MIB, Volume, VolumeTest, cut_power, fill, kernel_log, noise, run

SYSTEM = noise("system", 3 * MIB)


class Device(VolumeTest):
    mkfs_arguments = ("-O", "encrypt")

    def setUp(self):
        super().setUp()
        for folder in ("usr", "var/sensors"):
            (self.root / folder).mkdir(parents=True)
        write_synced(self.root / "usr/program", SYSTEM)
        self.log = self.root / "var/sensors/log"
        write_synced(self.log, b"old")
        self.snapshot("create", self.root, "good")

    def snapshot(self, *arguments, status=0):
        return run("ssdfsctl", "snapshot", *arguments, status=status)

    def plan(self):
        return json.loads(self.snapshot("plan", self.root, "--json"))


class Updates(Device):
    def test_a_full_volume_returns_at_the_next_mount_and_keeps_its_data(self):
        key = Key(self.root).add()
        write_synced(key.protect(self.log.with_name("private")) / "file", b"secret" * 9000)
        write_synced(self.log, noise(1, 20 * MIB))
        before = describe(self.log)
        fill(self.root / "usr/program", noise(2, 64 * MIB))
        self.assertIn("--at-next-mount", self.snapshot("rollback", self.root, "good", status=1))
        self.snapshot("rollback", "--at-next-mount", "--keep", self.log.parent, self.root, "good")
        self.assertIn("planned", self.snapshot("delete", self.root, "good", status=1))
        for options in ("remount,ro", "remount,rw"):
            run("mount", "-o", options, self.root)
        self.assertEqual(self.plan()["keep"], ["/var/sensors"])
        cut_power(self.root)
        written = self.volume.bytes_written()
        self.volume.remount("noatime")
        self.assertLess(self.volume.bytes_written() - written, 5 * MIB)
        self.assertIn("rolled back to good", kernel_log())
        self.assert_holds(self.root / "usr/program", SYSTEM)
        self.assertEqual(describe(self.log).split()[:8], before.split()[:8])
        self.assert_holds(self.log, noise(1, 20 * MIB))
        key.add()
        self.assert_holds(self.log.with_name("private") / "file", b"secret" * 9000)
        self.assertIsNone(self.plan())

    def test_a_trial_ends_by_being_confirmed_or_by_a_rollback(self):
        for is_confirmed in (True, False):
            self.snapshot("trial", "--boots", "2", self.root, "good")
            self.assertIn("Nothing", self.snapshot("confirm", "--if-booted", self.root))
            self.log.write_text("new")
            self.volume.unmount()
            self.assertIn("1 of 2", self.snapshot("boot", self.volume.device))
            self.volume.mount()
            self.remount()
            self.assertEqual(self.plan()["boots_used"], 2)
            if is_confirmed:
                self.snapshot("confirm", "--if-booted", self.root)
            self.remount()
            self.assertEqual(self.log.read_text(), "new" if is_confirmed else "old")

    def test_a_clone_is_updated_switched_to_and_left_again(self):
        empty, clone = self.volume.available(), self.root / "next"
        self.snapshot("clone", "good", clone)
        self.assertLess(empty - self.volume.available(), len(SYSTEM) // 8)
        (clone / "usr/added").touch()
        self.log.write_text("newer")
        self.snapshot("switch", "--boots", "1", "--keep", "/var/sensors", self.root, clone, "old")
        self.remount()
        self.assertEqual(sorted(os.listdir(self.root)), ["usr", "var"])
        self.assertEqual(sorted(os.listdir(self.root / "usr")), ["added", "program"])
        self.assert_holds(self.root / "usr/program", SYSTEM)
        self.assertEqual(self.log.read_text(), "newer")
        self.log.write_text("newest")
        self.remount()
        self.assertEqual(os.listdir(self.root / "usr"), ["program"])
        self.assertEqual(self.log.read_text(), "newest")

    def test_cp_restores_a_file_without_a_copy(self):
        old, path = Volume(self.volume.device, "/tmp/old"), self.root / "usr/program"
        write_synced(path, b"broken")
        # What was truncated in this mount would be found as a source of deltas.
        self.remount()
        old.mount("ro,snapshot=good")
        self.addCleanup(old.unmount)
        written = self.volume.bytes_written()
        run("cp", old.root / "usr/program", path)
        os.sync()
        self.assertLess(self.volume.bytes_written() - written, len(SYSTEM) // 8)
        expected = bytearray(SYSTEM)
        with (old.root / "usr/program").open("rb") as source, path.open("r+b") as target:
            for start, to, length in ((8192, 0, 10_000), (5, 4096, 9000), (0, 4 * MIB, 4096)):
                expected[len(expected) :] = bytes(max(to - len(expected), 0))
                done = os.copy_file_range(source.fileno(), target.fileno(), length, start, to)
                self.assertGreater(done, 0)
                expected[to : to + done] = SYSTEM[start : start + done]
        self.assert_holds(path, expected)
        self.remount()
        self.assert_holds(path, expected)


class Backups(Device):
    def test_streams_from_a_mount_restore_it_on_another_volume(self):
        backup, key = Volume("/dev/disk1", "/tmp/backup"), Key(self.root).add()
        backup.mkfs()
        write_synced(key.protect(self.root / "private") / "file", SYSTEM[:99_999] + b"a" * 99_999)
        with (self.root / "usr/program").open("r+b") as program:
            program.write(b"patched")
        os.link(self.log, self.root / "usr/link")
        os.setxattr(self.log, "user.note", b"value")
        self.snapshot("create", self.root, "later")
        listed = self.snapshot("diff", self.root, "good", "later").splitlines()
        self.assertLessEqual({"M /usr/program", "+ /usr/link", "M /var/sensors/log"}, set(listed))
        self.assertNotIn("M /var", listed)

        full = subprocess.check_output(["ssdfsctl", "send", self.root, "good"])
        change = subprocess.check_output(["ssdfsctl", "send", "--since=good", self.root, "later"])
        self.assertLess(len(change), 120_000)
        receive = ["ssdfsctl", "receive", backup.device]
        refused = subprocess.run(receive, input=change, capture_output=True, check=False)
        self.assertIn(b'"good", is missing', refused.stderr)
        subprocess.run(receive, input=full + change, check=True)
        backup.fsck()
        self.snapshot("rollback", backup.device, "later")
        self.volume.remount("ro,snapshot=later")
        backup.mount("ro")
        self.addCleanup(backup.unmount)
        trees = []
        for root in (self.root, backup.root):
            Key(root).add()
            trees.append({it.relative_to(root): describe(it) for it in root.rglob("*")})
        self.assertEqual(*trees)
