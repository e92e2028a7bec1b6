# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 128M --mem 512M
"""`ssdfsctl defrag` and the levels of zstd, with the module and through FUSE."""

import errno
import fcntl
import json
import os
import random
import struct
import subprocess
from pathlib import Path

from daemon import NOBODY, FuseVolume
from volume import MIB, PAGE, PUNCH_HOLE, Volume, VolumeTest, fallocate, run

DEFRAG = 0xC048D50D


def text(size: int) -> bytearray:
    source = b"".join(it.read_bytes() for it in sorted(Path(__file__).parent.glob("*.py")))
    return bytearray((source * (size // len(source) + 1))[:size])


def edited(path: Path, size: int = MIB) -> bytearray:
    """Writes a file that has a diff in each block, and returns its contents."""
    contents = text(size)
    with path.open("wb", buffering=0) as file:
        file.write(contents)
        os.fsync(file.fileno())
        for offset in range(9, size, PAGE):
            contents[offset] ^= 1
        os.pwrite(file.fileno(), contents, 0)
        os.fsync(file.fileno())
    return contents


def defrag(*arguments, status=0):
    output = run("ssdfsctl", "defrag", "--json", *arguments, status=status)
    return json.loads(output.splitlines()[0])


def times(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_atime_ns, status.st_mtime_ns, status.st_ctime_ns


class Defrag(VolumeTest):
    def check_a_tree(self, volume):
        folder = volume.root / "a" / "b"
        folder.mkdir(parents=True)
        file = folder / "file"
        contents = edited(file)
        os.link(file, volume.root / "link")
        os.mkfifo(folder / "pipe")
        (folder / "out").symlink_to("/etc")
        os.sync()
        before, written = (times(file), times(folder)), volume.bytes_written()
        planned = defrag("--dry-run", volume.root)
        self.assertEqual((planned["files"], planned["rewritten_bytes"]), (1, MIB))
        self.assertEqual(volume.bytes_written(), written)

        self.assertIn("This will write", run("ssdfsctl", "defrag", volume.root))
        cost = volume.bytes_written() - written
        self.assertAlmostEqual(cost, planned["flash_bytes"], delta=cost / 4)
        self.assertEqual(defrag(file)["rewritten_bytes"], 0)
        harder = defrag("--level=9", file)
        self.assertLess(harder["added_bytes"], harder["freed_bytes"] * 0.95)

        self.assertIn("levels 1 to 19", run("ssdfsctl", "defrag", "-l20", file, status=2))
        self.assertIn("not ssdfs_rs", run("ssdfsctl", "defrag", "/etc", status=1))
        self.assertIn("as root", run(*NOBODY, "ssdfsctl", "defrag", file, status=1))
        volume.remount("ro")
        self.assertEqual((times(file), times(folder)), before)
        self.assert_holds(file, contents)
        self.assertIn("read-only", run("ssdfsctl", "defrag", file, status=1))

    def test_a_tree_keeps_its_contents_and_times_at_the_cost_foretold(self):
        self.check_a_tree(self.volume)

    def test_so_it_does_through_fuse(self):
        self.volume.unmount()
        volume = FuseVolume()
        volume.mount()
        self.check_a_tree(volume)

    def test_snapshots_are_left_alone_unless_so_wished(self):
        contents = edited(self.root / "file")
        run("ssdfsctl", "snapshot", "create", self.root, "old")
        left = defrag(self.root)
        self.assertEqual((left["rewritten_bytes"], left["snapshot_bytes"]), (0, MIB))
        self.assertEqual(defrag("--unshare", self.root)["rewritten_bytes"], MIB)
        view = Volume(root="/view")
        view.mount("ro,snapshot=old")
        self.addCleanup(view.unmount)
        self.assert_holds(view.root / "file", contents)
        self.assertIn("read-only", run("ssdfsctl", "defrag", view.root, status=1))

    def test_a_file_is_written_meanwhile_and_the_tool_is_killed(self):
        path, dice = self.root / "file", random.Random(1)
        contents = edited(path, 2 * MIB)
        command = ("ssdfsctl", "defrag", "--level=3", path)
        with path.open("r+b", buffering=0) as file:
            for is_killed in (False, True):
                with subprocess.Popen(command, stdout=subprocess.PIPE) as tool:
                    tool.stdout.readline()
                    while tool.poll() is None:
                        start = dice.randrange(len(contents) // PAGE) * PAGE
                        fallocate(file.fileno(), PUNCH_HOLE, start, PAGE)
                        contents[start : start + PAGE] = b"new".ljust(PAGE, b"\0")
                        os.pwrite(file.fileno(), b"new", start)
                        os.fdatasync(file.fileno())
                        if is_killed:
                            tool.kill()
                self.assertIn(tool.returncode, (0, -9) if is_killed else (0,))
        self.remount()
        self.assert_holds(path, contents)

    def test_the_ioctl_refuses_what_it_does_not_know(self):
        (self.root / "file").touch()
        for name, flags, level in [("file", 8, 0), ("file", 3, 0), ("file", 0, 20), (".", 0, 0)]:
            file = os.open(self.root / name, os.O_RDONLY)
            with self.fails_with(errno.EINVAL):
                fcntl.ioctl(file, DEFRAG, struct.pack("QII56x", 0, flags, level))
            os.close(file)

    def test_a_mount_has_a_level(self):
        def write(volume, name):
            (volume.root / name).write_bytes(text(MIB // 2))
            run("sync", "--file-system", volume.root)

        def stored(name):
            row = run("ssdfsctl", "du", "--json", "--image", self.volume.device, name)
            return json.loads(row)["stored_bytes"]

        # Deltas would make each copy small at any level.
        self.volume.remount("nodeltas")
        write(self.volume, "usual")
        run("mount", "-o", "remount,compress=zstd:19", self.root)
        run("mount", "-o", "remount,commit=9", self.root)
        self.assertIn("compress=zstd:19", self.volume.options())
        write(self.volume, "small")
        refusal = run("mount", "-o", "remount,compress=zstd:20", self.root, status=32)
        self.assertIn("level from 1 to 19", refusal + run("dmesg"))
        self.volume.unmount()
        volume = FuseVolume()
        volume.mount("nodeltas,compress=zstd:9")
        write(volume, "fuse")
        self.assert_holds(volume.root / "small", text(MIB // 2))
        volume.unmount()
        self.assertLess(max(stored("small"), stored("fuse")), stored("usual") * 0.95)
