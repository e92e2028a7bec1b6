# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 64M --disk 256M,zoned
"""Swap files."""

import contextlib
import errno
import mmap
import os
from pathlib import Path

from volume import KERNEL_PAGE, MIB, Volume, VolumeTest, fill, kernel_log, noise, run

MADV_PAGEOUT = 21


def make_swap_file(path, mib, by="fallocate"):
    if by == "dd":
        run("dd", "if=/dev/zero", f"of={path}", "bs=1M", f"count={mib}")
    else:
        run("fallocate", "--length", f"{mib}M", path)
    path.chmod(0o600)
    run("mkswap", path)
    return path


def pages_swapped(direction):
    counts = dict(line.split() for line in Path("/proc/vmstat").read_text().splitlines())
    return int(counts[f"pswp{direction}"])


class Swap(VolumeTest):
    def test_pages_come_back_while_the_volume_is_filled_again_and_again(self):
        for by in ("fallocate", "dd"):
            path, expected = make_swap_file(self.root / "swap", 16, by), noise(by, 8 * MIB)
            run("swapon", path)
            try:
                with mmap.mmap(-1, len(expected), mmap.MAP_PRIVATE) as memory:
                    memory.write(expected)
                    before = pages_swapped("in")
                    memory.madvise(MADV_PAGEOUT)
                    for turn in range(2):
                        fill(self.root / "filler", noise(turn, 64 * MIB))
                        (self.root / "filler").unlink()
                    run("fstrim", self.root)
                    # Pages that have been written out stay in memory until they are reclaimed.
                    with contextlib.suppress(BlockingIOError):
                        Path("/sys/fs/cgroup/memory.reclaim").write_text("2G")
                    self.assertTrue(memory[:] == expected)
                    self.assertGreater((pages_swapped("in") - before) * KERNEL_PAGE, 4 * MIB)
                with self.fails_with(errno.ETXTBSY):
                    os.truncate(path, 0)
                self.assertIn("swap file", run("ssdfsctl", "resize", self.root, "60M", status=1))
            finally:
                run("swapoff", path)
            path.unlink()

    def test_it_can_be_used_again_after_the_volume_has_been_filled(self):
        path = make_swap_file(self.root / "swap", 16, "dd")
        for _ in range(2):
            run("swapon", path)
            run("swapoff", path)
            fill(self.root / "filler", noise(0, 64 * MIB))
            self.remount()

    def test_a_refusal_has_its_reason_in_the_log(self):
        path = make_swap_file(self.root / "swap", 4)
        run("fallocate", "--punch-hole", "--offset", "1M", "--length", "1M", path)
        run("swapon", path, status=255)
        zoned = Volume("/dev/disk1", "/tmp/zoned")
        zoned.mkfs()
        zoned.mount()
        self.addCleanup(zoned.unmount)
        run("swapon", make_swap_file(zoned.root / "swap", 4), status=255)
        self.assertIn("a zoned device is never written in place", kernel_log())
