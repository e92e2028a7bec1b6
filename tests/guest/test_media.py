# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 32M
"""Reads that fail for a while, sectors that are lost, and zones that turn read-only."""

import os
import random
import threading
from pathlib import Path

from mapper import SECTOR, MappedTest
from volume import MIB, NO_DELTAS, PAGE, Test, Volume, fill, kernel_log, noise, run

CHUNK = noise("chunk", MIB)


class AgedVolume(MappedTest):
    mkfs_arguments = NO_DELTAS
    mount_options = "nodiffs"

    def setUp(self) -> None:
        super().setUp()
        self.path, self.dice = self.root / "file", random.Random(1)
        self.expected = bytearray(CHUNK * (self.volume.available() * 8 // 10 // MIB))
        self.path.write_bytes(self.expected)
        self.churn(3000)
        kernel_log()

    def churn(self, count: int) -> None:
        with self.path.open("r+b", buffering=0) as file:
            for turn in range(count):
                start = self.dice.randrange(len(self.expected) // PAGE) * PAGE
                self.expected[start : start + PAGE] = block = self.dice.randbytes(PAGE)
                os.pwrite(file.fileno(), block, start)
                if turn % 32 == 31:
                    os.fsync(file.fileno())
            os.fsync(file.fileno())

    def test_sysfs_lists_the_migration_pairs(self) -> None:
        # With no budget, the thread finishes no pair that the writes leave.
        self.volume.remount("nodiffs,gc_budget=0")
        for _ in range(2000):
            self.churn(4)
            count = self.volume.counter("pebs_migrating")
            listed = self.volume.sysfs("migration_pairs")
            # The thread may erase a source between the two looks.
            if count and count == self.volume.counter("pebs_migrating"):
                break
        self.assertGreater(count, 0)
        self.assertRegex(listed, r"\A(\d+ \d+\n)+\Z")
        pairs = [tuple(map(int, line.split())) for line in listed.splitlines()]
        self.assertEqual(len(pairs), count)
        self.assertEqual(pairs, sorted(pairs))
        for source, destination in pairs:
            self.assertNotEqual(source, destination)
            self.assertLess(max(source, destination), self.volume.counter("pebs"))

    def test_two_seconds_without_reads_are_logged_and_do_no_harm(self) -> None:
        self.mapper.become(f"flakey {self.mapper.disk} 0 0 3600 1 error_reads")
        healer = threading.Timer(2, self.mapper.heal)
        healer.start()
        try:
            self.churn(4000)
        finally:
            healer.join()
        self.assertIn("fails all reads", kernel_log())
        self.remount()
        self.assert_holds(self.path, self.expected)

    def test_lost_headers_strand_no_erase_block(self) -> None:
        self.volume.unmount()
        rows = run("ssdfsctl", "dump", self.volume.device, "pebs").splitlines()
        full = [int(row.split()[1][4:]) for row in rows if "head=hot pages=32" in row][:20]
        self.volume.mount(self.mount_options)
        disk, table, at = self.mapper.disk, [], 0
        for sector in (peb * 32 * PAGE // SECTOR for peb in full):
            table += [f"{at} {sector - at} linear {disk} {at}"]
            table += [f"{sector} 8 flakey {disk} {sector} 0 3600 1 error_reads"]
            at = sector + 8
        table += [f"{at} {self.mapper.sectors - at} linear {disk} {at}"]
        self.mapper.load("\n".join(table))
        self.churn(4000)
        self.assertEqual(len(full), 20)
        self.assertGreater(fill(self.root / "rest", CHUNK), 3 * MIB)
        self.mapper.heal()
        self.remount()
        self.assert_holds(self.path, self.expected)


class ReadOnlyZones(Test):
    def setUp(self) -> None:
        run("modprobe", "null_blk", "nr_devices=0")
        if not os.path.ismount("/sys/kernel/config"):
            run("mount", "-t", "configfs", "none", "/sys/kernel/config")
        self.settings = Path("/sys/kernel/config/nullb/zoned")
        self.settings.mkdir()
        self.addCleanup(self.settings.rmdir)
        for name, value in (("size", 64), ("zone_size", 1), ("zoned", 1), ("memory_backed", 1)):
            (self.settings / name).write_text(str(value))
        (self.settings / "power").write_text("1")
        self.volume = Volume("/dev/zoned")

    def wear_out(self, *zones: int) -> None:
        for zone in zones:
            (self.settings / "zone_readonly").write_text(str(zone * MIB // SECTOR))

    def use_every_zone(self) -> None:
        path = self.volume.root / "file"
        self.volume.mount()
        self.addCleanup(lambda: self.volume.is_mounted() and self.volume.unmount())
        for _ in range(8):
            path.write_bytes(CHUNK * 20)
            os.sync()
        self.volume.remount()
        self.assert_holds(path, CHUNK * 20)

    def test_they_are_retired_at_a_mount_and_in_use(self) -> None:
        self.volume.mkfs(*NO_DELTAS)
        self.wear_out(9, 10, 40)
        self.use_every_zone()
        self.assertEqual(self.volume.counter("pebs_bad"), 3)
        self.volume.unmount()
        self.volume.fsck()

    def test_mkfs_steps_over_them(self) -> None:
        self.wear_out(2, 3, 63)
        self.volume.mkfs(*NO_DELTAS)
        self.use_every_zone()
        self.assertEqual(self.volume.counter("pebs_bad"), 3)
