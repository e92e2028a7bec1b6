# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 64M --disk 256M,zoned
"""Full volumes, reclaiming, and how much reaches the device."""

import errno
import mmap
import os
import random
import signal
import time
from pathlib import Path

from volume import MIB, NO_DELTAS, PAGE, PUNCH_HOLE, VolumeTest, fallocate, fill, noise, run

# Blocks are compressed one by one and never merged, so copies of this cost their full size.
CHUNK = noise("chunk", MIB)


def chunks(size: int) -> bytes:
    return (CHUNK * (size // MIB + 1))[:size]


class Space(VolumeTest):
    mkfs_arguments = NO_DELTAS

    def test_what_df_shows_can_be_written_and_deleted_space_returns_at_once(self) -> None:
        path, shown = self.root / "file", self.volume.available()
        first = fill(path, CHUNK)
        self.assertGreaterEqual(first, shown)
        self.assertLess(self.volume.available(), MIB)
        path.unlink()
        second = fill(path, CHUNK)
        self.assertGreaterEqual(second, shown)
        self.remount()
        self.assert_holds(path, chunks(second))

    def test_df_shows_deleted_space_after_sync(self) -> None:
        self.volume.remount("gc_budget=0")
        path, shown = self.root / "file", self.volume.available()
        path.write_bytes(chunks(32 * MIB))
        os.sync()
        path.unlink()
        os.sync()
        self.assertGreater(self.volume.available(), shown - MIB)


class ZonedSpace(Space):
    device = "/dev/disk1"


class FullVolume(VolumeTest):
    mkfs_arguments = NO_DELTAS

    def fill_with_small_files(self, size: int = 1000, prefix: str = "small") -> int:
        with self.fails_with(errno.ENOSPC):
            for count in range(1_000_000):
                (self.root / f"{prefix}-{count}").write_bytes(noise(count, size))
        return count

    def fill_to_the_last_node(self) -> None:
        fill(self.root / "big", CHUNK)
        self.remount()
        self.fill_with_small_files(0, "empty")

    def test_ten_times_the_volume_can_be_written_and_deleted(self) -> None:
        data = chunks(16 * MIB)
        for number in range(40):
            with (self.root / str(number)).open("wb", buffering=0) as file:
                self.assertEqual(file.write(data), len(data))
                os.fsync(file.fileno())
            if number:
                (self.root / str(number - 1)).unlink()
        self.assertGreaterEqual(self.volume.counter("device_bytes"), 640 * MIB)
        self.remount()
        self.assert_holds(self.root / "39", data)

    def test_one_file_fills_three_quarters_and_can_still_be_overwritten(self) -> None:
        path, dice = self.root / "file", random.Random(1)
        size = fill(path, CHUNK)
        self.assertGreaterEqual(size, 48 * MIB)
        expected = bytearray(chunks(size))
        with path.open("r+b", buffering=0) as file:
            for turn in range(4096):
                start = dice.randrange(size // PAGE) * PAGE
                expected[start : start + PAGE] = block = noise(turn, PAGE)
                self.assertEqual(os.pwrite(file.fileno(), block, start), PAGE)
                if turn % 256 == 255:
                    os.fsync(file.fileno())
        self.assertGreater(self.volume.counter("blocks_copied"), 0)
        self.remount()
        self.assert_holds(path, expected)

    def test_a_write_waits_for_the_space_that_running_writeback_returns(self) -> None:
        threshold = Path("/proc/sys/vm/dirty_background_ratio")
        self.addCleanup(threshold.write_text, threshold.read_text())
        threshold.write_text("0")
        # Each dirty block holds a whole block's room, of which this text uses half.
        fill(self.root / "text", CHUNK.hex().encode())
        os.sync()
        self.assertLess(self.volume.available(), 16 * PAGE)

    def test_unlink_and_truncate_work(self) -> None:
        big = self.root / "big"
        size = fill(big, CHUNK)
        count = self.fill_with_small_files()
        self.remount()
        os.truncate(big, size - PAGE - 1)
        for number in range(count):
            self.assert_holds(self.root / f"small-{number}", noise(number, 1000))
            (self.root / f"small-{number}").unlink()
        self.fill_with_small_files()
        big.unlink()
        big.write_bytes(chunks(size - 2 * MIB))
        self.remount()
        self.assert_holds(big, chunks(size - 2 * MIB))

    def write_comb(self, name: str) -> bytes:
        """Writes a file of many extents, in which every other block is a hole."""
        with (self.root / name).open("wb", buffering=0) as file:
            file.write(chunks(8 * MIB))
            for start in range(0, 8 * MIB, 2 * PAGE):
                fallocate(file.fileno(), PUNCH_HOLE, start, PAGE)
        return (self.root / name).read_bytes()

    def test_a_reflink_replaces_a_file_of_many_extents(self) -> None:
        source, target = self.root / "source", self.root / "target"
        source.write_bytes(data := noise("source", len(self.write_comb("target"))))
        self.fill_to_the_last_node()
        run("xfs_io", "-c", f"reflink {source}", target)
        self.remount()
        self.assert_holds(target, data)

    def test_deduplicating_two_files_makes_room(self) -> None:
        self.write_comb("first")
        data, second = self.write_comb("second"), self.root / "second"
        self.fill_to_the_last_node()
        run("xfs_io", "-c", f"dedupe {self.root / 'first'} 0 0 {len(data)}", second)
        self.assertGreater(fill(self.root / "more", CHUNK), 3 * MIB)
        self.remount()
        self.assert_holds(second, data)

    def test_deleting_every_other_file_of_one_block_makes_room(self) -> None:
        fill(self.root / "big", CHUNK)
        os.truncate(self.root / "big", (self.root / "big").stat().st_size - 4 * MIB)
        count = self.fill_with_small_files(PAGE)
        self.remount()
        for number in range(0, count, 2):
            (self.root / f"small-{number}").unlink()
        self.assertGreater(fill(self.root / "large", CHUNK), 0.9 * PAGE * count / 2)

    def test_a_page_fault_is_refused_and_a_preallocated_write_is_not(self) -> None:
        with (self.root / "sparse").open("w+b") as sparse, (self.root / "held").open("wb") as held:
            sparse.truncate(8 * MIB)
            os.posix_fallocate(held.fileno(), 0, 4 * MIB)
            fill(self.root / "big", CHUNK)
            with self.fails_with(errno.ENOSPC):
                os.posix_fallocate(sparse.fileno(), 0, 8 * MIB)
            if (child := os.fork()) == 0:
                mmap.mmap(sparse.fileno(), 0).write(chunks(8 * MIB))
                os._exit(0)
            self.assertEqual(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), -signal.SIGBUS)
            os.fsync(sparse.fileno())
            held.write(chunks(4 * MIB))
        self.remount()
        self.assert_holds(self.root / "held", chunks(4 * MIB))

    def test_growing_a_file_keeps_what_is_preallocated_past_its_end(self) -> None:
        held = self.root / "held"
        held.touch()
        run("fallocate", "--keep-size", "--length", str(4 * MIB), held)
        for size, allocated in ((2 * MIB, 4 * MIB), (MIB, MIB)):
            os.truncate(held, size)
            self.remount()
            self.assertEqual((held.stat().st_size, held.stat().st_blocks * 512), (size, allocated))


class Trimming(VolumeTest):
    mkfs_arguments = NO_DELTAS
    mount_options = "nodiscard"

    def test_fstrim_discards_deleted_space_and_reports_no_more_than_is_free(self) -> None:
        run("fstrim", self.root)
        for name in ("deleted", "kept"):
            (self.root / name).write_bytes(chunks(16 * MIB))
            os.sync()
        (self.root / "deleted").unlink()
        os.sync()
        # Its erase blocks are made clean with no discard, after the checkpoint of a snapshot.
        run("ssdfsctl", "snapshot", "create", self.root, "checkpoint")
        while self.volume.counter("pebs_dead") > 0:
            time.sleep(0.2)
        before = self.volume.bytes_discarded()
        reported = int(run("fstrim", "--verbose", self.root).partition("(")[2].split()[0])
        usage = os.statvfs(self.root)
        self.assertLessEqual(reported, usage.f_bfree * usage.f_frsize)
        self.assertLessEqual(reported, self.volume.bytes_discarded() - before)
        self.assertGreaterEqual(reported, 15 * MIB)
        self.remount()
        self.assert_holds(self.root / "kept", chunks(16 * MIB))


class Writes(VolumeTest):
    mkfs_arguments = NO_DELTAS

    def test_a_small_append_and_fsync_is_one_page_and_one_flush(self) -> None:
        costs = []
        with (self.root / "log").open("ab", buffering=0) as file:
            for turn in range(101):
                written, flushes = self.volume.bytes_written(), self.volume.flushes()
                file.write(noise(turn, 100))
                os.fsync(file.fileno())
                costs.append(
                    (self.volume.bytes_written() - written, self.volume.flushes() - flushes)
                )
        # The others open an erase block, or take a checkpoint.
        self.assertGreaterEqual(costs.count((PAGE, 1)), 95, costs)

    def test_a_settled_volume_writes_nothing(self) -> None:
        for number in range(200):
            (self.root / str(number)).write_bytes(CHUNK[: 50 * PAGE])
        os.sync()
        for number in range(0, 200, 2):
            (self.root / str(number)).unlink()
        run("mount", "-o", "remount,commit=1", self.root)
        os.sync()
        # Five seconds cover the wait for idleness and several rounds of the thread.
        totals = [self.volume.bytes_written()]
        while len(totals) < 6 or totals[-1] != totals[-6]:
            self.assertLess(len(totals), 120, totals)
            time.sleep(1)
            totals.append(self.volume.bytes_written())
        flushes = self.volume.flushes()
        os.sync()
        self.assertEqual(self.volume.bytes_written(), totals[-1])
        self.assertEqual(self.volume.flushes(), flushes)

    def test_a_reflink_writes_under_two_percent_and_the_copies_stay_apart(self) -> None:
        original, copy, data = self.root / "original", self.root / "copy", chunks(32 * MIB)
        original.write_bytes(data)
        os.sync()
        before = self.volume.bytes_written()
        run("cp", "--reflink=always", original, copy)
        os.sync()
        self.assertLess(self.volume.bytes_written() - before, len(data) / 50)
        with copy.open("r+b") as file:
            file.write(b"changed")
        self.remount()
        self.assert_holds(original, data)
        original.unlink()
        self.remount()
        self.assert_holds(copy, b"changed" + data[7:])
