#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""savings.py DEVICE ARCHIVE: prints the MiB written with each mechanism turned off in turn."""

import os
import sys
from pathlib import Path

from peers import Volume, call
from workloads import MIB, WORKLOADS, Trial, Work

STEPS = 300
OPTIONS = (
    "defaults",
    "compress=none",
    "nodiffs",
    "nodeltas",
    "noinline_data",
    "nodictionary",
    "dedup",
)


def small_updates(trial: Trial) -> Work:
    (trial.root / "data").write_bytes(trial.dice.randbytes(8 * MIB))
    with (trial.root / "data").open("r+b", buffering=0) as file:

        def update() -> None:
            for _ in range(10):
                os.pwrite(file.fileno(), trial.dice.randbytes(32), trial.dice.randrange(8 * MIB))
            os.fdatasync(file.fileno())

        return Work(trial.repeat(update))


def small_files(trial: Trial) -> Work:
    text = trial.text()
    trial.start()
    for number in range(3000):
        (trial.root / str(number)).write_bytes(text(trial.dice.randrange(20, 400)))
    return Work(3000)


def long_names(trial: Trial) -> Work:
    names = [trial.dice.randbytes(64).hex() for _ in range(500)]
    trial.start()
    for folder in (trial.root / str(number) for number in range(10)):
        folder.mkdir()
        call("touch", *names, cwd=folder)
    return Work(5000)


def plain_copy(trial: Trial) -> Work:
    (trial.root / "data").write_bytes(trial.dice.randbytes(16 * MIB))
    trial.start()
    call("cp", "--reflink=never", "data", "copy", cwd=trial.root)
    return Work(1)


ROWS = {
    "Unpacking source": WORKLOADS["unpack"].run,
    f"{STEPS} SQLite commits, journal": WORKLOADS["sqlite"].run,
    f"{STEPS} SQLite commits, WAL": WORKLOADS["sqlite-wal"].run,
    f"{STEPS} syncs of ten 32-byte updates to noise": small_updates,
    "3,000 files of 20 to 400 bytes": small_files,
    "Ten folders of the same 500 names of 128 bytes": long_names,
    "A plain copy of 16 MiB of noise": plain_copy,
}


def main(device: str, archive: str) -> None:
    print("| Workload |", " | ".join(f"`{it}`" for it in OPTIONS), "|")
    print("|" + " --- |" * (len(OPTIONS) + 1))
    for title, workload in ROWS.items():
        volumes = (Volume("ssdfs_rs", Path(device), Path("/mnt"), True, it) for it in OPTIONS)
        written = (Trial(it, Path(archive), STEPS).run(workload)[2] / MIB for it in volumes)
        print(f"| {title} |", " | ".join(f"{it:.2f}" for it in written), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
