# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 256M
"""All of pjdfstest."""

from pathlib import Path

from volume import VolumeTest, run


class Posix(VolumeTest):
    def test_pjdfstest(self) -> None:
        settings = Path(__file__).with_name("pjdfstest.toml")
        output = run("pjdfstest", "-c", settings, "-p", self.root, "-s", "/dev/shm")
        print(output, flush=True)
        self.assertRegex(output, r"Summary: 0 failed")
