# SPDX-License-Identifier: GPL-2.0
"""The file systems that are compared, and the device that they take turns on."""

import subprocess
from dataclasses import dataclass
from pathlib import Path

SECTOR = 512


@dataclass(frozen=True)
class FileSystem:
    mkfs: str
    options: str = "noatime"


# All have 4 KiB blocks, and leave no initialisation for after the mount.
FILE_SYSTEMS = {
    "ssdfs_rs": FileSystem("mkfs.ssdfs_rs -f -q"),
    "ext4": FileSystem("mkfs.ext4 -F -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0"),
    "f2fs": FileSystem("mkfs.f2fs -f -q"),
    "btrfs": FileSystem("mkfs.btrfs -f -q -m single", "noatime,ssd,compress=zstd:1"),
    "xfs": FileSystem("mkfs.xfs -f -q -s size=4096"),
}
WITHOUT_COMPRESSION = {"ssdfs_rs": "noatime,compress=none", "btrfs": "noatime,ssd"}


def call(*command: str | Path, given: str | None = None, cwd: Path | None = None) -> str:
    """Returns what the command printed, or fails with that."""
    done = subprocess.run(
        command, input=given, cwd=cwd, capture_output=True, errors="replace", check=False
    )
    if done.returncode != 0:
        raise RuntimeError(f"{command[0]} ended with {done.returncode}: {done.stdout}{done.stderr}")
    return done.stdout


@dataclass(frozen=True)
class Volume:
    name: str
    device: Path
    root: Path
    compresses: bool = True
    more_options: str = "defaults"
    mkfs_options: tuple[str, ...] = ()

    def format(self) -> None:
        call("wipefs", "--all", "--quiet", self.device)
        call(*FILE_SYSTEMS[self.name].mkfs.split(), *self.mkfs_options, self.device)

    def mount(self) -> None:
        options = FILE_SYSTEMS[self.name].options
        if not self.compresses:
            options = WITHOUT_COMPRESSION.get(self.name, options)
        options += f",{self.more_options}"
        call("mount", "-t", self.name, "-o", options, self.device, self.root)

    def unmount(self) -> None:
        call("umount", self.root)

    def size(self) -> int:
        return int(self._attribute("size")) * SECTOR

    def traffic(self) -> tuple[int, int]:
        """The bytes written to the device and its cache flushes, since boot."""
        columns = self._attribute("stat").split()
        return int(columns[6]) * SECTOR, int(columns[15])

    def reads(self) -> tuple[int, int]:
        """The read requests that have reached the device and their bytes, since boot."""
        columns = self._attribute("stat").split()
        return int(columns[0]), int(columns[2]) * SECTOR

    def _attribute(self, name: str) -> str:
        return Path("/sys/class/block", self.device.resolve().name, name).read_text()
