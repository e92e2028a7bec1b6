# SPDX-License-Identifier: GPL-2.0
"""The guest's half of test_travel.py: traveller.py STOP checks the volume, then adds to it."""

import contextlib
import json
import mmap
import os
import sqlite3
import sys
from pathlib import Path

from manifest import manifest
from oracles import write_synced
from volume import PAGE, PUNCH_HOLE, Test, Volume, fallocate, noise, run

LAST_MANIFEST = Path("/share/manifest.json")
# Not a whole number of pages of any size.
SHARED_SIZE = 61 * PAGE + 100
ROWS = 200


def edits(stop: int) -> list[tuple[int, bytes]]:
    """Stores to the shared file: within a block, across blocks, and at its very end."""
    starts = [block * PAGE + 1000 * stop for block in range(stop, 55, 7)]
    stores = [(start, noise((stop, start), 10 + start % 5000)) for start in starts]
    return [*stores, (SHARED_SIZE - 8, noise(stop, 8))]


def hole(stop: int) -> tuple[int, int]:
    return (5 * stop + 1) * PAGE, PAGE + 10


def own_files(stop: int) -> dict[str, bytes]:
    text = b"".join(b"line %d of stop %d\n" % (line, stop) for line in range(9000))
    small = {f"small-{size}": text[:size] for size in range(0, 20_000, 1500)}
    return {"text": text, "noise": noise(stop, 70 * PAGE + 1), **small}


def add(root: Path, stop: int) -> None:
    folder = root / str(stop)
    folder.mkdir()
    for name, data in own_files(stop).items():
        write_synced(folder / name, data)
    os.setxattr(folder / "text", "user.kernel", os.uname().release.encode())
    os.symlink("far/" * 1000, folder / "symlink")
    run("cp", "--reflink=always", root / "shared", folder / "clone")
    run("ssdfsctl", "snapshot", "create", root, f"stop-{stop}")

    with (root / "shared").open("r+b") as file, mmap.mmap(file.fileno(), 0) as view:
        for start, data in edits(stop):
            view[start : start + len(data)] = data
        fallocate(file.fileno(), PUNCH_HOLE, *hole(stop))
    with contextlib.closing(sqlite3.connect(root / "database")) as database, database:
        database.execute("CREATE TABLE IF NOT EXISTS visits(stop, number)")
        database.executemany("INSERT INTO visits VALUES(?, ?)", ((stop, it) for it in range(ROWS)))


def check(root: Path, stops: int) -> None:
    """Compares with what the stops so far meant to write."""
    test, shared = Test(), bytearray(noise("shared", SHARED_SIZE))
    for stop in range(stops):
        for name, data in own_files(stop).items():
            test.assert_holds(root / str(stop) / name, data)
        test.assert_holds(root / str(stop) / "clone", shared)
        offset, length = hole(stop)
        for start, data in (*edits(stop), (offset, bytes(length))):
            shared[start : start + len(data)] = data
    test.assert_holds(root / "shared", shared)
    with contextlib.closing(sqlite3.connect(root / "database")) as database:
        test.assertEqual(database.execute("PRAGMA integrity_check").fetchall(), [("ok",)])
        test.assertEqual(len(database.execute("SELECT * FROM visits").fetchall()), stops * ROWS)


def main(stop: int) -> None:
    volume, test = Volume(), Test()
    test.maxDiff = None
    if stop == 0:
        volume.mkfs()
        volume.mount()
        write_synced(volume.root / "shared", noise("shared", SHARED_SIZE))
    else:
        test.assertEqual(manifest(volume), json.loads(LAST_MANIFEST.read_text()))
        volume.mount()
    add(volume.root, stop)
    volume.remount()
    check(volume.root, stop + 1)
    volume.unmount()
    volume.fsck()
    LAST_MANIFEST.write_text(json.dumps(manifest(volume)))
    print(f"stop {stop} is done on {os.uname().release}, with pages of {mmap.PAGESIZE} bytes")


if __name__ == "__main__":
    main(int(sys.argv[1]))
