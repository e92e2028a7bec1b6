#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Turns the lines of measure.py into tables of medians, and charts beside the file."""

import argparse
import json
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import chart
from peers import FILE_SYSTEMS
from workloads import KIB, WORKLOADS

OURS = "ssdfs_rs"
CHARTED = ("appends", "sqlite", "sqlite-wal", "saves", "postmark", "unpack", "random-writes")


@dataclass(frozen=True)
class Result:
    disk: str
    workload: str
    fs: str
    amount: float
    seconds: float
    bytes_written: int
    flushes: int

    def rate(self) -> float:
        return self.amount / self.seconds

    def kib_each(self) -> float:
        return self.bytes_written / KIB / self.amount


# By workload, then by file system.
Medians = dict[str, dict[str, float]]


def medians(results: list[Result], figure: Callable[[Result], float]) -> Medians:
    samples: dict[str, dict[str, list[float]]] = {}
    for result in results:
        samples.setdefault(result.workload, {}).setdefault(result.fs, []).append(figure(result))
    return {
        workload: {fs: statistics.median(values) for fs, values in samples[workload].items()}
        for workload in WORKLOADS
        if workload in samples
    }


def table(heading: str, rows: Medians, cell: Callable[[dict[str, float], str], str]) -> str:
    columns = [fs for fs in FILE_SYSTEMS if any(fs in row for row in rows.values())]
    lines = [[heading, *columns], ["---"] * (len(columns) + 1)]
    for name, row in rows.items():
        cells = (cell(row, fs) if fs in row else "" for fs in columns)
        lines.append([f"{WORKLOADS[name].title} ({WORKLOADS[name].unit})", *cells])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def plain(row: dict[str, float], fs: str) -> str:
    return f"{row[fs]:,.0f}" if row[fs] >= 100 else f"{row[fs]:.3g}"


def ratio(row: dict[str, float], fs: str) -> str:
    """Our own rate, and for a peer how many times as fast we are."""
    return f"{row[OURS] / row[fs]:.2f}×" if fs != OURS and OURS in row else plain(row, fs)


def report(path: Path) -> None:
    results = [Result(**json.loads(line)) for line in path.read_text().splitlines()]
    for disk in dict.fromkeys(result.disk for result in results):
        own = [result for result in results if result.disk == disk]
        rates, written = medians(own, Result.rate), medians(own, Result.kib_each)
        written = {name: row for name, row in written.items() if name in (*CHARTED, "aged")}
        shared = [result for result in own if result.workload == "fsync-4"]
        flushes = medians(shared, lambda result: result.flushes / result.amount)
        print(f"## The {disk} disk\n")
        for heading, rows, cell in (
            ("A second", rates, ratio),
            ("KiB written for each", written, plain),
            ("Flushes for each", flushes, plain),
        ):
            if rows:
                print(table(heading, rows, cell))
        for name, title, rows in (
            ("speed", f"Speed on the {disk} disk: longer is better", rates),
            ("writes", "Bytes written: shorter is better", written),
        ):
            groups = {WORKLOADS[it].title: rows[it] for it in CHARTED if it in rows}
            if groups:
                path.with_name(f"{disk}-{name}.svg").write_text(chart.bars(title, groups, OURS))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    report(parser.parse_args().results)
