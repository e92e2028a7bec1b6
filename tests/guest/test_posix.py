# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 256M
"""All of pjdfstest."""

import re
from pathlib import Path

from volume import VolumeTest, run

SETTINGS = Path(__file__).with_name("pjdfstest.toml")


class Posix(VolumeTest):
    def skipped(self, settings: Path, *patterns: str) -> set[str]:
        output = run("pjdfstest", "-c", settings, "-p", self.root, "-s", "/dev/shm", *patterns)
        print(output, flush=True)
        self.assertRegex(output, r"Summary: 0 failed, \d+ skipped, [1-9]")
        return set(re.findall(r"^(\S+) +skipped", output, re.MULTILINE))

    def test_pjdfstest(self) -> None:
        # One of its tests leaves a file open, after which no file system can turn read-only.
        remounting = Path("/tmp/remounting.toml")
        remounting.write_text(SETTINGS.read_text().replace("remount = false", "remount = true"))
        self.assertEqual(self.skipped(remounting, "erofs"), set())
        # The C library knows the limit on links only for file systems on its own list.
        others = {name for name in self.skipped(SETTINGS) if "erofs" not in name}
        self.assertEqual(others, {"link::link_count_max"})
