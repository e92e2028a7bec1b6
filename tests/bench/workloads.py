# SPDX-License-Identifier: GPL-2.0
"""What is measured. A workload prepares, calls `Trial.start`, and returns the work that it did."""

import ctypes
import json
import os
import random
import sqlite3
import tarfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from peers import Volume, call

KIB, MIB = 1 << 10, 1 << 20
FILES = 4000
# Long enough for several commits of the slowest file system on the slow disk.
SECONDS = 4


@dataclass
class Trial:
    """One run of one workload on a new volume."""

    volume: Volume
    archive: Path
    # How often a repeated step is done. By default it is repeated for a time.
    steps: int | None = None
    dice: random.Random = field(default_factory=lambda: random.Random(0))
    began: float = 0
    traffic: tuple[int, int] = (0, 0)

    @property
    def root(self) -> Path:
        return self.volume.root

    def run(self, workload: Callable[["Trial"], "Work"]) -> tuple[float, float, int, int]:
        """Returns the work done, its seconds, and the bytes and flushes up to the unmount."""
        self.volume.format()
        self.volume.mount()
        try:
            work = workload(self)
            self.sync()
            seconds = work.seconds or time.monotonic() - self.began
        finally:
            self.volume.unmount()
        written, flushes = self.volume.traffic()
        return work.amount, seconds, written - self.traffic[0], flushes - self.traffic[1]

    def sync(self) -> None:
        folder = os.open(self.root, os.O_RDONLY)
        status = ctypes.CDLL(None).syncfs(folder)
        os.close(folder)
        if status != 0:
            raise RuntimeError(f"{self.root} could not be synced")

    def start(self, *, cold: bool = False) -> None:
        if cold:
            self.volume.unmount()
            self.volume.mount()
        self.sync()
        self.traffic, self.began = self.volume.traffic(), time.monotonic()

    def repeat(self, step: Callable[[], object]) -> int:
        self.start()
        steps = 0
        while steps < self.steps if self.steps else time.monotonic() < self.began + SECONDS:
            step()
            steps += 1
        return steps

    def text(self) -> Callable[[int], bytes]:
        """A source of excerpts from the archive's files."""
        with tarfile.open(self.archive) as archive:
            files = (archive.extractfile(it) for _, it in zip(range(100), archive, strict=False))
            whole = b"".join(file.read() for file in files if file)

        def excerpt(length: int) -> bytes:
            start = self.dice.randrange(len(whole) - length)
            return whole[start : start + length]

        return excerpt

    def fio(self, options: str) -> list[dict[str, Any]]:
        # With one buffer for all writes, fio's overwrites would be stored as diffs.
        common = "--output-format=json --refill_buffers --fallocate=none --group_reporting"
        output = call("fio", *common.split(), *options.split(), cwd=self.root)
        jobs: list[dict[str, Any]] = json.loads(output[output.index("{") :])["jobs"]
        return jobs

    def noise(self, size: int) -> Iterator[bytes]:
        """Chunks that do not compress. Copies of one would be stored as deltas."""
        chunk = self.dice.randbytes(MIB)
        for _ in range(size // MIB):
            yield chunk.translate(bytes(self.dice.sample(range(256), 256)))

    def write(self, chunks: Iterable[bytes]) -> None:
        with (self.root / "data").open("wb", buffering=0) as file:
            file.writelines(chunks)

    def fill(self, size: int) -> None:
        """Writes the incompressible file `data`."""
        self.write(self.noise(size))


@dataclass(frozen=True)
class Work:
    amount: float
    # As the program timed it. Otherwise it runs from the start to the end of a sync.
    seconds: float | None = None


@dataclass(frozen=True)
class Workload:
    title: str
    unit: str
    disks: tuple[str, ...]
    run: Callable[[Trial], Work]
    compresses: bool = True


def synced_appends(trial: Trial) -> Work:
    text = trial.text()
    with (trial.root / "log").open("ab", buffering=0) as log:

        def append() -> None:
            log.write(text(trial.dice.randrange(60, 240)))
            os.fsync(log.fileno())

        return Work(trial.repeat(append))


def sqlite_commits(trial: Trial, journal: str) -> Work:
    text, rows = trial.text(), 2000
    with closing(sqlite3.connect(trial.root / "database")) as database:
        database.executescript(
            f"PRAGMA journal_mode = {journal}; PRAGMA synchronous = FULL;"
            "CREATE TABLE events(source INTEGER, hits INTEGER DEFAULT 0, detail BLOB);"
            "CREATE INDEX sources ON events(source)"
        )

        def commit(inserts: int = 1) -> None:
            events = [(trial.dice.randrange(1 << 30), text(100)) for _ in range(inserts)]
            with database:
                database.executemany("INSERT INTO events(source, detail) VALUES(?, ?)", events)
                chosen = [trial.dice.randrange(rows) + 1]
                database.execute("UPDATE events SET hits = hits + 1 WHERE rowid = ?", chosen)

        commit(rows)
        return Work(trial.repeat(commit))


def safe_saves(trial: Trial) -> Work:
    text, draft = trial.text(), trial.root / "draft"
    folder = os.open(trial.root, os.O_RDONLY)

    def save() -> None:
        with draft.open("wb", buffering=0) as file:
            file.write(text(800))
            os.fsync(file.fileno())
        draft.replace(trial.root / f"settings-{trial.dice.randrange(16)}")
        os.fsync(folder)

    try:
        return Work(trial.repeat(save))
    finally:
        os.close(folder)


def postmark(trial: Trial) -> Work:
    transactions = 4000
    trial.start()
    script = f"set number 1000\nset transactions {transactions}\nrun\nquit\n"
    if "Deleting files" not in (output := call("postmark", given=script, cwd=trial.root)):
        raise RuntimeError(f"postmark did not finish: {output}")
    return Work(transactions)


def bonnie(trial: Trial) -> Work:
    trial.start()
    call("bonnie++", *("-u", "root", "-q", "-f", "-r", "0", "-s", "32", "-n", "2"), cwd=trial.root)
    return Work(1)


def dbench(trial: Trial) -> Work:
    trial.start()
    output = call("dbench", "--timelimit", str(2 * SECONDS), "--directory", trial.root, "4")
    return Work(float(output.rpartition("Throughput")[2].split()[0]) * 2 * SECONDS, 2 * SECONDS)


def unpack(trial: Trial) -> Work:
    trial.start()
    call("tar", "--extract", "--file", trial.archive, cwd=trial.root)
    return Work(trial.archive.stat().st_size / MIB)


def on_files(trial: Trial, *command: str) -> Work:
    """A program without an interpreter, whose own time would hide the file system's."""
    names = [f"file-{number}" for number in range(FILES)]
    if command != ("touch",):
        call("touch", *names, cwd=trial.root)
    trial.start(cold=True)
    call(*command, *names, cwd=trial.root)
    return Work(FILES)


def fio_work(trial: Trial, options: str, direction: str, unit: int) -> Work:
    done = trial.fio(options)[0][direction]
    return Work(done["io_bytes"] / unit, done["runtime"] / 1000)


def fsyncs(trial: Trial, jobs: int, size: int) -> Work:
    trial.start()
    options = f"--name=log --numjobs={jobs} --thread --rw=write --bs={size} --size=64M --fsync=1"
    return fio_work(trial, f"{options} --create_on_open=1 --runtime={SECONDS}", "write", size)


def sequential_write(trial: Trial) -> Work:
    chunks = list(trial.noise(128 * MIB))
    trial.start()
    trial.write(chunks)
    return Work(128)


def cold_reads(trial: Trial, pattern: str, size: int, jobs: int) -> Work:
    trial.fill(256 * MIB)
    trial.start(cold=True)
    share = f"--numjobs={jobs} --thread --size={256 // jobs}M --offset_increment={256 // jobs}M"
    options = f"--name=data --filename=data --rw={pattern} --bs={size} {share} --runtime={SECONDS}"
    return fio_work(trial, options, "read", size)


RANDOM_WRITES = "--name=data --filename=data --rw=randwrite --bs=4k --norandommap --fdatasync=256"


def random_writes(trial: Trial) -> Work:
    trial.fill(trial.volume.size() // 2)
    trial.start()
    limit = f"--end_fsync=1 --runtime={2 * SECONDS}"
    return fio_work(trial, f"{RANDOM_WRITES} {limit}", "write", 4 * KIB)


def aged_writes(trial: Trial) -> Work:
    size = trial.volume.size()
    trial.fill(size * 6 // 10)
    skewed = f"{RANDOM_WRITES} --random_distribution=zipf:0.99 --end_fsync=1"
    trial.fio(f"{skewed} --io_size={size} --randseed=1")
    trial.start()
    return fio_work(trial, f"{skewed} --io_size={size // 4} --randseed=2", "write", 4 * KIB)


def fsync_beside_a_stream(trial: Trial) -> Work:
    """Counts one fsync in the time that 99 of 100 stay under."""
    trial.start()
    both = f"--rw=write --create_on_open=1 --time_based --runtime={2 * SECONDS}"
    small = "--name=small --bs=512 --size=1M --fsync=1"
    stream = "--name=stream --new_group --bs=1M --size=192M"
    latencies = trial.fio(f"{both} {small} {stream}")[0]["sync"]["lat_ns"]
    return Work(1, latencies["percentile"]["99.000000"] / 1e9)


PLAIN, SLOW, BOTH = ("plain",), ("slow",), ("plain", "slow")
WORKLOADS = {
    "appends": Workload("Synced log lines", "lines", BOTH, synced_appends),
    "sqlite": Workload("SQLite, journal", "commits", BOTH, lambda it: sqlite_commits(it, "DELETE")),
    "sqlite-wal": Workload("SQLite, WAL", "commits", BOTH, lambda it: sqlite_commits(it, "WAL")),
    "saves": Workload("Safe saves", "saves", BOTH, safe_saves),
    "postmark": Workload("Postmark", "transactions", BOTH, postmark),
    "unpack": Workload("Unpacking source", "MiB", BOTH, unpack),
    "random-writes": Workload("Random writes, half full", "blocks", BOTH, random_writes),
    "aged": Workload("Skewed writes, aged", "blocks", PLAIN, aged_writes),
    "fsync-4": Workload("fsync, four threads", "fsyncs", SLOW, lambda it: fsyncs(it, 4, 512)),
    "fsync-tail": Workload("fsync beside a stream, p99", "fsyncs", BOTH, fsync_beside_a_stream),
    "bonnie": Workload("Bonnie++", "runs", PLAIN, bonnie, False),
    "dbench": Workload("dbench", "MB", PLAIN, dbench, False),
    "create": Workload("Create", "files", PLAIN, lambda it: on_files(it, "touch"), False),
    "stat": Workload("Cold stat", "files", PLAIN, lambda it: on_files(it, "stat", "-c%s"), False),
    "unlink": Workload("Unlink", "files", PLAIN, lambda it: on_files(it, "rm"), False),
    "fsync": Workload("fsync", "fsyncs", PLAIN, lambda it: fsyncs(it, 1, 4 * KIB), False),
    "write": Workload("Sequential write", "MiB", PLAIN, sequential_write, False),
    "read": Workload("Sequential read", "MiB", PLAIN, lambda it: cold_reads(it, "read", MIB, 1)),
    "read-4": Workload(
        "Sequential read, four jobs", "MiB", PLAIN, lambda it: cold_reads(it, "read", MIB, 4)
    ),
    "random-read": Workload(
        "Random read", "blocks", PLAIN, lambda it: cold_reads(it, "randread", 4 * KIB, 1)
    ),
    "random-read-4": Workload(
        "Random read, four jobs", "blocks", PLAIN, lambda it: cold_reads(it, "randread", 4 * KIB, 4)
    ),
}
