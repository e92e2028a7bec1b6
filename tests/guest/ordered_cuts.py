# SPDX-License-Identifier: GPL-2.0
"""Runs SQLite with ordered syncs on a recorded device, and checks it after cuts in that record."""

import contextlib
import ctypes
import os
import random
import shutil
import sqlite3
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from mapper import Entry, MappedTest, read_log
from oracles import write_synced
from volume import PAGE, Volume, noise, run

ACCOUNTS = 400
START_WRITEBACK = 2

libc = ctypes.CDLL(None, use_errno=True)


def transfer(database: sqlite3.Connection, rng: random.Random) -> None:
    """Changes pages all over the file, so that half of it would break the sum or an index."""
    with database:
        for amount in (1, 2, -3):
            database.execute(
                "update account set balance = balance + ?, note = ? where id = ?",
                (amount, rng.randbytes(rng.randrange(20, 300)), rng.randrange(ACCOUNTS)),
            )
        database.execute("insert into history(note) values(?)", (rng.randbytes(200),))


def disturb(folder: Path, other: Path, is_done: threading.Event) -> None:
    """Writes parts of the database back, as a shortage of memory would, and commits at any time."""
    rng = random.Random(2)
    while not is_done.wait(rng.random() / 25):
        for path in folder.iterdir():
            with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
                start, length = (ctypes.c_int64(rng.randrange(1, 30) * PAGE) for _ in range(2))
                libc.sync_file_range(file.fileno(), start, length, START_WRITEBACK)
        # A long direct write commits with no flush.
        flags = rng.choice([os.O_DIRECT, os.O_DIRECT, os.O_SYNC])
        descriptor = os.open(other, os.O_WRONLY | flags)
        os.write(descriptor, rng.randbytes(16 * PAGE))
        os.close(descriptor)


def between_flushes(log: Path) -> Iterator[list[Entry]]:
    writes: list[Entry] = []
    for entry in read_log(log):
        if entry.is_flush and writes:
            yield writes
            writes = []
        writes += [entry] if entry.data else []


class OrderedCuts(MappedTest):
    """Needs three disks: the volume, a larger one for the record, and one for the cuts."""

    cuts = 8
    commits = 40

    def record(self, journal_mode: str, log: Path) -> bytes:
        """Returns the device as it was before."""
        folder, other, rng = self.root / "data", self.root / "other", random.Random(1)
        folder.mkdir()
        run("ssdfsctl", "fsync", folder, "ordered")
        write_synced(other, noise("other", 16 * PAGE))
        with contextlib.closing(sqlite3.connect(folder / "db")) as database, database:
            database.executescript(
                f"pragma journal_mode={journal_mode};"
                "create table account(id integer primary key, balance integer, note blob);"
                "create index by_note on account(note);"
                "create table history(id integer primary key, note blob);"
            )
            rows = ((number, rng.randbytes(100)) for number in range(ACCOUNTS))
            database.executemany("insert into account values(?, 0, ?)", rows)
        self.volume.unmount()
        image = self.mapper.disk.read_bytes()
        self.mapper.become(f"log-writes {self.mapper.disk} {log}")
        self.volume.mount("commit=1")
        is_done = threading.Event()
        disturber = threading.Thread(target=disturb, args=(folder, other, is_done))
        disturber.start()
        try:
            with contextlib.closing(sqlite3.connect(folder / "db")) as database:
                database.executescript("pragma synchronous=full; pragma wal_autocheckpoint=30")
                for _ in range(self.commits):
                    transfer(database, rng)
        finally:
            is_done.set()
            disturber.join()
        self.volume.unmount()
        self.mapper.heal()
        return image

    def commits_on(self, replica: Volume) -> int:
        """Checks a copy of the database, so that the next cut can build on this one."""
        replica.mount("ro")
        with tempfile.TemporaryDirectory() as copy:
            try:
                shutil.copytree(replica.root / "data", copy, dirs_exist_ok=True)
            finally:
                replica.unmount()
            with contextlib.closing(sqlite3.connect(Path(copy, "db"))) as database:
                self.assertEqual(database.execute("pragma integrity_check").fetchall(), [("ok",)])
                totals = database.execute("select count(*), sum(balance) from account").fetchone()
                self.assertEqual(totals, (ACCOUNTS, 0))
                return int(database.execute("select count(*) from history").fetchone()[0])

    def check(self, journal_mode: str) -> None:
        log, replica, rng = Path("/dev/disk1"), Volume("/dev/disk2"), random.Random(3)
        write_synced(replica.device, self.record(journal_mode, log))
        spans = list(between_flushes(log))
        chosen = [nth * len(spans) // self.cuts for nth in range(self.cuts)]
        device, seen = os.open(replica.device, os.O_RDWR), []
        try:
            for nth, writes in enumerate(spans):
                old = [(it.offset, os.pread(device, len(it.data), it.offset)) for it in writes]
                for _ in range(chosen.count(nth)):
                    # One write is lost, and each of the others may be, in whole or from a page on.
                    lost = rng.choice(writes)
                    for it in (it for it in writes if it is not lost):
                        torn = rng.randrange(len(it.data)) // PAGE * PAGE
                        length = rng.choice([0, torn, len(it.data), len(it.data)])
                        os.pwrite(device, it.data[:length], it.offset)
                    os.fsync(device)
                    seen.append((nth, self.commits_on(replica)))
                    for offset, data in old:
                        os.pwrite(device, data, offset)
                for it in writes:
                    os.pwrite(device, it.data, it.offset)
            os.fsync(device)
        finally:
            os.close(device)
        self.assertEqual(self.commits_on(replica), self.commits)
        # No cut goes back behind one that came before an earlier flush.
        counts = [count for _, count in sorted(seen)]
        self.assertEqual(counts, sorted(counts))
        self.assertGreater(len(set(counts)), self.cuts // 4, counts)
        print(f"{journal_mode}: {len(counts)} cuts showed {len(set(counts))} states")
