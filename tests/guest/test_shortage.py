# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 48M --disk 128M,slow
"""The promises about space, on volumes that are short of it."""

import errno
import lzma
import mmap
import os
import random
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from volume import MIB, NO_DELTAS, PAGE, VolumeTest, fill, noise, run

CHUNK = noise("chunk", MIB)
WEDGED = Path(__file__).parents[1] / "faults/wedged.img.xz"


def readings(seed: object, length: int) -> bytes:
    """Text that compresses about two to one."""
    return noise(seed, length // 2).hex().encode()


class Shortage(VolumeTest):
    mkfs_arguments = ("-e", "1M", *NO_DELTAS)

    def test_a_volume_that_tombstones_have_overfilled_comes_back_to_life(self) -> None:
        self.volume.unmount()
        self.volume.device.write_bytes(lzma.decompress(WEDGED.read_bytes()))
        self.assertIn("capacity", run("fsck.ssdfs_rs", "-fn", self.volume.device, status=4))
        self.volume.mount()
        self.root.chmod(0o700)
        os.sync()
        run("ssdfsctl", "snapshot", "delete", self.root, "s")
        self.assertGreater(fill(self.root / "file", CHUNK), 26 * MIB)

    def test_promises_that_a_rollback_cannot_keep_fail_a_write_and_no_more(self) -> None:
        held, size = self.root / "held", self.volume.available() * 6 // 10 // MIB * MIB
        run("fallocate", "--length", str(size), held)
        run("ssdfsctl", "snapshot", "create", self.root, "a")
        held.unlink()
        (self.root / "noise").write_bytes(CHUNK * (size // MIB))
        run("ssdfsctl", "snapshot", "create", self.root, "b")
        self.volume.unmount()
        run("ssdfsctl", "snapshot", "rollback", self.volume.device, "a")
        self.volume.mount()
        data = CHUNK * (size // MIB)
        with held.open("r+b", buffering=0) as file:
            written = file.write(data)
            with self.fails_with(errno.ENOSPC):
                file.write(data[written:])
            os.fsync(file.fileno())
            run("ssdfsctl", "snapshot", "delete", self.root, "b")
            self.assertEqual(file.write(data[written:]), size - written)
        self.remount()
        self.assert_holds(held, data)

    def test_eight_writers_of_logs_that_fit_all_get_their_room(self) -> None:
        (self.root / "big").write_bytes(CHUNK * (self.volume.available() // MIB - 4))
        os.sync()
        script = "yes 'sensor 7 reads 21.5' | head -c 12M >$0"

        def log(number: int) -> str:
            return run("sh", "-c", script, self.root / str(number))

        with ThreadPoolExecutor(8) as pool:
            list(pool.map(log, range(8)))
        self.remount()
        self.assertEqual({(self.root / str(it)).stat().st_size for it in range(8)}, {12 * MIB})

    def test_files_are_updated_after_a_log_has_filled_the_volume(self) -> None:
        table, dice = self.root / "table", random.Random(1)
        expected = bytearray(readings("table", 100 * PAGE))
        table.write_bytes(expected)
        fill(self.root / "log", readings("log", MIB))
        with table.open("r+b", buffering=0) as file, mmap.mmap(file.fileno(), 0) as mapped:
            for turn in range(300):
                start = dice.randrange(100) * PAGE
                if turn % 2:
                    new = readings(turn, 16)
                    mapped[start : start + len(new)] = new
                else:
                    new = readings(turn, PAGE)
                    self.assertEqual(os.pwrite(file.fileno(), new, start), PAGE)
                expected[start : start + len(new)] = new
                if turn % 20 == 0:
                    fill(self.root / "log", readings(turn, PAGE))
                    os.fsync(file.fileno())
        self.remount()
        self.assert_holds(table, expected)

    def test_preallocation_holds_room_for_written_zeros(self) -> None:
        with (self.root / "held").open("wb", buffering=0) as file:
            file.write(bytes(4 * MIB))
            os.fsync(file.fileno())
            file.write(bytes(4 * MIB))
            os.posix_fallocate(file.fileno(), 0, 8 * MIB)
            os.fsync(file.fileno())
            fill(self.root / "big", CHUNK)
            self.assertEqual(os.pwrite(file.fileno(), CHUNK * 8, 0), 8 * MIB)
        self.remount()
        self.assert_holds(self.root / "held", CHUNK * 8)


class SlowDisk(VolumeTest):
    device = "/dev/disk1"

    def test_a_writer_is_killed_while_it_waits_for_writeback(self) -> None:
        for name in ("dirty_ratio", "dirty_background_ratio"):
            setting = Path("/proc/sys/vm", name)
            self.addCleanup(setting.write_text, setting.read_text())
            setting.write_text("80")
        before = self.volume.bytes_written()
        command = ["xfs_io", "-f", "-c", "pwrite -b 1m -S 1 0 200m", self.root / "file"]
        run("mount", "-o", "remount,compress=none", self.root)
        with subprocess.Popen(command) as writer:
            while self.volume.bytes_written() < before + MIB and writer.poll() is None:
                time.sleep(0.05)
            writer.kill()
        self.assertGreater(self.volume.counter("space_reserved_bytes"), 16 * MIB)
