#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""traces.py DEVICE ARCHIVE FOLDER [FS...]: records the requests of a few workloads, in a guest."""

import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from cards import CARDS, Kind, Request
from peers import SECTOR, Volume, call
from savings import small_updates
from workloads import MIB, WORKLOADS, Trial, Work

TRACEFS = Path("/sys/kernel/tracing")
EVENT = TRACEFS / "events/block/block_rq_issue"
BUFFER_KIB = 16 << 10
# A flush before it, the operation and force unit access; then the first sector and their number.
ISSUE = re.compile(r"block_rq_issue: \S+ (F?)([A-Z])(F?)[A-Z]* \d+ \(.*?\) (\d+) \+ (\d+)")
MARK = "the workload starts"

STEPS = 1000
ROWS = {
    "log": (f"{STEPS:,} synced log lines", WORKLOADS["appends"].run),
    "wal": (f"{STEPS:,} SQLite commits, WAL", WORKLOADS["sqlite-wal"].run),
    "updates": (f"{STEPS:,} syncs of ten 32-byte updates", small_updates),
    "stream": ("128 MiB of noise", WORKLOADS["write"].run),
}
# Each is a file system and the options for its mkfs.
COLUMNS = ("ssdfs_rs", "ssdfs_rs --page-size 16K", "ext4", "f2fs")


def parse(lines: Iterable[str]) -> Iterator[Request]:
    """The requests that change a device, from the text of the kernel's trace."""
    for line in lines:
        if line.rstrip().endswith(MARK):
            yield Request(Kind.START)
        elif match := ISSUE.search(line):
            flushes, operation, forced, sector, sectors = match.groups()
            extent = int(sector) * SECTOR, int(sectors) * SECTOR
            if flushes or operation == "F":
                yield Request(Kind.FLUSH)
            if operation == "D":
                yield Request(Kind.DISCARD, *extent)
            # A card has no request that writes zeros, and would be sent them.
            elif operation in "WNZ" and int(sectors):
                yield Request(Kind.FORCED_WRITE if forced else Kind.WRITE, *extent)


class MarkedTrial(Trial):
    def start(self, *, cold: bool = False) -> None:
        super().start(cold=cold)
        (TRACEFS / "trace_marker").write_text(MARK)


def watch(device: Path) -> None:
    if not EVENT.exists():
        call("mount", "-t", "tracefs", "tracefs", TRACEFS)
    number = device.stat().st_rdev
    (TRACEFS / "buffer_size_kb").write_text(str(BUFFER_KIB))
    # The kernel keeps 20 bits for the minor number.
    (EVENT / "filter").write_text(f"dev == {os.major(number) << 20 | os.minor(number)}")
    (EVENT / "enable").write_text("1")


def record(volume: Volume, archive: Path, workload: Callable[[Trial], Work]) -> list[Request]:
    """All requests from mkfs to the unmount."""
    (TRACEFS / "trace").write_text("")
    written = MarkedTrial(volume, archive, STEPS).run(workload)[2]
    trace = list(parse((TRACEFS / "trace").read_text().splitlines()))
    measured = trace[trace.index(Request(Kind.START)) :]
    traced = sum(it.length for it in measured if it.kind in (Kind.WRITE, Kind.FORCED_WRITE))
    if traced != written:
        raise RuntimeError(f"the trace has {traced} bytes of writes, and the device took {written}")
    return trace


def path_of(folder: Path, row: str, column: str) -> Path:
    return folder / f"{row}.{column.replace(' ', '')}.trace"


def save(path: Path, trace: list[Request]) -> None:
    path.write_text("".join(f"{it.kind.value} {it.offset} {it.length}\n" for it in trace))


def load(path: Path) -> list[Request]:
    rows = map(str.split, path.read_text().splitlines())
    return [Request(Kind(kind), int(offset), int(length)) for kind, offset, length in rows]


def print_table(folder: Path) -> None:
    """Prints the MiB that each card programs, for the traces that are in `folder`."""
    print("| Workload | Card |", " | ".join(COLUMNS), "|")
    print("|" + " --- |" * (len(COLUMNS) + 2))
    for row, (title, _) in ROWS.items():
        paths = [path_of(folder, row, it) for it in COLUMNS]
        traces = [load(it) if it.exists() else None for it in paths]
        for name, card in CARDS.items():
            cells = (f"{card().replay(it) / MIB:,.0f}" if it else "" for it in traces)
            print(f"| {title} | {name} |", " | ".join(cells), "|")
            title = ""


def main(device: str, archive: str, folder: str, *chosen: str) -> None:
    watch(Path(device))
    for column in COLUMNS:
        name, *options = column.split()
        if chosen and name not in chosen:
            continue
        volume = Volume(name, Path(device), Path("/mnt"), mkfs_options=tuple(options))
        for row, (title, workload) in ROWS.items():
            print(f"{column}: {title}", file=sys.stderr, flush=True)
            save(path_of(Path(folder), row, column), record(volume, Path(archive), workload))


if __name__ == "__main__":
    main(*sys.argv[1:])
