# SPDX-License-Identifier: GPL-2.0
# vm: none
"""What errors=panic does, which only the host can see."""

import contextlib
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

from boots import CHECKOUT, BootTest
from mapper import Mapper
from oracles import write_synced
from volume import Volume, run

KERNEL_FAULT = 125
# Several rounds of the volume's thread.
NOTICE_SECONDS = 3


class Panic(BootTest):
    def panic(self, fault):
        log = self.share / "log"
        self.boot("test_panic.py", fault, options=f"--log {log}", status=KERNEL_FAULT)
        return log.read_text(errors="replace")

    def test_a_fault_panics_and_a_shutdown_does_not(self):
        pattern = r"(?s)survived the shutdown.*Kernel panic[^\n]*ssdfs_rs: dm-0: input/output error"
        self.assertRegex(self.panic("writes"), pattern)

    def test_damage_is_recorded_first_and_an_unmount_does_not_escape(self):
        log = self.panic("damage")
        self.assertRegex(log, r"Kernel panic[^\n]*ssdfs_rs: dm-0: .*checksum")
        self.assertNotIn("survived the unmount", log)
        command = [CHECKOUT / "build/bin/ssdfsctl", "status", "--json", self.image]
        self.assertTrue(json.loads(subprocess.check_output(command))["health"]["needs_check"])


def fail_writes(mapper, volume):
    run("xfs_io", "-xc", "shutdown", volume.root)
    time.sleep(NOTICE_SECONDS)
    Path("/dev/kmsg").write_text("survived the shutdown\n")
    volume.remount("errors=panic")
    mapper.fail_writes()
    with contextlib.suppress(OSError):
        write_synced(volume.root / "file", b"lost")
    time.sleep(20 * NOTICE_SECONDS)


def damage(volume):
    folder, name = volume.root / "folder", "a name that is stored as it is"
    folder.mkdir()
    for number in range(300):
        (folder / f"{name} {number}").touch()
    volume.remount("errors=panic")
    with volume.device.open("r+b", buffering=0) as device:
        data = device.read(4 << 20)
        assert name.encode() in data
        for match in re.finditer(name.encode(), data):
            os.pwrite(device.fileno(), b"A", match.start())
        os.fsync(device.fileno())
    with contextlib.suppress(OSError):
        os.listdir(folder)
    volume.unmount()
    Path("/dev/kmsg").write_text("survived the unmount\n")


def in_the_guest(fault):
    mapper = Mapper(Path("/dev/disk0"))
    volume = Volume(mapper.device)
    volume.mkfs()
    volume.mount("errors=panic,compress=none")
    if fault == "writes":
        fail_writes(mapper, volume)
    else:
        damage(volume)


if __name__ == "__main__":
    in_the_guest(sys.argv[1])
