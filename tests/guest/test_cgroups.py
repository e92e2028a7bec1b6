# SPDX-License-Identifier: GPL-2.0
# vm: --kernel debug --disk 128M
"""Writeback is charged to the writer's control group, and its limit holds nobody else."""

import os
import subprocess
import time
from pathlib import Path

from oracles import write_synced
from volume import MIB, VolumeTest, drop_caches, noise, run

ROOT = Path("/sys/fs/cgroup")


class Groups(VolumeTest):
    def setUp(self):
        super().setUp()
        (ROOT / "cgroup.subtree_control").write_text("+io +memory")
        number = self.volume.device.stat().st_rdev
        self.disk = f"{os.major(number)}:{os.minor(number)}"

    def group(self, name):
        (ROOT / name).mkdir()
        self.addCleanup((ROOT / name).rmdir)
        return ROOT / name

    def within(self, group, command):
        return ["sh", "-c", f"echo $$ >{group}/cgroup.procs; exec {command}"]

    def charged(self, group, what):
        lines = (line.split() for line in (group / "io.stat").read_text().splitlines())
        fields = next((it[1:] for it in lines if it[0] == self.disk), [])
        return int(dict(it.split("=") for it in fields).get(what, 0))

    def test_each_writer_pays_for_what_its_blocks_take(self):
        groups = {mib: self.group(f"writer{mib}") for mib in (2, 8)}
        for mib, group in groups.items():
            run(*self.within(group, f"dd if=/dev/urandom of=/mnt/{mib} bs=1M count={mib}"))
        drop_caches()
        for mib, group in groups.items():
            self.assertAlmostEqual(self.charged(group, "wbytes") / MIB, mib, delta=0.5)
        run(*self.within(groups[2], "dd if=/mnt/8 of=/dev/null bs=1M"))
        self.assertAlmostEqual(self.charged(groups[2], "rbytes") / MIB, 8, delta=1)

    def test_a_limit_holds_its_writer_and_no_other(self):
        group, path = self.group("slow"), self.root / "slow"
        # At this rate, its work would take days.
        (group / "io.max").write_text(f"{self.disk} wbps=512")
        write = f"dd if=/dev/urandom of={path} bs=1M count=32 oflag=dsync status=none"
        with subprocess.Popen(self.within(group, write)) as slow:
            try:
                while not self.charged(group, "wbytes"):
                    time.sleep(0.1)
                for number in range(40):
                    write_synced(self.root / "free", noise(number, MIB))
                self.assertLess(path.stat().st_size, 8 * MIB)
            finally:
                (group / "io.max").write_text(f"{self.disk} wbps=max")
        self.assertEqual((slow.returncode, path.stat().st_size), (0, 32 * MIB))
