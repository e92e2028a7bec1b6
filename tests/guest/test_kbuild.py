# SPDX-License-Identifier: GPL-2.0
# vm: none
"""Building the module beside its sources, as is usual for one outside the kernel's tree."""

import shutil
import tempfile
import unittest
from pathlib import Path

from boots import CHECKOUT
from volume import run


def files(folder):
    return {it for it in folder.rglob("*") if it.is_file()}


class InPlace(unittest.TestCase):
    def test_it_builds_and_its_products_are_ignored_and_cleaned(self):
        copy = Path(self.enterContext(tempfile.TemporaryDirectory()))
        for name in ("fs", "include", "rust"):
            shutil.copytree(CHECKOUT / name, copy / name)
        for name in (".gitignore", "Kbuild", "Makefile"):
            shutil.copy(CHECKOUT / name, copy)
        run("git", "init", "--quiet", copy)
        untracked = ("git", "-C", copy, "ls-files", "--others", "--exclude-standard")
        sources, listed = files(copy), run(*untracked)

        script = 'cd "$0" && make -C "$SSDFS_CACHE/stock" M="$PWD" modules'
        run(CHECKOUT / "tools/vm/enter", "--bind", copy, "sh", "-c", script, copy)
        self.assertIn(b"alias=fs-ssdfs_rs", (copy / "ssdfs_rs.ko").read_bytes())
        self.assertEqual(run(*untracked), listed)
        run("make", "-C", copy, "clean")
        self.assertEqual(files(copy) - sources, set())
