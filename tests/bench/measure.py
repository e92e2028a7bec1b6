#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Runs the benchmark on a device, whose contents it destroys, and prints a JSON line a trial."""

import argparse
import json
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

from peers import FILE_SYSTEMS, Volume
from report import Result
from workloads import MIB, WORKLOADS, Trial

SMALLEST_DEVICE = 512 * MIB


def measure(fs: str, workload: str, arguments: argparse.Namespace, root: Path) -> Result:
    volume = Volume(fs, arguments.destroy, root, WORKLOADS[workload].compresses)
    figures = Trial(volume, arguments.archive).run(WORKLOADS[workload].run)
    return Result(arguments.disk, workload, fs, *figures)


def add_choices(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--fs", action="append", choices=FILE_SYSTEMS, help="default: all")
    add("--workload", action="append", choices=WORKLOADS, help="default: all for the disk")
    add("--runs", type=int, default=3, help="of each trial; default: 3")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--destroy", type=Path, required=True, metavar="DEVICE", help="a spare block device")
    add("--archive", type=Path, required=True, help="an uncompressed tar file of source code")
    add("--disk", default="device", help="its name in the results")
    add_choices(parser)
    arguments = parser.parse_args()
    if not arguments.destroy.is_block_device():
        parser.error(f"{arguments.destroy} is not a block device")
    if not arguments.archive.is_file():
        parser.error(f"{arguments.archive} is not a file")
    if Volume("", arguments.destroy, Path()).size() < SMALLEST_DEVICE:
        parser.error(f"{arguments.destroy} has less than {SMALLEST_DEVICE // MIB} MiB")
    arguments.archive = arguments.archive.resolve()

    root = Path(tempfile.mkdtemp())
    for workload in arguments.workload or WORKLOADS:
        # In turn, so that a busy moment of the machine does not fall on one file system.
        for fs in (arguments.fs or list(FILE_SYSTEMS)) * arguments.runs:
            print(json.dumps(asdict(measure(fs, workload, arguments, root))), flush=True)
    root.rmdir()


if __name__ == "__main__":
    try:
        main()
    except (RuntimeError, OSError) as error:
        sys.exit(f"measure.py: {error}")
