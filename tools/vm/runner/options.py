# SPDX-License-Identifier: GPL-2.0
"""The command line."""

import argparse
import math
import re
from dataclasses import dataclass
from pathlib import Path

from .kernels import KERNELS, Arch

DISK_FLAGS = ("zoned", "fdp", "slow", "ro")
KILL_MARKER = "KILL-MARKER"


@dataclass(frozen=True)
class Disk:
    """An image file that outlives the run, or the size of a blank disk that does not."""

    backing: Path | int
    flags: frozenset[str]

    @property
    def is_nvme(self) -> bool:
        return bool(self.flags & {"zoned", "fdp"})


@dataclass(frozen=True)
class Options:
    kernel: str
    disks: list[Disk]
    share: Path | None
    cpus: int
    mem: int
    count_instructions: bool
    timeout: float | None
    kill_after: float | None
    log: Path | None
    build: bool
    kunit: bool
    stdin: bool
    command: list[str]

    @property
    def arch(self) -> Arch:
        return KERNELS[self.kernel]


def parse_size(text: str) -> int | None:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)(?:([KMGT])(?:i?B)?)?", text, re.IGNORECASE)
    if not match:
        return None
    unit: int = 1024 ** " KMGT".index((match[2] or " ").upper())
    return int(float(match[1]) * unit)


def memory(text: str) -> int:
    size = parse_size(text + "M" if text.isdigit() else text)
    if not size:
        raise argparse.ArgumentTypeError(f"{text} is not a size such as 512M or 2G")
    return size


def disk(text: str) -> Disk:
    name, flags = text, set()
    while (parts := name.rpartition(","))[2] in DISK_FLAGS and parts[0]:
        name = parts[0]
        flags.add(parts[2])
    if {"zoned", "fdp"} <= flags:
        raise argparse.ArgumentTypeError("a disk cannot be both zoned and fdp")
    if {"zoned", "ro"} <= flags or {"fdp", "ro"} <= flags:
        raise argparse.ArgumentTypeError("QEMU's NVMe disks (zoned, fdp) cannot be ro")
    if size := parse_size(name):
        return Disk(size, frozenset(flags))
    if not Path(name).is_file():
        raise argparse.ArgumentTypeError(
            f"{name} is neither a size such as 256M nor an existing image file"
            f" (either may be followed by ,{' ,'.join(DISK_FLAGS)})"
        )
    if "zoned" in flags:
        raise argparse.ArgumentTypeError(
            "QEMU forgets write pointers when it ends, so a zoned disk takes a size, not an image"
        )
    return Disk(Path(name).resolve(), frozenset(flags))


def directory(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a directory")
    return Path(text).resolve()


def seconds(text: str) -> float:
    value = float(text)
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a number of seconds")
    return value


def parse() -> Options:
    parser = argparse.ArgumentParser(
        prog="tools/vm/run",
        description="Run COMMAND, or else a shell, in a guest with ssdfs_rs loaded.",
        epilog="The status is COMMAND's, or 124 after a timeout, 125 after a kernel fault"
        " or a failure to build or boot, and 137 after --kill-after.",
    )
    add = parser.add_argument
    add("--kernel", choices=KERNELS, default="stock", help="default: stock")
    add(
        "--disk",
        dest="disks",
        action="append",
        type=disk,
        default=[],
        metavar="SIZE|IMAGE[,FLAG]",
        help=f"add /dev/disk0, /dev/disk1, ...; the flags are {', '.join(DISK_FLAGS)}",
    )
    add("--share", type=directory, metavar="DIR", help="show DIR, writable, at /share")
    add("--cpus", type=int, metavar="N", help="default: 2")
    add("--mem", type=memory, default="2G", metavar="SIZE", help="default: 2G")
    add(
        "--count-instructions",
        action="store_true",
        help="emulate one processor, whose clock gains a nanosecond with each instruction",
    )
    add("--timeout", type=seconds, metavar="SECONDS", help="limit the time from boot to the end")
    add(
        "--kill-after",
        type=seconds,
        metavar="SECONDS",
        help=f"kill the guest this long after COMMAND prints the line {KILL_MARKER}",
    )
    add("--log", type=Path, metavar="FILE", help="save the kernel log")
    add("--no-build", dest="build", action="store_false", help="use the last module and tools")
    add("--no-kunit", dest="kunit", action="store_false", help="do not run KUnit at insmod")
    add("--stdin", action="store_true", help="give COMMAND this terminal or standard input")
    add("command", nargs=argparse.REMAINDER, metavar="-- COMMAND...")
    arguments = parser.parse_args()
    if arguments.cpus is None:
        arguments.cpus = 1 if arguments.count_instructions else 2
    if arguments.count_instructions and arguments.cpus != 1:
        parser.error("--count-instructions takes one processor, as all would share its clock")
    if arguments.cpus < 1:
        parser.error("--cpus must be at least 1")
    if arguments.command[:1] == ["--"]:
        del arguments.command[0]
    if not arguments.command:
        arguments.command, arguments.stdin = ["bash"], True
    return Options(**vars(arguments))
