# SPDX-License-Identifier: GPL-2.0
# vm: --disk 64M
"""What was acknowledged survives a power cut, and no size is stored ahead of its data."""

import ctypes
import errno
import fcntl
import mmap
import os
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from oracles import write_synced
from volume import MIB, PAGE, PUNCH_HOLE, VolumeTest, cut_power, fallocate, fill_plainly, noise, run

FICLONE, FS_IOC_GETFLAGS = 0x40049409, 0x80086601
ACCESS = "system.posix_acl_access"
DATA = noise("data", MIB + 100)

libc = ctypes.CDLL(None, use_errno=True)


def acl(mask):
    """Mode 600, with read and write for user 7 as far as the mask allows."""
    entries = [(1, 6, -1), (2, 6, 7), (4, 0, -1), (0x10, mask, -1), (0x20, 0, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *it) for it in entries)


def metadata(folder):
    found = {}
    for path in (folder, *folder.iterdir()):
        it = path.lstat()
        facts = [it.st_mode, it.st_uid, it.st_nlink, it.st_size, it.st_mtime_ns, it.st_ctime_ns]
        if not path.is_symlink():
            file = os.open(path, os.O_RDONLY)
            facts.append(fcntl.ioctl(file, FS_IOC_GETFLAGS, bytes(4)))
            os.close(file)
            facts.append({name: os.getxattr(path, name) for name in os.listxattr(path)})
        found[path.name] = facts
    return found


def through_descriptor(change):
    def opened(path):
        with path.open("r+b", buffering=0) as file:
            change(file.fileno())

    return opened


def link_temporary(path):
    file, folder = os.open(path.parent, os.O_TMPFILE | os.O_WRONLY), os.open(path.parent, 0)
    os.write(file, b"unnamed")
    os.link(f"/proc/self/fd/{file}", "named", dst_dir_fd=folder, follow_symlinks=True)
    os.close(file)
    os.close(folder)


def clone(target):
    with Path("/mnt/source").open("rb") as source:
        fcntl.ioctl(target, FICLONE, source.fileno())


OF_A_FILE = {
    "setfacl -b": lambda path: run("setfacl", "-b", path),
    "set an ACL": lambda path: os.setxattr(path, ACCESS, acl(4)),
    "remove an ACL": lambda path: os.removexattr(path, ACCESS),
    "chmod": lambda path: path.chmod(0o710),
    "chown": lambda path: os.chown(path, 5, 5),
    "chattr": lambda path: run("chattr", "+d", path),
    "setxattr": lambda path: os.setxattr(path, "user.note", b"text"),
    "utime": lambda path: os.utime(path, (1, 2)),
    "truncate": lambda path: os.truncate(path, 1),
    "write": through_descriptor(lambda file: os.write(file, b"new")),
    "fallocate": through_descriptor(lambda file: fallocate(file, 0, 0, MIB)),
    "punch": through_descriptor(lambda file: fallocate(file, PUNCH_HOLE, 0, PAGE)),
    "clone": through_descriptor(clone),
}
OF_ITS_NAMES = {
    "link": lambda path: os.link(path, path.with_name("third")),
    "rename": lambda path: path.rename(path.with_name("moved")),
    "unlink": lambda path: path.unlink(),
}
OF_A_FOLDER = {
    "create": lambda path: os.mknod(path.with_name("new")),
    "mkdir": lambda path: path.with_name("new").mkdir(),
    "symlink": lambda path: path.with_name("new").symlink_to("file"),
    "link a temporary file": link_temporary,
    "chattr a folder": lambda path: run("chattr", "+d", path.parent),
}


class CutTest(VolumeTest):
    # So that nothing is committed unless it is asked for.
    mount_options = "commit=3600"

    def cut(self):
        cut_power(self.root)
        self.remount()

    def commit_and_cut(self):
        """Makes durable all that has left the page cache, as the next commit would."""
        write_synced(self.root / "other", b"commits")
        self.cut()


class Synchronous(CutTest):
    def check(self, changes, option="defaults", flag=None):
        write_synced(self.root / "source", DATA[: 3 * PAGE])
        paths = [self.root / str(number) / "file" for number in range(len(changes))]
        for path in paths:
            path.parent.mkdir()
            path.write_bytes(DATA[: 2 * PAGE])
            os.setxattr(path, ACCESS, acl(6))
            os.link(path, path.with_name("second"))
        if flag:
            run("chattr", flag, *(it if flag == "+S" else it.parent for it in paths))
        self.mount_options += f",{option}"
        self.remount()
        lost = []
        for path, (name, change) in zip(paths, changes.items(), strict=True):
            before = metadata(path.parent)
            change(path)
            acknowledged = metadata(path.parent)
            self.assertNotEqual(acknowledged, before, name)
            self.cut()
            if metadata(path.parent) != acknowledged:
                lost.append(name)
        self.assertEqual(lost, [])

    def test_every_change_under_the_option_sync(self):
        self.check(OF_A_FILE | OF_ITS_NAMES | OF_A_FOLDER, option="sync")

    def test_changes_to_a_folder_under_the_option_dirsync(self):
        self.check(OF_ITS_NAMES | OF_A_FOLDER, option="dirsync")

    def test_changes_to_a_file_with_the_flag(self):
        some = {name: OF_A_FILE[name] for name in ("setfacl -b", "chattr", "write", "fallocate")}
        self.check(some | OF_ITS_NAMES, flag="+S")

    def test_setting_and_clearing_the_flag(self):
        path = self.root / "file"
        write_synced(path, b"")
        for change in ("+S", "-S"):
            run("chattr", change, path)
            self.cut()
            self.assertEqual("S" in run("lsattr", path).split()[0], change == "+S")


class Acls(CutTest):
    def test_an_acl_that_cannot_be_stored_changes_nothing_and_a_chmod_needs_no_room(self):
        path = self.root / "file"
        path.touch()
        # Long enough to need blocks of its own.
        run("setfacl", "-m", ",".join(f"u:{user}:rw" for user in range(1000, 2000)), path)
        name, other = "system.posix_acl_access", self.root / "other"
        other.touch()
        run("setfacl", "-m", ",".join(f"u:{user}:rwx" for user in range(1000, 2100)), other)
        longer = os.getxattr(other, name)
        fill_plainly(self.root / "filler", DATA)
        with self.fails_with(errno.ENOSPC):
            for number in range(10_000):
                os.setxattr(self.root / "filler", f"user.{number}", noise(number, 2000))
        before = metadata(self.root)
        with self.fails_with(errno.ENOSPC):
            os.setxattr(path, name, longer)
        self.assertEqual(metadata(self.root), before)
        self.remount()
        self.assertEqual(metadata(self.root), before)
        path.chmod(0o600)
        self.remount()
        self.assertEqual(path.stat().st_mode & 0o777, 0o600)


class Rewritten(CutTest):
    def test_a_file_that_was_emptied_has_its_new_contents_with_the_commit_after_close(self):
        paths = [self.root / name for name in ("open", "ftruncate", "read", "later", "mapped")]
        for path in paths:
            write_synced(path, b"old")
        paths[0].write_bytes(DATA)
        with paths[1].open("r+b") as file:
            file.truncate(0)
            file.write(DATA)
        with paths[2].open("wb", buffering=0) as file:
            file.write(DATA[:10])
            paths[2].read_bytes()
            file.write(DATA[10:])
        paths[3].write_bytes(b"")
        with paths[3].open("ab") as file:
            file.write(DATA)
        with paths[4].open("w+b") as file:
            file.truncate(len(DATA))
            view = mmap.mmap(file.fileno(), 0)
        with view:
            view[:] = DATA
        self.commit_and_cut()
        self.assertEqual([it.name for it in paths if it.read_bytes() != DATA], [])

    def test_closing_any_other_file_writes_nothing(self):
        new, appended = self.root / "new", self.root / "appended"
        appended.touch()
        appended.write_bytes(b"old")
        new.write_bytes(DATA)
        with appended.open("ab") as file:
            file.write(DATA)
        self.commit_and_cut()
        self.assertEqual((new.read_bytes(), appended.read_bytes()), (b"", b"old"))


class Appended(CutTest):
    START = MIB - 16 * PAGE

    def rewrite(self, path, flags):
        file = os.open(path, os.O_WRONLY | flags)
        os.pwrite(file, DATA[self.START : MIB], self.START)
        os.close(file)

    def sync_range(self, file):
        wait_write_wait, start = 7, ctypes.c_int64(self.START)
        self.assertEqual(libc.sync_file_range(file, start, ctypes.c_int64(0), wait_write_wait), 0)

    def store(self, file):
        """This splits a large folio."""
        with mmap.mmap(file, PAGE, offset=self.START) as view:
            view[0] = DATA[self.START]

    def msync(self, file):
        with mmap.mmap(file, 0) as view:
            view.flush(self.START, MIB - self.START)

    def advise(self, file):
        os.posix_fadvise(file, self.START, 0, os.POSIX_FADV_DONTNEED)

    def read_directly(self, path):
        file = os.open(path, os.O_RDONLY | os.O_DIRECT)
        os.pread(file, MIB, self.START)
        os.close(file)

    def test_writing_back_a_range_takes_what_was_appended_before_it(self):
        ways = {
            "O_DIRECT": lambda path: self.rewrite(path, os.O_DIRECT),
            "O_SYNC": lambda path: self.rewrite(path, os.O_SYNC),
            "O_DSYNC": lambda path: self.rewrite(path, os.O_DSYNC),
            "direct read": self.read_directly,
            "sync_file_range": through_descriptor(self.sync_range),
            "msync": through_descriptor(self.msync),
            "fadvise": through_descriptor(self.advise),
            "store": through_descriptor(self.store),
        }
        for name, way in ways.items():
            write_synced(self.root / name, DATA[:100])
            with (self.root / name).open("ab", buffering=0) as file:
                file.write(DATA[100:PAGE])
                file.write(DATA[PAGE:])
            way(self.root / name)
        self.commit_and_cut()
        found = {name: (self.root / name).read_bytes() for name in ways}
        self.assertEqual([name for name in ways if not DATA.startswith(found[name])], [])
        self.assertEqual([name for name in ways if len(found[name]) < MIB and name != "store"], [])

    def test_a_file_that_was_cut_short_is_appended_to_again(self):
        path = self.root / "file"
        write_synced(path, bytes(2 * MIB))
        with path.open("r+b", buffering=0) as file:
            file.truncate(0)
            file.write(DATA)
            self.msync(file.fileno())
            cut_power(self.root)
        self.remount()
        self.assertEqual(path.read_bytes()[:MIB], DATA[:MIB])

    def test_writeback_that_runs_beside_an_appender_leaves_no_gap(self):
        def append(file):
            for start in range(0, len(DATA), 1000):
                os.write(file, DATA[start : start + 1000])

        def write_back_the_end(file):
            start_only = 2
            while True:
                last = ctypes.c_int64(max(os.fstat(file).st_size - 1, 0))
                libc.sync_file_range(file, last, ctypes.c_int64(0), start_only)
                write_synced(self.root / "other", b"commits")

        for turn in range(1, 5):
            path = self.root / str(turn)
            with path.open("wb") as file, ThreadPoolExecutor() as pool:
                os.fsync(file.fileno())
                pool.submit(append, file.fileno())
                syncer = pool.submit(write_back_the_end, file.fileno())
                while path.stat().st_size < turn * len(DATA) // 5:
                    time.sleep(0.001)
                cut_power(self.root)
            self.assertIsInstance(syncer.exception(), OSError)
            self.remount()
            self.assertTrue(DATA.startswith(path.read_bytes()), turn)
