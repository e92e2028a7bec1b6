# SPDX-License-Identifier: GPL-2.0
"""Fixtures for tests that use a mounted volume."""

import contextlib
import ctypes
import errno
import fcntl
import hashlib
import os
import shlex
import struct
import subprocess
import unittest
from collections.abc import Iterator
from pathlib import Path

# A file block, and a flash page. The kernel's page may be larger.
PAGE, MIB = 1 << 12, 1 << 20
KERNEL_PAGE = os.sysconf("SC_PAGE_SIZE")
PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 0x3, 0x8, 0x10
FS_IOC_SHUTDOWN, SHUTDOWN_NOLOGFLUSH = 0x8004587D, 2


# For mkfs, where copies of one chunk have to take their full room.
NO_DELTAS = ("--no-deltas",)


def run(*command: str | Path, status: int = 0, cwd: Path | None = None) -> str:
    """Returns what the command printed on both streams, having checked its status."""
    words = [str(word) for word in command]
    result = subprocess.run(
        words, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False
    )
    output = result.stdout.decode(errors="replace")
    if result.returncode != status:
        raise AssertionError(f"{shlex.join(words)} ended with {result.returncode}:\n{output}")
    return output


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def noise(seed: object, length: int) -> bytes:
    """Bytes that depend on the seed, and do not compress."""
    return hashlib.shake_128(repr(seed).encode()).digest(length)


def fill(path: Path, chunk: bytes) -> int:
    """Appends copies of the chunk until the volume is full, and returns the file's size."""
    with path.open("ab", buffering=0) as file:
        try:
            while True:
                file.write(chunk)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
        os.fsync(file.fileno())
        return file.tell()


def fill_plainly(path: Path, chunk: bytes) -> int:
    """Like `fill`, with no compression or deltas, so that each copy takes its full room."""
    path.touch()
    run("chattr", "+m", path)
    return fill(path, chunk)


def fallocate(file: int, mode: int, offset: int, length: int) -> None:
    """Unlike the program of that name, this does not sync the file."""
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.fallocate(file, mode, ctypes.c_int64(offset), ctypes.c_int64(length)):
        raise OSError(ctypes.get_errno(), "fallocate")


def cut_power(root: Path) -> None:
    folder = os.open(root, os.O_RDONLY)
    fcntl.ioctl(folder, FS_IOC_SHUTDOWN, struct.pack("I", SHUTDOWN_NOLOGFLUSH))
    os.close(folder)


def meminfo() -> dict[str, int]:
    """The figures of /proc/meminfo by name. Sizes are in KiB."""
    rows = (line.split() for line in Path("/proc/meminfo").read_text().splitlines())
    return {name.removesuffix(":"): int(figure) for name, figure, *_ in rows}


def kernel_log() -> str:
    """What the kernel has logged since the last call."""
    return run("dmesg", "--read-clear")


class Volume:
    """A device and the folder where it is mounted."""

    def __init__(self, device: str | Path = "/dev/disk0", root: str | Path = "/mnt") -> None:
        self.device = Path(device)
        self.root = Path(root)

    def mkfs(self, *arguments: str) -> None:
        run("mkfs.ssdfs_rs", "-f", "-q", *arguments, self.device)

    def mount(self, options: str = "defaults") -> None:
        self.root.mkdir(parents=True, exist_ok=True)
        run("mount", "-t", "ssdfs_rs", "-o", options, self.device, self.root)

    def unmount(self) -> None:
        run("umount", self.root)

    def remount(self, options: str = "defaults") -> None:
        """Unmounts and mounts, so that whatever is read next comes from the device."""
        self.unmount()
        self.mount(options)

    def fsck(self) -> None:
        run("fsck.ssdfs_rs", "-f", "-n", self.device)

    def is_mounted(self) -> bool:
        # Not by stat, which fails on a volume that has shut down.
        mounts = Path("/proc/mounts").read_text().splitlines()
        return any(line.split()[1] == str(self.root) for line in mounts)

    def options(self) -> list[str]:
        """Those that /proc/mounts shows."""
        mounts = (line.split() for line in Path("/proc/mounts").read_text().splitlines())
        return next(it[3] for it in mounts if it[1] == str(self.root)).split(",")

    def available(self) -> int:
        """What df shows, in bytes."""
        usage = os.statvfs(self.root)
        return usage.f_bavail * usage.f_frsize

    def sysfs(self, name: str) -> str:
        return Path("/sys/fs/ssdfs_rs", self.device.resolve().name, name).read_text()

    def counter(self, name: str) -> int:
        return int(self.sysfs(name))

    def _statistic(self, column: int) -> int:
        stat = Path("/sys/class/block", self.device.resolve().name, "stat")
        return int(stat.read_text().split()[column])

    def bytes_written(self) -> int:
        """What the device has been sent since the guest booted."""
        return self._statistic(6) * 512

    def bytes_discarded(self) -> int:
        return self._statistic(13) * 512

    def flushes(self) -> int:
        return self._statistic(15)


class Test(unittest.TestCase):
    @contextlib.contextmanager
    def fails_with(self, *numbers: int) -> Iterator[None]:
        with self.assertRaises(OSError) as caught:
            yield
        self.assertIn(caught.exception.errno, numbers, caught.exception)

    def assert_holds(self, path: Path, expected: bytes | bytearray) -> None:
        """Unlike assertEqual, this says in one line where a large file differs."""
        found = path.read_bytes()
        if found != expected:
            common = len(os.path.commonprefix([found, bytes(expected)]))
            self.fail(f"{path} has {len(found)} bytes for {len(expected)}; {common} are right")


class VolumeTest(Test):
    """Gives each test a new volume at `self.root`, and has fsck check it afterwards."""

    device = "/dev/disk0"
    mkfs_arguments: tuple[str, ...] = ()
    mount_options = "defaults"
    # Cleared by a test that damages the volume on purpose.
    expect_clean = True

    def setUp(self) -> None:
        self.volume = Volume(self.device)
        self.root = self.volume.root
        self.volume.mkfs(*self.mkfs_arguments)
        self.volume.mount(self.mount_options)
        self.addCleanup(self._finish)

    def remount(self) -> None:
        self.volume.remount(self.mount_options)

    def _finish(self) -> None:
        os.chdir("/")
        if self.volume.is_mounted():
            self.volume.unmount()
        if self.expect_clean:
            self.volume.fsck()
