# SPDX-License-Identifier: GPL-2.0
"""A fixture for tests that run on the host and boot several guests on one image."""

import os
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
KILLED = 137

sys.path.append(str(CHECKOUT / "tools/vm"))
from runner import kernels  # noqa: E402

KERNELS = tuple(kernels.KERNELS)


class BootTest(unittest.TestCase):
    image_size = 64 << 20

    def setUp(self) -> None:
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.share = Path(folder.name, "share")
        self.share.mkdir()
        self.image = Path(folder.name, "image")
        with self.image.open("wb") as image:
            image.truncate(self.image_size)

    def boot(self, script: str, *arguments: str, options: str = "", status: int = 0) -> str:
        """Runs a script of this folder in a guest, and returns what it printed."""
        command = [
            *(str(CHECKOUT / "tools/vm/run"), "--no-build", "--timeout", "3600"),
            *("--kernel", os.environ.get("SSDFS_KERNEL", "stock"), *options.split()),
            *("--disk", str(self.image), "--share", str(self.share)),
            *("--", "python3", f"/src/tests/guest/{script}", *arguments),
        ]
        result = subprocess.run(command, capture_output=True, errors="replace", check=False)
        self.assertEqual(result.returncode, status, result.stdout[-5000:] + result.stderr)
        return result.stdout
