#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Prints a table of costs that are counted and not timed. It runs in a guest."""

import argparse
import os
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from peers import FILE_SYSTEMS, Volume, call
from workloads import KIB, MIB, WORKLOADS, Trial, Work, unpack

BLOCK = 4 * KIB
STEPS = 500
# As on the slow disk.
REQUESTS_A_SECOND, BYTES_A_SECOND = 2000, 80e6
FILES_PER_FOLDER = 100
GROWTH = 10


def instructions() -> int:
    """What all tasks have run so far, where the guest's clock counts instructions."""
    # A task's time is added when it leaves the processor.
    time.sleep(1e-6)
    rows = map(str.split, Path("/proc/schedstat").read_text().splitlines())
    return sum(int(row[7]) for row in rows if row[0].startswith("cpu"))


@dataclass
class CountedTrial(Trial):
    instructions_before: int = 0
    reads_before: tuple[int, int] = (0, 0)

    def start(self, *, cold: bool = False) -> None:
        super().start(cold=cold)
        self.reads_before, self.instructions_before = self.volume.reads(), instructions()

    def instructions_for_each(self, work: Work) -> float:
        self.sync()
        return (instructions() - self.instructions_before) / work.amount

    def reads(self) -> tuple[int, int]:
        requests, size = self.volume.reads()
        return requests - self.reads_before[0], size - self.reads_before[1]


@contextmanager
def new_trial(fs: str, arguments: argparse.Namespace) -> Iterator[CountedTrial]:
    volume = Volume(fs, arguments.device, Path("/mnt"))
    volume.format()
    volume.mount()
    try:
        yield CountedTrial(volume, arguments.archive, STEPS)
    finally:
        volume.unmount()


def read_back(trial: Trial) -> Work:
    """Reads all of the file `data` from a new mount."""
    buffer = bytearray(MIB)
    trial.start(cold=True)
    with (trial.root / "data").open("rb", buffering=0) as file:
        return Work(sum(iter(partial(file.readinto, buffer), 0)) / MIB)


def read_blocks(trial: Trial, blocks: list[int]) -> Work:
    trial.start(cold=True)
    with (trial.root / "data").open("rb", buffering=0) as file:
        for block in blocks:
            os.pread(file.fileno(), BLOCK, block * BLOCK)
    return Work(len(blocks))


def write_blocks(trial: Trial, blocks: list[int], blocks_per_sync: int) -> Work:
    """Writes noise to these blocks of the file `data`."""
    writes = [(trial.dice.randbytes(BLOCK), it * BLOCK) for it in blocks]
    (trial.root / "data").touch()
    trial.start(cold=True)
    with (trial.root / "data").open("r+b", buffering=0) as file:
        for nth, (content, offset) in enumerate(writes, 1):
            os.pwrite(file.fileno(), content, offset)
            if nth % blocks_per_sync == 0:
                os.fdatasync(file.fileno())
    return Work(len(blocks))


def some_blocks(trial: Trial, share: int) -> list[int]:
    """One in `share` of the blocks of the file `data`, in no order."""
    blocks = (trial.root / "data").stat().st_size // BLOCK
    return trial.dice.sample(range(blocks), blocks // share)


def fresh_file(trial: Trial) -> Work:
    trial.fill(64 * MIB)
    return read_back(trial)


def random_reads(trial: Trial) -> Work:
    trial.fill(64 * MIB)
    return read_blocks(trial, some_blocks(trial, 8))


def random_reads_of_text(trial: Trial) -> Work:
    call("cp", trial.archive, trial.root / "data")
    return read_blocks(trial, some_blocks(trial, 8))


def random_writes(trial: Trial) -> Work:
    trial.fill(64 * MIB)
    return write_blocks(trial, some_blocks(trial, 4), 256)


def overwritten_file(trial: Trial) -> Work:
    trial.fill(32 * MIB)
    write_blocks(trial, some_blocks(trial, 2), 16)
    return read_back(trial)


def used_database(trial: Trial) -> Work:
    text, rows = trial.text(), 100_000
    with closing(sqlite3.connect(trial.root / "data")) as database:
        with database:
            database.execute("CREATE TABLE events(hits INTEGER DEFAULT 2, detail BLOB)")
            events = ([text(100)] for _ in range(rows))
            database.executemany("INSERT INTO events(detail) VALUES(?)", events)
        for _ in range(STEPS):
            chosen = ([it + 1] for it in trial.dice.sample(range(rows), 10))
            with database:
                database.executemany("UPDATE events SET hits = hits + 1 WHERE rowid = ?", chosen)
    return read_back(trial)


def synced_log(trial: Trial) -> Work:
    WORKLOADS["appends"].run(trial)
    (trial.root / "log").rename(trial.root / "data")
    return read_back(trial)


def source_tree(trial: Trial) -> Work:
    work = unpack(trial)
    trial.start(cold=True)
    # tar reads no contents for an archive that is /dev/null.
    call("tar", "--create", "--file", "/dev/zero", ".", cwd=trial.root)
    return work


def grow_names(trial: Trial, count: int, per_folder: int) -> Iterator[tuple[str, Work]]:
    """Makes `count` empty files, and then looks at each and deletes each, in no order."""
    folders = [trial.root / str(number) for number in range(-(-count // per_folder))]
    for folder in folders:
        folder.mkdir()
    paths = [f"{folders[it // per_folder]}/file-{it}" for it in range(count)]
    operations: dict[str, Callable[[str], object]] = {
        "create": os.mknod,
        "stat": os.stat,
        "unlink": os.unlink,
    }
    for name, operation in operations.items():
        trial.start(cold=True)
        for path in paths:
            operation(path)
        yield name, Work(count)
        trial.dice.shuffle(paths)


def grow_extents(trial: Trial, count: int) -> Iterator[tuple[str, Work]]:
    """Writes every other block of a file, and then reads each and overwrites each, in no order."""
    blocks = list(range(0, 2 * count, 2))
    yield "add", write_blocks(trial, blocks, 256)
    trial.dice.shuffle(blocks)
    yield "read", read_blocks(trial, blocks)
    yield "overwrite", write_blocks(trial, blocks, 256)


def timed(name: str) -> tuple[str, Callable[[Trial], Work]]:
    return f"{WORKLOADS[name].title} ({WORKLOADS[name].unit})", WORKLOADS[name].run


PROCESSOR = (
    *map(timed, ("appends", "sqlite", "sqlite-wal", "saves", "create", "stat", "unlink", "write")),
    ("Sequential read (MiB)", fresh_file),
    ("Random read (blocks)", random_reads),
    ("Random read of text (blocks)", random_reads_of_text),
    ("Random write (blocks)", random_writes),
)
READING = (
    (f"A SQLite file after {STEPS} commits of ten updates", used_database),
    ("32 MiB of noise, half overwritten at random", overwritten_file),
    (f"{STEPS} synced log lines", synced_log),
    ("A tree of source files", source_tree),
    ("64 MiB of noise, written once", fresh_file),
)
GROWING: dict[str, Callable[[Trial, int], Iterator[tuple[str, Work]]]] = {
    "Files": lambda trial, count: grow_names(trial, count, FILES_PER_FOLDER),
    "Entries of one folder": lambda trial, count: grow_names(trial, count, count),
    "Extents of one file": grow_extents,
}
# A row's title, and a cell for each file system.
Rows = Iterator[tuple[str, list[str]]]


def processor(arguments: argparse.Namespace) -> Rows:
    def cell(fs: str, workload: Callable[[Trial], Work]) -> str:
        with new_trial(fs, arguments) as trial:
            return f"{trial.instructions_for_each(workload(trial)) / 1000:,.0f}"

    for title, workload in PROCESSOR:
        yield title, [cell(fs, workload) for fs in arguments.fs]


def reading(arguments: argparse.Namespace) -> Rows:
    def cell(fs: str, workload: Callable[[Trial], Work]) -> str:
        with new_trial(fs, arguments) as trial:
            workload(trial)
            requests, size = trial.reads()
        return f"{requests:,}; {(requests / REQUESTS_A_SECOND + size / BYTES_A_SECOND) * 1000:,.0f}"

    for title, workload in READING:
        yield title, [cell(fs, workload) for fs in arguments.fs]


def growth(arguments: argparse.Namespace) -> Rows:
    def costs(fs: str, what: str, count: int) -> dict[str, float]:
        with new_trial(fs, arguments) as trial:
            phases = GROWING[what](trial, count)
            return {name: trial.instructions_for_each(work) for name, work in phases}

    for what in GROWING:
        few = [costs(fs, what, arguments.items) for fs in arguments.fs]
        many = [costs(fs, what, GROWTH * arguments.items) for fs in arguments.fs]
        for name in few[0]:
            pairs = ((a[name], b[name]) for a, b in zip(few, many, strict=True))
            yield f"{what}: {name}", [f"{a / 1000:,.0f}; {b / a:.2f}×" for a, b in pairs]


@dataclass(frozen=True)
class Table:
    heading: str
    rows: Callable[[argparse.Namespace], Rows]
    counts_instructions: bool = True


TABLES = {
    "instructions": Table("Thousands of instructions for each", processor),
    "reading": Table("Reading back: requests; milliseconds", reading, False),
    "growth": Table(f"Thousands of instructions for each; at {GROWTH} times as many", growth),
}


def add_items(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--items", type=int, default=2000, help="that growth starts from")


def print_row(cells: Iterable[str]) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("device", type=Path, help="whose contents are destroyed")
    parser.add_argument("archive", type=Path)
    parser.add_argument("--fs", action="append", choices=FILE_SYSTEMS)
    add_items(parser)
    arguments = parser.parse_args()
    arguments.fs = arguments.fs or list(FILE_SYSTEMS)
    Path("/proc/sys/kernel/sched_schedstats").write_text("1")
    table = TABLES[arguments.table]
    print_row([table.heading, *arguments.fs])
    print_row(["---"] * (len(arguments.fs) + 1))
    for title, cells in table.rows(arguments):
        print_row([title, *cells])


if __name__ == "__main__":
    main()
