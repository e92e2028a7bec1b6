# SPDX-License-Identifier: GPL-2.0
"""Makes golden images in a guest: gild.py FORMAT NAME..., with 32 MiB and tests/golden shared."""

import json
import lzma
import os
import random
import stat
import sys
from pathlib import Path

from keys import ADIANTUM, Key, enable_verity
from manifest import manifest
from oracles import write_synced
from volume import MIB, PAGE, Volume, cut_power, fill, noise, run

TEXT = b"".join(b"line %d of some text\n" % number for number in range(8000))


def patch(path: Path, offset: int, data: bytes) -> None:
    with path.open("r+b", buffering=0) as file:
        os.pwrite(file.fileno(), data, offset)
        os.fsync(file.fileno())


def make_names(root: Path) -> None:
    for folder in ("short", "long", "twin"):
        (root / folder).mkdir()
    for number in range(150):
        (root / "short" / str(number)).write_bytes(TEXT[: number * 7])
    for number in range(8):
        (root / "long" / f"{number:n>200}").touch()
        os.link(root / "long" / f"{number:n>200}", root / "twin" / f"{number:n>200}")
    for name, kind in (("pipe", stat.S_IFIFO), ("disk", stat.S_IFBLK), ("port", stat.S_IFCHR)):
        os.mknod(root / name, kind | 0o640, os.makedev(300, 70_000))
    os.mknod(root / "socket", stat.S_IFSOCK | 0o600)
    os.symlink("short/1", root / "near")
    os.symlink("far/" * 1000, root / "far")
    os.chown(root / "short/1", 70_000, 80_000)
    os.utime(root / "short/1", ns=(-(10**18) - 1, 5 * 10**18 + 1))
    for number in range(20):
        os.setxattr(root / "short/2", f"user.{number}", TEXT[: number * 100])
    os.setxattr(root / "short/3", "trusted.large", TEXT[:65536])
    run("setfacl", "-m", "u:5:rw,d:g:6:r", root / "twin")
    run("chattr", "+idA", root / "short/4")


def make_contents(root: Path) -> None:
    for codec in ("zstd", "lz4", "lzo", "zlib", "none"):
        run("mount", "-o", f"remount,compress={codec},dedup", root)
        write_synced(root / codec, codec.encode() + TEXT)
    run("mount", "-o", "remount,compress=zstd", root)
    for name in ("noise", "deduplicated", "patched"):
        write_synced(root / name, noise(0, 8 * PAGE + 5))
    run("cp", "--reflink=always", root / "zstd", root / "clone")
    run("fallocate", "--length", "100k", root / "preallocated")
    patch(root / "preallocated", 3 * PAGE, b"written")
    for extent in range(100):
        patch(root / "lz4", MIB + extent * 2 * PAGE, b"%d" % extent)
    patch(root / "lzo", 17 << 40, b"far away")
    # Block n takes n + 1 changes, which gives every length of chain and both kinds of diff.
    for turn in range(8):
        for block in range(turn, 8):
            patch(root / "patched", block * PAGE + turn * 100, b"turn %d" % turn)
    patch(root / "patched", 0, TEXT[:2000])


def features(volume: Volume) -> None:
    root = volume.root
    make_names(root)
    make_contents(root)
    for name in ("first", "deleted", "abandoned"):
        run("ssdfsctl", "snapshot", "create", root, name)
        patch(root / "zlib", len(name) * PAGE, name.encode())
        (root / f"short/{100 + len(name)}").unlink()
        if name == "first":
            # With no room left, a truncate clips the last block.
            run("fallocate", "--length", str(volume.available() - MIB), root / "filler")
            run("chattr", "+m", root / "filler")
            fill(root / "filler", bytes(PAGE))
            os.truncate(root / "noise", 3 * PAGE + 5)
            (root / "filler").unlink()
    volume.unmount()
    run("ssdfsctl", "snapshot", "rollback", volume.device, "deleted")
    volume.mount("gc_budget=0")
    run("ssdfsctl", "snapshot", "delete", root, "deleted")
    # These leave an orphan, a queue of extents to free, and logs after the last checkpoint.
    with (root / "none").open("rb"):
        (root / "none").unlink()
        run("cp", "--reflink=always", root / "lz4", root / "queued")
        (root / "queued").unlink()
        patch(root / "clone", 5, b"changed")
        cut_power(root)


def migration(volume: Volume) -> None:
    # Stored whole, and yet small in the archive.
    volume.remount("compress=none,nodiffs,gc_budget=0")
    path, dice = volume.root / "file", random.Random(0)
    blocks = volume.available() * 9 // 10 // PAGE
    write_synced(path, b"".join(b"%8d" % block * (PAGE // 8) for block in range(blocks)))
    while volume.counter("blocks_copied") < 500 or not volume.counter("pebs_migrating"):
        patch(path, dice.randrange(blocks) * PAGE, dice.randbytes(8) * (PAGE // 8))
    cut_power(volume.root)


def stripes(volume: Volume) -> None:
    """Leaves a checkpoint that names unsettled logs, and logs after it."""
    volume.remount("compress=none")
    write_synced(volume.root / "numbers", b"".join(b"%8d" % n * (PAGE // 8) for n in range(400)))
    volume.remount("gc_budget=0")
    write_synced(volume.root / "text", TEXT)
    run("ssdfsctl", "snapshot", "create", volume.root, "first")
    patch(volume.root / "text", 5, b"changed")
    cut_power(volume.root)


def deltas(volume: Volume) -> None:
    """Leaves deltas of each codec against every kind of source, some in the last logs alone."""
    root, dice = volume.root, random.Random(0)
    contents = TEXT[: 12 * PAGE] + noise(0, 6 * PAGE) + bytes(3000) + noise(1, 2000)
    for number, codec in enumerate(("zstd", "zstd", "lz4", "lzo", "zlib", "zstd", "zstd")):
        run("mount", "-o", f"remount,compress={codec}", root)
        at = dice.randrange(len(contents))
        news = b"".join(b"%d news %d; " % (number, nth) for nth in range(60))
        contents = dice.randbytes(number) + contents[:at] + news + contents[at + 100 :]
        write_synced(root / str(number), contents)
        if number == 2:
            (root / "0").unlink()
            run("ssdfsctl", "snapshot", "create", root, "first")
            (root / "1").unlink()
    (root / "5").unlink()
    patch(root / "6", 13 * PAGE, b"a diff on a delta")
    cut_power(root)


def frameworks(volume: Volume) -> None:
    """Leaves encrypted, sealed and folded files and their quotas, some in the last logs alone."""
    root, key = volume.root, Key(volume.root).add()
    encrypted, folded = key.protect(root / "encrypted"), root / "folded"
    folded.mkdir()
    run("chattr", "+F", folded)
    run("ssdfsctl", "quota", "project", folded, "7")
    run("ssdfsctl", "quota", "set", root, "--project", "7", "--space", "9M", "--soft-inodes", "1")
    run("ssdfsctl", "quota", "grace", root, "group", "1h")
    for folder in (encrypted, key.protect(root / "adiantum", ADIANTUM), folded):
        for codec in ("zstd", "lz4", "none"):
            run("mount", "-o", f"remount,compress={codec}", root)
            write_synced(folder / f"Straße É {codec}", TEXT[: 5 * PAGE + 9])
        write_synced(folder / ("Noise" * 40), noise(0, 2 * PAGE + 5))
        os.chown(folder / ("Noise" * 40), 5, 6)
        os.symlink("Noise" * 40, folder / "link")
        enable_verity(folder / "Straße É zstd", 1024)
    run("ssdfsctl", "snapshot", "create", root, "first")
    patch(encrypted / "Straße É lz4", PAGE, b"changed")
    cut_power(root)


def plans(volume: Volume) -> None:
    """Leaves a kept folder whose blocks are those of a deleted line of history, and a trial."""
    root = volume.root
    (root / "kept").mkdir()
    write_synced(root / "kept/file", noise(0, 4 * PAGE))
    run("ssdfsctl", "snapshot", "create", root, "first")
    patch(root / "kept/file", 2 * PAGE, noise(1, 4 * PAGE))
    run("ssdfsctl", "snapshot", "rollback", "--at-next-mount", "--keep", "/kept", root, "first")
    volume.remount()
    run("ssdfsctl", "snapshot", "trial", "--keep", "/kept", root, "first")
    cut_power(root)


ALL_FRAMEWORKS = ["-O", "encrypt,verity,quota,casefold", "-E", "encoding_flags=strict", "-m", "1"]
IMAGES = {
    "features": (features, ["--no-deltas"]),
    "migration": (migration, ["--no-deltas"]),
    "parity": (stripes, ["--no-deltas", "--parity", "--page-size", "16K", "-e", "512K"]),
    "raid": (stripes, ["--no-deltas", "--raid", "4", "-e", "128K"]),
    "deltas": (deltas, []),
    "plans": (plans, []),
    "frameworks": (frameworks, ALL_FRAMEWORKS),
}

if __name__ == "__main__":
    disk = Volume()
    for name in sys.argv[2:]:
        make, layout = IMAGES[name]
        disk.mkfs("-L", name, *layout)
        disk.mount()
        make(disk)
        disk.unmount()
        stem = f"/share/{sys.argv[1]}-{name}"
        Path(f"{stem}.json").write_text(json.dumps(manifest(disk), indent=0) + "\n")
        Path(f"{stem}.img.xz").write_bytes(lzma.compress(disk.device.read_bytes(), preset=1))
