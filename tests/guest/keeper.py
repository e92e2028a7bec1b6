# SPDX-License-Identifier: GPL-2.0
"""The guest's half of soak_reboots.py: keeper.py {store|check} {tree|bulk}."""

import contextlib
import os
import sqlite3
import sys
import tarfile
from pathlib import Path

from volume import MIB, PAGE, Volume, noise, run

ARCHIVE = Path("/share/tree.tar")
ENTRIES, ROWS = 100_000, 100_000


class Tree:
    def __init__(self, root: Path) -> None:
        self.root = root

    def store(self) -> None:
        run("tar", "--numeric-owner", "--delay-directory-restore", "-xf", ARCHIVE, "-C", self.root)

    def check(self) -> None:
        assert not run("tar", "--numeric-owner", "--compare", "-f", ARCHIVE, "-C", self.root)
        # tar overlooks extra files, and the owners and times of folders and symbolic links.
        with tarfile.open(ARCHIVE) as archive:
            expected = {f"{it.name} {it.uid} {it.gid} {int(it.mtime)}" for it in archive}
        found = set(
            run("find", self.root, "-mindepth", "1", "-printf", r"%P %U %G %Ts\n").splitlines()
        )
        assert found == expected, sorted(found ^ expected)[:20]
        print(f"{len(found)} entries are equal")


class Bulk:
    """A large file, a large folder and a database, which together do not fit in memory."""

    def __init__(self, root: Path) -> None:
        self.file, self.folder, self.database = root / "file", root / "folder", root / "database"
        self.filler = noise("filler", MIB)

    def chunk(self, number: int) -> bytearray:
        """Every block differs from all others."""
        data = bytearray(self.filler)
        data[0::PAGE] = bytes([number % 256]) * (MIB // PAGE)
        data[1::PAGE] = bytes([number // 256]) * (MIB // PAGE)
        return data

    def store(self) -> None:
        with self.file.open("wb") as file:
            file.writelines(map(self.chunk, range(1024)))
        self.folder.mkdir()
        for number in range(ENTRIES):
            os.symlink(str(number), f"{self.folder}/entry-{number}")
        with contextlib.closing(sqlite3.connect(self.database)) as database:
            database.execute("CREATE TABLE items(id INTEGER PRIMARY KEY, name UNIQUE)")
            for first in range(0, ROWS, 5000):
                rows = ((it, f"item {it * 7919 % ROWS:60}") for it in range(first, first + 5000))
                with database:
                    database.executemany("INSERT INTO items VALUES(?, ?)", rows)

    def check(self) -> None:
        with self.file.open("rb") as file:
            for number in range(1024):
                assert file.read(MIB) == self.chunk(number), f"MiB {number} differs"
            assert not file.read(1)
        assert len(os.listdir(self.folder)) == ENTRIES
        for number in range(ENTRIES):
            assert os.readlink(f"{self.folder}/entry-{number}") == str(number)
        with contextlib.closing(sqlite3.connect(self.database)) as database:
            assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            query = "SELECT count(*) FROM items WHERE name = printf('item %60d', id * 7919 % ?)"
            assert database.execute(query, (ROWS,)).fetchall() == [(ROWS,)]
        print(f"1 GiB, {ENTRIES} entries and {ROWS} rows are equal")


def main(phase: str, kind: str) -> None:
    volume = Volume()
    contents = Tree(volume.root) if kind == "tree" else Bulk(volume.root)
    if phase == "store":
        volume.mkfs()
        volume.mount()
        contents.store()
        volume.unmount()
        print(f"{volume.bytes_written() / MIB:.1f} MiB were written")
    else:
        volume.mount()
        contents.check()
        volume.unmount()
        volume.fsck()
    run("rmmod", "ssdfs_rs")


if __name__ == "__main__":
    main(*sys.argv[1:])
