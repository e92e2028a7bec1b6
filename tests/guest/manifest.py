# SPDX-License-Identifier: GPL-2.0
"""All that a program can see of a volume and its snapshots, as JSON values."""

import fcntl
import hashlib
import json
import os
import stat
from pathlib import Path

from keys import Key
from volume import Volume, run

GOLDEN = Path(__file__).resolve().parents[1] / "golden"
FS_IOC_GETFLAGS = 0x80086601


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def describe(path: Path) -> str:
    it = path.lstat()
    facts = [f"{it.st_mode:o}", it.st_ino, it.st_nlink, it.st_uid, it.st_gid, it.st_rdev]
    facts += [it.st_size, it.st_blocks, it.st_atime_ns, it.st_mtime_ns, it.st_ctime_ns]
    if stat.S_ISLNK(it.st_mode):
        facts.append(digest(os.readlink(bytes(path))))
    elif stat.S_ISREG(it.st_mode):
        with path.open("rb") as file:
            flags = fcntl.ioctl(file, FS_IOC_GETFLAGS, bytes(4))
            facts += [flags.hex(), digest(file.read(1 << 26))]
            file.seek(max(it.st_size - 4096, 0))
            facts.append(digest(file.read()))
    for name in sorted(os.listxattr(path, follow_symlinks=False)):
        facts.append(f"{name}={digest(os.getxattr(path, name, follow_symlinks=False))}")
    return " ".join(map(str, facts))


def manifest(volume: Volume) -> dict[str, dict[str, str]]:
    """Takes the volume unmounted, and writes nothing to it."""
    listed = json.loads(run("ssdfsctl", "snapshot", "list", volume.device, "--json"))
    views = {"identity": {"": run("ssdfsctl", "identify", volume.device)}}
    for options in ("ro", *(f"ro,snapshot={it['name']}" for it in listed)):
        volume.mount(options)
        try:
            if (volume.root / "encrypted").exists():
                Key(volume.root).add()
                views[f"{options} quotas"] = {"": run("ssdfsctl", "quota", "show", volume.root)}
            paths = sorted(volume.root.rglob("*"))
            views[options] = {str(it.relative_to(volume.root)): describe(it) for it in paths}
        finally:
            volume.unmount()
    return views
