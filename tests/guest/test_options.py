# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 64M
"""Mount options: those that other file systems have too, and the collector's budget."""

import errno
import os
import time
from contextlib import contextmanager

from volume import MIB, Volume, VolumeTest, kernel_log, noise, run

MET = (
    "acl,user_xattr,barrier,barrier=0,barrier=1,nobarrier,noquota,usrjquota=,grpjquota=,resuid=0,"
    "resgid=0,inlinecrypt,data=writeback,data=ordered,errors=remount-ro,commit=0,discard"
)
UNMET = (
    "usrquota grpquota prjquota usrjquota=aquota.user grpjquota=aquota.group jqfmt=vfsv1 "
    "test_dummy_encryption data=journal barrier=2 resuid=root errors=ignore acl=1"
)
AS_NOBODY = ("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups")


def shown(volume):
    return run("findmnt", "-no", "FS-OPTIONS", volume.root).strip()


def change(volume, options, status=0):
    command = ("mount", "--options-mode", "ignore", "-o", f"remount,{options}", volume.root)
    return run(*command, status=status)


class Common(VolumeTest):
    def test_what_is_met_already_is_taken(self):
        defaults = shown(self.volume)
        self.volume.remount(MET)
        self.assertEqual(shown(self.volume), defaults)
        self.volume.remount("ro,commit=30,errors=panic,noacl,nouser_xattr")
        change(self.volume, f"rw,{MET}")
        self.assertEqual(shown(self.volume), defaults)

    def test_the_rest_is_refused_by_name(self):
        before = shown(self.volume)
        for option in UNMET.split():
            kernel_log()
            message = change(self.volume, f"noacl,commit=9,{option}", status=32) + kernel_log()
            self.assertIn(f"option '{option.partition('=')[0]}'", message)
        self.assertEqual(shown(self.volume), before)

    def test_what_is_shown_is_taken_back(self):
        run("ssdfsctl", "snapshot", "create", self.root, "a:b@c+d")
        for options in (
            "compress=lzo,nodiffs,dedup,nodiscard,gc_budget=0,errors=panic,noacl,nouser_xattr",
            "nofallback,heads=2,nolevelling",
            "ro,norecovery,errors=continue,sync,lazytime",
            "ro,snapshot=a:b@c+d,noacl",
        ):
            self.volume.remount(options)
            first = shown(self.volume)
            self.assertLessEqual(set(options.split(",")), set(first.split(",")))
            change(self.volume, first)
            self.assertEqual(shown(self.volume), first)
            self.volume.remount(first)
            self.assertEqual(shown(self.volume), first)

    def test_noacl_sets_the_lists_aside(self):
        file, folder = self.root / "file", self.root / "folder"
        file.touch(0o600)
        folder.mkdir()
        run("setfacl", "-m", "u:65534:r", file)
        run("setfacl", "-d", "-m", "o::rwx", folder)
        for way, turn_off in enumerate((Volume.remount, change)):
            turn_off(self.volume, "noacl")
            self.assertEqual(os.listxattr(file) + os.listxattr(folder), [])
            self.assertIn("denied", run(*AS_NOBODY, "cat", file, status=1))
            self.assertIn("not supported", run("setfacl", "-m", "u:1:r", file, status=1))
            run("sh", "-c", f"umask 027; touch {folder}/{way}")
            self.assertEqual((folder / str(way)).stat().st_mode & 0o777, 0o640)
            change(self.volume, "acl")
            run(*AS_NOBODY, "cat", file)

    def test_nouser_xattr_sets_those_attributes_aside(self):
        os.setxattr(self.root, "user.name", b"kept")
        for turn_off in (Volume.remount, change):
            turn_off(self.volume, "nouser_xattr")
            with self.fails_with(errno.EOPNOTSUPP):
                os.getxattr(self.root, "user.name")
            with self.fails_with(errno.EOPNOTSUPP):
                os.setxattr(self.root, "user.name", b"changed")
            os.setxattr(self.root, "trusted.name", b"works")
            self.assertEqual(os.listxattr(self.root), ["trusted.name"])
            change(self.volume, "user_xattr")
            self.assertEqual(os.getxattr(self.root, "user.name"), b"kept")


class NoBudget(VolumeTest):
    mount_options = "gc_budget=0,commit=1"

    def setUp(self):
        super().setUp()
        self.empty = self.volume.available()
        (self.root / "file").write_bytes(noise(0, 24 * MIB))
        # Erase blocks that were written since the last checkpoint are kept for recovery.
        self.remount()

    @contextmanager
    def assert_space_returns(self):
        volume, deadline = self.volume, time.monotonic() + 60
        discarded = volume.bytes_discarded()
        yield
        discarded += 16 * MIB
        while volume.available() < self.empty - MIB or volume.bytes_discarded() < discarded:
            self.assertLess(time.monotonic(), deadline)
            time.sleep(0.2)
        self.assertEqual(volume.counter("blocks_copied"), 0)

    def test_a_deleted_file_is_freed_and_discarded(self):
        with self.assert_space_returns():
            (self.root / "file").unlink()

    def test_a_deleted_snapshot_is_swept_and_discarded(self):
        run("ssdfsctl", "snapshot", "create", self.root, "name")
        (self.root / "file").unlink()
        os.sync()
        with self.assert_space_returns():
            run("ssdfsctl", "snapshot", "delete", self.root, "name")
