# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 64M --disk 128M --disk 64M
"""Syncs that are only ordered: where they apply, what stays durable, and what a cut leaves."""

import errno
import fcntl
import mmap
import os
import struct
import time

from daemon import NOBODY, FuseTest
from oracles import write_synced
from ordered_cuts import OrderedCuts
from volume import PAGE, VolumeTest, cut_power, fallocate, run

SET_FSYNC = 0x4008D510
PATIENT = "commit=3600"


def sync(path):
    file = os.open(path, os.O_RDONLY)
    os.fsync(file)
    os.close(file)


def flushed(volume, *paths):
    """The names of those whose change and fsync reach the device."""
    names = []
    for path in paths:
        before = volume.flushes()
        os.utime(path)
        sync(path)
        names += [path.name] if volume.flushes() > before else []
    return names


def check_folders(test, volume):
    """It covers files that were there before, and none that have left."""
    log, audit = volume.root / "log", volume.root / "log/deep/audit"
    audit.mkdir(parents=True)
    paths = [volume.root / "outside", log / "old", log / "deep/new", audit / "trail", log]
    for path in (paths[0], paths[1], paths[3]):
        path.touch()
    test.assertEqual(run("ssdfsctl", "fsync", log), "durable, as the mount is\n")
    test.assertEqual(flushed(volume, paths[1]), ["old"])
    run("ssdfsctl", "fsync", log, "ordered")
    run("ssdfsctl", "fsync", audit, "durable")
    paths[2].touch()
    test.assertEqual(flushed(volume, *paths), ["outside", "trail"])
    volume.remount(test.mount_options)
    test.assertEqual(run(*NOBODY, "ssdfsctl", "fsync", log / "deep"), f"ordered, set on {log}\n")
    test.assertEqual(flushed(volume, *paths), ["outside", "trail"])
    left, came = paths[1].rename(volume.root / "left"), paths[0].rename(log / "came")
    test.assertEqual(flushed(volume, left, came), ["left"])
    os.link(came, volume.root / "twin")
    test.assertEqual(flushed(volume, volume.root / "twin"), ["twin"])
    test.assertIn("owner", run(*NOBODY, "ssdfsctl", "fsync", log, "inherit", status=1))
    os.chown(log, 65534, 65534)
    run(*NOBODY, "ssdfsctl", "fsync", log, "inherit")
    test.assertEqual(flushed(volume, paths[2]), ["new"])
    test.assertIn("only a folder", run("ssdfsctl", "fsync", came, "ordered", status=1))


class Folders(VolumeTest):
    mount_options = PATIENT

    def test_the_setting_goes_by_where_a_file_is(self):
        check_folders(self, self.volume)

    def test_the_ioctl_refuses_what_it_does_not_know(self):
        (self.root / "file").touch()
        for path, mode, flags, error in (
            (self.root, 3, 0, errno.EINVAL),
            (self.root, 2, 1, errno.EINVAL),
            (self.root / "file", 2, 0, errno.ENOTDIR),
        ):
            file = os.open(path, os.O_RDONLY)
            with self.fails_with(error):
                fcntl.ioctl(file, SET_FSYNC, struct.pack("II", mode, flags))
            os.close(file)


class Fuse(FuseTest):
    mount_options = f"{PATIENT},nowritethrough"

    def test_the_setting_goes_by_where_a_file_is(self):
        check_folders(self, self.mounted(options=self.mount_options))

    def test_the_mount_option(self):
        volume = self.mounted(options=f"{self.mount_options},fsync=ordered")
        (volume.root / "file").touch()
        self.assertEqual(flushed(volume, volume.root / "file", volume.root), [])


class Mounted(VolumeTest):
    mount_options = f"{PATIENT},fsync=ordered"

    def cut(self):
        cut_power(self.root)
        self.remount()

    def test_no_kind_of_sync_writes_and_a_later_commit_has_them_all(self):
        before = self.volume.bytes_written()
        write_synced(self.root / "fsync", b"1")
        for name, flag in (("O_SYNC", os.O_SYNC), ("O_DSYNC", os.O_DSYNC)):
            file = os.open(self.root / name, os.O_CREAT | os.O_WRONLY | flag)
            os.write(file, b"1")
            fallocate(file, 0, PAGE, PAGE)
            os.close(file)
        with (self.root / "msync").open("w+b") as file:
            file.truncate(PAGE)
            with mmap.mmap(file.fileno(), 0) as view:
                view[:1] = b"1"
                view.flush()
        sync(self.root)
        self.assertEqual(self.volume.bytes_written(), before)
        # This writes no other file back.
        run("chattr", "+S", self.root / "fsync")
        self.cut()
        self.assertEqual([it.read_bytes()[:1] for it in self.root.iterdir()], [b"1"] * 4)

    def test_what_stays_durable(self):
        path = self.root / "file"
        for number, command in enumerate((["sync"], ["sync", "-f", self.root])):
            write_synced(path, bytes([number]))
            run(*command)
            self.cut()
            self.assertEqual(path.read_bytes(), bytes([number]))
        write_synced(path, bytes(16 * PAGE))
        loop = run("losetup", "--find", "--show", path).strip()
        before = self.volume.flushes()
        run("dd", "if=/dev/urandom", f"of={loop}", "count=8", "conv=fsync")
        self.assertGreater(self.volume.flushes(), before)
        run("losetup", "--detach", loop)
        run("chattr", "+S", path)
        self.assertEqual(flushed(self.volume, path, self.root), ["file"])
        self.assertIn("fsync=ordered", self.volume.options())
        run("mount", "-o", "remount,fsync=durable", self.root)
        self.assertEqual(flushed(self.volume, self.root), [self.root.name])

    def test_a_cut_keeps_what_is_older_than_the_commit_interval(self):
        run("mount", "-o", "remount,commit=1", self.root)
        before = self.volume.flushes()
        write_synced(self.root / "file", b"kept")
        # Far less than the 30 seconds of writeback, and time enough for a slow guest.
        deadline = time.monotonic() + 15
        while self.volume.flushes() == before and time.monotonic() < deadline:
            time.sleep(0.1)
        self.cut()
        self.assertEqual((self.root / "file").read_bytes(), b"kept")


class Sqlite(OrderedCuts):
    def test_with_a_rollback_journal(self):
        self.check("delete")

    def test_with_a_write_ahead_log(self):
        self.check("wal")
