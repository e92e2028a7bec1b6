# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 400M --mem 128M
"""Swapping twice the memory through a busy volume that is nearly full."""

import mmap
import os
import random
import subprocess

from test_swap import make_swap_file, pages_swapped
from volume import KERNEL_PAGE, MIB, VolumeTest, fill_plainly, noise, run

SWAPPED = 256


class LittleMemory(VolumeTest):
    def test_all_comes_back(self):
        path, ballast = make_swap_file(self.root / "swap", 290), self.root / "ballast"
        size = fill_plainly(ballast, noise(0, MIB)) - 4 * MIB
        os.truncate(ballast, size)
        run("swapon", path)
        self.addCleanup(run, "swapoff", path)
        write = f"dd if=/dev/urandom of={ballast} bs=64k count=4 conv=notrunc,fsync status=none"
        loop = f"while {write} seek=$((RANDOM % {size // 65536 - 4})); do :; done"
        before, commits = pages_swapped("out"), self.volume.flushes()
        page = noise(1, KERNEL_PAGE - 8)
        with (
            subprocess.Popen(["bash", "-c", loop]) as writer,
            mmap.mmap(-1, (SWAPPED + 32) * MIB, mmap.MAP_PRIVATE) as memory,
        ):
            try:
                starts = range(0, len(memory), KERNEL_PAGE)
                for start in starts:
                    memory.write(start.to_bytes(8) + page)
                for start in (*starts, *random.Random(0).sample(starts, 1000)):
                    self.assertTrue(memory[start : start + KERNEL_PAGE] == start.to_bytes(8) + page)
                self.assertIsNone(writer.poll())
            finally:
                writer.kill()
        self.assertGreaterEqual((pages_swapped("out") - before) * KERNEL_PAGE, SWAPPED * MIB)
        self.assertGreater(self.volume.flushes(), commits + 10)
