# SPDX-License-Identifier: GPL-2.0
"""Workloads that can tell whether a volume kept its promises through a power cut.

Each takes numbered steps. Once a step has returned, no cut may undo it.
"""

import contextlib
import os
import random
import sqlite3
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

from volume import MIB, PAGE, noise


def write_synced(path: Path, data: bytes) -> None:
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


class Oracle(ABC):
    def __init__(self, root: Path) -> None:
        self.path = root / type(self).__name__

    @abstractmethod
    def prepare(self) -> None:
        """Takes step 0. The caller syncs."""

    @abstractmethod
    def step(self, number: int) -> None: ...

    @abstractmethod
    def check(self, returned: int) -> int:
        """Fails unless the steps up to `returned` are there. Returns the last one to go on from."""


class Log(Oracle):
    """Appends. Whatever the file has, synced or not, must be what was written."""

    RECORD = 333

    def prepare(self) -> None:
        self.path.touch()

    def step(self, number: int) -> None:
        with self.path.open("r+b", buffering=0) as file:
            os.pwrite(file.fileno(), noise(number, self.RECORD), (number - 1) * self.RECORD)
            os.fdatasync(file.fileno())

    def check(self, returned: int) -> int:
        data = self.path.read_bytes()
        whole = len(data) // self.RECORD
        assert whole >= returned, f"the log has {whole} of {returned} records"
        expected = b"".join(noise(number, self.RECORD) for number in range(1, whole + 2))
        assert expected.startswith(data), "the log has foreign bytes"
        return whole


class NewFiles(Oracle):
    """Syncs new files but not their folder, and deletes old ones while they are open."""

    KEPT = 20

    def contents(self, number: int) -> bytes:
        return noise(number, 1 + number * 7919 % (100 << number % 11))

    def prepare(self) -> None:
        self.path.mkdir()

    def step(self, number: int) -> None:
        with contextlib.ExitStack() as stack:
            if (old := self.path / str(number - self.KEPT)).exists():
                stack.enter_context(old.open("rb"))
                old.unlink()
            write_synced(self.path / str(number), self.contents(number))

    def check(self, returned: int) -> int:
        numbers = sorted(int(name) for name in os.listdir(self.path)) or [0]
        first, last = numbers[0], numbers[-1]
        assert last >= returned, f"file {returned} is gone"
        assert numbers == list(range(first, last + 1)), f"names are out of order: {numbers}"
        assert last - self.KEPT < first <= max(1, last - self.KEPT + 2), f"wrong files: {numbers}"
        for number in filter(None, numbers):
            data, expected = (self.path / str(number)).read_bytes(), self.contents(number)
            if data != expected:
                assert number == last > returned, f"synced file {number} differs"
                assert expected.startswith(data), f"file {number} has foreign bytes"
                return last - 1
        return last


class Replaced(Oracle):
    """Replaces a file by rename and never syncs: any version may be found, but only whole."""

    def contents(self, number: int) -> bytes:
        return struct.pack("<Q", number) + noise(number, number * 7919 % (8 * PAGE))

    def prepare(self) -> None:
        self.path.write_bytes(self.contents(0))

    def step(self, number: int) -> None:
        new = self.path.with_suffix(".new")
        new.write_bytes(self.contents(number))
        new.rename(self.path)

    def check(self, returned: int) -> int:
        data = self.path.read_bytes()
        number = int.from_bytes(data[:8], "little")
        assert data == self.contents(number), f"version {number} is not whole"
        return number


class Overwritten(Oracle):
    """Overwrites a large file at random, which keeps the collector busy."""

    BLOCKS, BLOCKS_A_STEP = 12 * MIB // PAGE, 48
    FILLER = noise("filler", 2 * PAGE)

    def block(self, index: int, number: int) -> bytes:
        shift = (index + number * 61) % PAGE
        return struct.pack("<II", index, number) + self.FILLER[shift : shift + PAGE - 8]

    def chosen(self, number: int) -> list[int]:
        return random.Random(number).sample(range(self.BLOCKS), self.BLOCKS_A_STEP)

    def prepare(self) -> None:
        self.path.write_bytes(b"".join(self.block(index, 0) for index in range(self.BLOCKS)))

    def step(self, number: int) -> None:
        with self.path.open("r+b") as file:
            for index in self.chosen(number):
                os.pwrite(file.fileno(), self.block(index, number), index * PAGE)
            os.fdatasync(file.fileno())

    def check(self, returned: int) -> int:
        data = self.path.read_bytes()
        assert len(data) == self.BLOCKS * PAGE, f"the file has {len(data)} bytes"
        oldest = {index: it for it in range(1, returned + 1) for index in self.chosen(it)}
        for index in range(self.BLOCKS):
            block = data[index * PAGE : (index + 1) * PAGE]
            number = int.from_bytes(block[4:8], "little")
            assert block == self.block(index, number), f"block {index} has foreign bytes"
            assert number >= oldest.get(index, 0), f"block {index} is stale"
        return returned


class Database(Oracle):
    """Moves money between SQLite rows, with a rollback journal."""

    ACCOUNTS, JOURNAL, LOCKING = 500, "DELETE", "NORMAL"

    @contextlib.contextmanager
    def connect(self) -> Iterator[sqlite3.Connection]:
        with contextlib.closing(sqlite3.connect(self.path)) as database:
            database.execute(f"PRAGMA locking_mode={self.LOCKING}").fetchall()
            database.executescript(f"PRAGMA journal_mode={self.JOURNAL}; PRAGMA synchronous=EXTRA")
            yield database

    def prepare(self) -> None:
        with self.connect() as database, database:
            database.execute("CREATE TABLE accounts(id INTEGER PRIMARY KEY, money, step, note)")
            database.execute("CREATE INDEX by_money ON accounts(money)")
            rows = ((it, noise(it, 300)) for it in range(self.ACCOUNTS))
            database.executemany("INSERT INTO accounts VALUES(?, 0, 0, ?)", rows)

    def step(self, number: int) -> None:
        accounts = random.Random(number).sample(range(self.ACCOUNTS), 4)
        with self.connect() as database, database:
            for account, amount in zip(accounts, (number, -number, 1, -1), strict=True):
                database.execute(
                    "UPDATE accounts SET money = money + ?, step = ?, note = ? WHERE id = ?",
                    (amount, number, noise(number, number % 900), account),
                )

    def check(self, returned: int) -> int:
        with self.connect() as database:
            verdict = database.execute("PRAGMA integrity_check").fetchall()
            money, last = database.execute("SELECT sum(money), max(step) FROM accounts").fetchone()
        assert verdict == [("ok",)], verdict
        assert money == 0, "a transaction is there in part"
        assert last >= returned, f"transaction {returned} is gone"
        return int(last)


class WalDatabase(Database):
    JOURNAL = "WAL"


class UnmappedWalDatabase(WalDatabase):
    """Keeps its index on the heap. A store to a mapped file of a stopped volume is a SIGBUS."""

    LOCKING = "EXCLUSIVE"


# The last step of each oracle that is known to have returned.
Progress = dict[str, int]


class Oracles:
    """One of each, on one volume."""

    def __init__(self, root: Path, wal: type[WalDatabase] = WalDatabase) -> None:
        kinds = (Log, NewFiles, Replaced, Overwritten, Database, wal)
        self.all: dict[str, Oracle] = {kind.__name__: kind(root) for kind in kinds}
        self.progress: Progress = dict.fromkeys(self.all, 0)

    def prepare(self) -> None:
        for oracle in self.all.values():
            oracle.prepare()
        os.sync()

    def step(self, name: str) -> int:
        self.all[name].step(self.progress[name] + 1)
        self.progress[name] += 1
        return self.progress[name]

    def check(self) -> None:
        for name, oracle in self.all.items():
            self.progress[name] = oracle.check(self.progress[name])
