# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 256M --mem 256M --cpus 1
"""Writeback on a machine whose memory has run out, while nothing else runs."""

import ctypes
import os
import signal
import traceback
from pathlib import Path

from volume import MIB, VolumeTest, drop_caches, meminfo, noise

MCL_CURRENT = 1
RESERVE = Path("/proc/sys/vm/min_free_kbytes")


def free_for_the_kernel():
    """In KiB. It cannot use the CMA area, so a reserve that counted it could never be met."""
    memory = meminfo()
    return memory["MemFree"] - memory.get("CmaFree", 0)


def sync_with_no_memory(path, data):
    """Takes most memory, and has the kernel keep the rest. Its only need is then its fsync."""
    Path("/proc/self/oom_score_adj").write_text("1000")
    drop_caches()
    ctypes.CDLL(None).mlockall(MCL_CURRENT)
    before = free_for_the_kernel()
    _ballast = b"x" * ((meminfo()["MemAvailable"] - 24 * 1024) * 1024)
    file, reserve = os.open(path, os.O_WRONLY), os.open(RESERVE, os.O_WRONLY)
    os.write(file, data)
    left = free_for_the_kernel()
    os.write(reserve, b"%d" % (left + (before - left) // 3))
    os.fsync(file)


class NoMemory(VolumeTest):
    def test_a_program_is_killed_and_the_volume_goes_on(self):
        path, new = self.root / "file", noise(1, MIB).hex().encode()
        path.write_bytes(noise(0, MIB))
        os.sync()
        self.addCleanup(RESERVE.write_text, RESERVE.read_text())
        # Otherwise x86's lowest zone would still have pages to give.
        Path("/proc/sys/vm/lowmem_reserve_ratio").write_text("1")
        # And what the program gives back would stay in the processor's own list.
        Path("/proc/sys/vm/percpu_pagelist_high_fraction").write_text("10000")
        # A boost would outlast the program, and is 32 MiB at a time with 16 KiB pages.
        Path("/proc/sys/vm/watermark_boost_factor").write_text("0")
        # This process must not be the one that asks for memory, as it would by reading its code.
        ctypes.CDLL(None).mlockall(MCL_CURRENT)
        if (child := os.fork()) == 0:
            try:
                sync_with_no_memory(path, new)
            except Exception:
                traceback.print_exc()
            os._exit(0)
        self.assertEqual(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), -signal.SIGKILL)
        self.volume.remount()
        self.assert_holds(path, new)
