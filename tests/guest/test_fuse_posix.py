# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 96M
"""pjdfstest and a short run of fsx, through FUSE."""

import re
from pathlib import Path

from daemon import FuseTest
from volume import run

HERE = Path(__file__).parent


class Pjdfstest(FuseTest):
    device = "/dev/disk0"

    def test_pjdfstest(self) -> None:
        # Under some other lengths of path, pjdfstest's tests of long paths overflow.
        volume = self.new(self.device, "/mnt")
        volume.mount()
        root, settings = volume.root, HERE / "pjdfstest.toml"
        output = run("pjdfstest", "-c", settings, "-p", root, "-s", "/dev/shm")
        print(output, flush=True)
        self.assertRegex(output, r"Summary: 0 failed, \d+ skipped, [1-9]")
        skipped = re.findall(r"^(\S+) +skipped", output, re.MULTILINE)
        self.assertEqual({it for it in skipped if "erofs" not in it}, {"link::link_count_max"})


class Fsx(FuseTest):
    device = "/dev/disk0"
    operations = 1000

    def test_fsx(self) -> None:
        volume, count = self.mounted(self.device), str(self.operations)
        path = volume.root / "file"
        output = run("fsx", "-f", HERE / "fsx.toml", "-N", count, "-S", "1", "-P", "/tmp", path)
        self.assertIn("A-OK", output)
        cached = path.read_bytes()
        volume.remount()
        self.assert_holds(path, cached)
