# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 64M --disk 64M
"""The same calls on a volume and on ext4 give the same answers."""

import ctypes
import errno
import fcntl
import mmap
import os
import stat
import struct
import subprocess
import time
from pathlib import Path

from volume import PAGE, PUNCH_HOLE, VolumeTest, drop_caches, fallocate, noise, run

AT_FDCWD, AT_SYMLINK_NOFOLLOW, FICLONE = -100, 0x100, 0x40049409
BASIC_STATS, BTIME, DIOALIGN = 0x7FF, 0x800, 0x2000
ATTR_ENCRYPTED, ATTR_VERITY = 0x800, 0x100000
STATX = struct.Struct("IIQIIIH2xQQQQ16xq40xII16xII")
FIELDS = (
    "mask blksize attributes nlink uid gid mode ino size blocks attributes_mask btime"
    " rdev_major rdev_minor dio_mem_align dio_offset_align"
)

libc = ctypes.CDLL(None, use_errno=True)


def statx(path):
    answer, wanted = ctypes.create_string_buffer(256), BASIC_STATS | BTIME | DIOALIGN
    if libc.statx(AT_FDCWD, bytes(path), AT_SYMLINK_NOFOLLOW, wanted, answer):
        raise OSError(ctypes.get_errno(), "statx")
    return dict(zip(FIELDS.split(), STATX.unpack_from(answer), strict=True))


def outcome(call):
    try:
        call()
    except OSError as error:
        return errno.errorcode[error.errno]
    return "done"


def store(view):
    """Has the kernel store to the mapping, which gives EFAULT where a program would get SIGBUS."""
    with Path("/dev/zero").open("rb", buffering=0) as zeros:
        zeros.readinto(view)


class BesideExt4(VolumeTest):
    def setUp(self):
        super().setUp()
        self.ext4 = Path("/tmp/ext4")
        self.ext4.mkdir(exist_ok=True)
        run("mkfs.ext4", "-Fq", "-b", "4096", "-I", "256", "/dev/disk1")
        run("mount", "/dev/disk1", self.ext4)
        self.addCleanup(run, "umount", self.ext4)

    def describe_every_kind(self, root):
        root.mkdir()
        script = """
            mkdir empty full full/inner; touch nothing flagged; chattr +adc flagged
            echo text >short; ln short linked; head -c 100000 /dev/urandom >long
            truncate -s 5G sparse; fallocate -l 1M allocated; ln -s $(printf %0100d 0) symlink
            mkfifo fifo; mknod char c 1 3; mknod block b 4095 1048575; chown 70000:70001 short
        """
        run("sh", "-ec", script, cwd=root)
        os.mknod(root / "socket", stat.S_IFSOCK)
        found = {}
        for state in ("cached", "stored"):
            for entry in os.scandir(root):
                it = found[state, entry.name] = statx(Path(entry.path))
                self.assertEqual(it.pop("ino"), entry.inode())
                self.assertAlmostEqual(it.pop("btime"), time.time(), delta=600)
                # These two depend on the volume's features, and on the kernel.
                it["attributes_mask"] &= ~(ATTR_ENCRYPTED | ATTR_VERITY)
                it["dio_mem_align"] = it["dio_mem_align"] > 0
                if entry.is_dir():
                    # Each file system measures a directory in its own way.
                    it["size"], it["blocks"] = it["size"] > 0, None
            drop_caches()
        return found

    def test_statx_of_every_kind_of_inode(self):
        ours, theirs = (self.describe_every_kind(it / "all") for it in (self.root, self.ext4))
        self.maxDiff = None
        self.assertEqual(ours, theirs)

    def change_after_chattr(self, root, flag):
        path, source = root / f"file{flag}", root / "source"
        for it in (path, source):
            it.write_bytes(noise(it.name, 2 * PAGE))
        file, other = os.open(path, os.O_RDWR), os.open(source, os.O_RDONLY)
        direct, (outlet, inlet) = os.open(path, os.O_RDWR | os.O_DIRECT), os.pipe()
        for it in (file, other, direct, outlet, inlet):
            self.addCleanup(os.close, it)
        os.write(inlet, b"piped")
        with mmap.mmap(file, PAGE) as view, mmap.mmap(-1, PAGE) as aligned:
            view[0] = 1
            run("chattr", flag, path)
            before = path.read_bytes(), path.stat().st_mtime_ns
            calls = {
                "store": lambda: store(view),
                "write": lambda: os.write(file, b"new"),
                "direct write": lambda: os.write(direct, aligned),
                "splice": lambda: os.splice(outlet, file, 5),
                "sendfile": lambda: os.sendfile(file, other, 0, 5),
                "copy_file_range": lambda: os.copy_file_range(other, file, PAGE, 0, 0),
                "allocate": lambda: fallocate(file, 0, 0, 3 * PAGE),
                "punch": lambda: fallocate(file, PUNCH_HOLE, 0, PAGE),
                "truncate": lambda: os.ftruncate(file, PAGE),
                "chmod": lambda: os.fchmod(file, 0o600),
                "touch": lambda: os.utime(file),
                "setxattr": lambda: os.setxattr(file, "user.note", b"text"),
            }
            found = {name: outcome(call) for name, call in calls.items()}
        if flag == "+i" and root == self.root:
            self.assertEqual(outcome(lambda: fcntl.ioctl(file, FICLONE, other)), "EPERM")
        found["chattr"] = subprocess.call(["chattr", "+d", path], stderr=subprocess.DEVNULL)
        found["is unchanged"] = (path.read_bytes(), path.stat().st_mtime_ns) == before
        run("chattr", "-ia", path)
        found["write afterwards"] = outcome(lambda: os.write(file, b"new"))
        return found

    def test_a_descriptor_that_was_opened_before_chattr(self):
        self.maxDiff = None
        for flag in ("+i", "+a"):
            ours, theirs = (self.change_after_chattr(it, flag) for it in (self.root, self.ext4))
            self.assertEqual(ours, theirs, flag)
            self.assertEqual(ours["is unchanged"], flag == "+i")
