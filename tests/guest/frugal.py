# SPDX-License-Identifier: GPL-2.0
"""The guest's half of soak_memory.py: frugal.py {churn|idle}."""

import os
import random
import sys
from pathlib import Path

from volume import KERNEL_PAGE, MIB, PAGE, Volume, drop_caches, fill, meminfo, noise

CHUNK = noise("chunk", MIB)


def scatter(path: Path, count: int) -> None:
    """Overwrites blocks at random, each with noise from the middle of a block of the chunk."""
    dice, blocks = random.Random(0), path.stat().st_size // PAGE
    with path.open("r+b", buffering=0) as file:
        for turn in range(count):
            os.pwrite(file.fileno(), CHUNK[1 : PAGE + 1], dice.randrange(blocks) * PAGE)
            if turn % 1024 == 0:
                os.fsync(file.fileno())


def churn(volume: Volume) -> None:
    path = volume.root / "file"
    size = fill(path, CHUNK)
    print(f"{size // MIB} MiB filled", flush=True)
    os.truncate(path, size * 9 // 10)
    while volume.counter("blocks_copied") < 100_000:
        scatter(path, 200_000)
        with (volume.root / "more").open("wb") as file:
            file.writelines(CHUNK for _ in range(volume.available() // MIB - 1))
        written, copied = volume.counter("device_bytes") // MIB, volume.counter("blocks_copied")
        print(f"{written} MiB written, {copied} blocks migrated", flush=True)
    volume.unmount()
    volume.fsck()


def kernel_bytes() -> int:
    drop_caches()
    sizes = meminfo()
    # Memory that is free, or that programs and their files take, is not the kernel's.
    lists = Path("/proc/zoneinfo").read_text().split("count:")[1:]
    free = sizes["MemFree"] * 1024 + sum(int(it.split()[0]) for it in lists) * KERNEL_PAGE
    others = ("Active", "Inactive", "Unevictable")
    return (sizes["MemTotal"] - sum(sizes[it] for it in others)) * 1024 - free


def idle(volume: Volume) -> None:
    volume.unmount()
    before = kernel_bytes()
    volume.mount()
    with (volume.root / "file").open("wb") as file:
        file.writelines(CHUNK for _ in range(1024))
    for number in range(20_000):
        os.symlink("target", volume.root / str(number))
    scatter(volume.root / "file", 10_000)
    drop_caches()
    used = (kernel_bytes() - before) / MIB
    print(f"The mount takes {used:.1f} MiB")
    assert used < 32
    volume.unmount()


if __name__ == "__main__":
    disk = Volume()
    disk.mkfs("--no-deltas")
    disk.mount()
    {"churn": churn, "idle": idle}[sys.argv[1]](disk)
