# SPDX-License-Identifier: GPL-2.0
"""Fixtures for tests that use a mounted volume."""

import os
import shlex
import subprocess
import unittest
from pathlib import Path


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

    def bytes_written(self) -> int:
        """What the device has been sent since the guest booted."""
        stat = Path("/sys/class/block", self.device.resolve().name, "stat")
        return int(stat.read_text().split()[6]) * 512


class VolumeTest(unittest.TestCase):
    """Gives each test a new volume at `self.root`, and has fsck check it afterwards."""

    mkfs_arguments: tuple[str, ...] = ()
    mount_options = "defaults"
    # Cleared by a test that damages the volume on purpose.
    expect_clean = True

    def setUp(self) -> None:
        self.volume = Volume()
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
