# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 512M
"""The guest can run every file system that the benchmark compares."""

import importlib
import sys
import unittest
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "bench"))
peers = importlib.import_module("peers")


class Peers(unittest.TestCase):
    def test_each_is_formatted_and_keeps_a_file(self):
        self.try_out(it for it in peers.FILE_SYSTEMS if it != "f2fs")

    def test_f2fs_too(self):
        self.try_out(["f2fs"])

    def try_out(self, names):
        for name in names:
            with self.subTest(name):
                volume = peers.Volume(name, Path("/dev/disk0"), Path("/mnt"))
                volume.format()
                volume.mount()
                (volume.root / "file").write_text(name)
                volume.unmount()
                volume.mount()
                found = (volume.root / "file").read_text()
                volume.unmount()
                self.assertEqual(found, name)
