# SPDX-License-Identifier: GPL-2.0
# vm: none stock
"""Building the module beside its sources, and what is checked before a build."""

import shutil
import subprocess
import tempfile
import unittest
from pathlib import Path

from boots import CHECKOUT
from volume import run

NEEDED = ("X86_64", "MODULES", "BLOCK", "SYSFS", "CRC32", "FS_POSIX_ACL")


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
        module = (copy / "ssdfs_rs.ko").read_bytes()
        self.assertIn(b"alias=fs-ssdfs_rs", module)
        self.assertFalse(b"stand_in_init" in module, "the kernel's own crates were passed over")
        self.assertEqual(run(*untracked), listed)
        run("make", "-C", copy, "clean")
        self.assertEqual(files(copy) - sources, set())


class Checks(unittest.TestCase):
    def refusal(self, options=NEEDED, release="6.12.1", rustc="rustc"):
        """What check-kernel has against such a kernel, if anything."""
        kdir = Path(self.enterContext(tempfile.TemporaryDirectory()))
        for name, text in (
            ("config/auto.conf", "".join(f"CONFIG_{it}=y\n" for it in options)),
            ("generated/utsrelease.h", f'#define UTS_RELEASE "{release}"\n'),
        ):
            path = kdir / "include" / name
            path.parent.mkdir(parents=True)
            path.write_text(text)
        vm = CHECKOUT / "tools/vm"
        command = (vm / "enter", "--bind", kdir, vm / "check-kernel", kdir, rustc)
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        self.assertEqual(result.returncode != 0, bool(result.stderr))
        return result.stderr

    def test_linux_6_12_and_newer_need_no_rust_support(self):
        for release in ("6.12.0", "6.18.7+rpt-rpi-2712", "7.0.0-rc1", "10.1.0"):
            self.assertEqual(self.refusal(release=release), "")

    def test_an_older_kernel_is_refused(self):
        for release in ("6.11.9", "6.6.74-v8+", "5.15.0"):
            self.assertIn("needs 6.12 or newer", self.refusal(release=release))

    def test_a_missing_option_is_named(self):
        for missing in NEEDED:
            self.assertIn(f"CONFIG_{missing}", self.refusal(set(NEEDED) - {missing}))

    def test_an_option_that_rust_cannot_follow_is_named(self):
        self.assertIn("CONFIG_RANDSTRUCT", self.refusal((*NEEDED, "RANDSTRUCT")))
        self.assertIn("CONFIG_CFI_ICALL_NORMALIZE_INTEGERS", self.refusal((*NEEDED, "CFI")))

    def test_a_missing_or_old_compiler_is_named(self):
        self.assertIn("no Rust compiler", self.refusal(rustc="/nonexistent"))
        self.assertIn("too old", self.refusal(rustc="echo rustc 1.84.1"))
