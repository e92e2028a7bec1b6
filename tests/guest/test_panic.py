# SPDX-License-Identifier: GPL-2.0
# vm: none
"""What errors=panic does, which only the host can see."""

import contextlib
import time
from pathlib import Path

from boots import BootTest
from mapper import Mapper
from oracles import write_synced
from volume import Volume, run

KERNEL_FAULT = 125
# Several rounds of the volume's thread.
NOTICE_SECONDS = 3


class Panic(BootTest):
    def test_a_fault_panics_and_a_shutdown_does_not(self):
        log = self.share / "log"
        self.boot("test_panic.py", options=f"--log {log}", status=KERNEL_FAULT)
        pattern = r"(?s)survived the shutdown.*Kernel panic[^\n]*ssdfs_rs: dm-0: input/output error"
        self.assertRegex(log.read_text(errors="replace"), pattern)


def in_the_guest():
    mapper = Mapper(Path("/dev/disk0"))
    volume = Volume(mapper.device)
    volume.mkfs()
    volume.mount("errors=panic")
    run("xfs_io", "-xc", "shutdown", volume.root)
    time.sleep(NOTICE_SECONDS)
    Path("/dev/kmsg").write_text("survived the shutdown\n")
    volume.remount("errors=panic")
    mapper.fail_writes()
    with contextlib.suppress(OSError):
        write_synced(volume.root / "file", b"lost")
    time.sleep(20 * NOTICE_SECONDS)


if __name__ == "__main__":
    in_the_guest()
