# SPDX-License-Identifier: GPL-2.0
"""Device-mapper devices that fail on demand or record their writes."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from volume import VolumeTest, run

SECTOR = 512


class Mapper:
    """A device that begins as a plain view of `disk`."""

    def __init__(self, disk: Path) -> None:
        self.disk, self.name = disk, "tested"
        self.sectors = int(run("blockdev", "--getsz", disk))
        run("dmsetup", "create", self.name, "--table", f"0 {self.sectors} linear {disk} 0")
        minor = run("dmsetup", "info", "-c", "--noheadings", "-o", "minor", self.name)
        self.device = Path(f"/dev/dm-{minor.strip()}")

    def load(self, table: str) -> None:
        """Changes the table at an instant: the file system is neither frozen nor synced."""
        run("dmsetup", "load", self.name, "--table", table)
        run("dmsetup", "resume", "--nolockfs", self.name)

    def become(self, target: str) -> None:
        self.load(f"0 {self.sectors} {target}")

    def heal(self) -> None:
        self.become(f"linear {self.disk} 0")

    def fail_writes(self) -> None:
        self.become(f"flakey {self.disk} 0 0 3600 1 error_writes")

    @contextmanager
    def stalled(self) -> Iterator[None]:
        """Holds back every request."""
        run("dmsetup", "suspend", "--nolockfs", self.name)
        try:
            yield
        finally:
            run("dmsetup", "resume", self.name)

    def remove(self) -> None:
        run("dmsetup", "remove", self.name)


class MappedTest(VolumeTest):
    """Gives each test a volume on a `Mapper`."""

    def setUp(self) -> None:
        self.mapper = Mapper(Path("/dev/disk0"))
        self.addCleanup(self.mapper.remove)
        self.device = str(self.mapper.device)
        super().setUp()


@dataclass
class Entry:
    """One request that dm-log-writes recorded."""

    offset: int
    data: bytes
    is_flush: bool
    mark: str | None


def read_log(log: Path) -> Iterator[Entry]:
    """Discards come as writes of a pattern, since a device may return anything after one."""
    flush, discard, mark = 1, 4, 8
    with log.open("rb") as file:
        _, _, entries, sector_size = struct.unpack_from("<QQQI", file.read(SECTOR))
        for _ in range(entries):
            header = file.read(sector_size)
            sector, sectors, flags, length = struct.unpack_from("<QQQQ", header)
            size = sectors * sector_size
            data = b"\xa5" * size if flags & discard else file.read(size)
            text = header[32 : 32 + length].decode() if flags & mark else None
            yield Entry(sector * sector_size, data, bool(flags & flush), text)
