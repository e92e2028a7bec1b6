# SPDX-License-Identifier: GPL-2.0
# vm: --disk 64M --disk 128M
"""One volume never waits for another, whether they are side by side or stacked."""

import os
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mapper import MappedTest
from volume import MIB, Volume, VolumeTest, drop_caches, noise, run

HANG_SECONDS = 60
DATA = noise("data", MIB)


def finish(*command):
    """Unlike `run`, this fails if the command hangs where it cannot be killed."""
    status = subprocess.Popen(command, stdout=subprocess.DEVNULL).wait(HANG_SECONDS)
    assert status == 0, f"{command} ended with {status}"


class Stalled(MappedTest):
    def setUp(self):
        super().setUp()
        self.other = Volume("/dev/disk1", "/other")
        self.other.mkfs()

    @contextmanager
    def stuck(self, where, *commands):
        """Stalls the device, and has each command wait for it with `where` on its stack."""
        with ExitStack() as stack, self.mapper.stalled():
            processes = [
                stack.enter_context(subprocess.Popen(it, stdout=subprocess.DEVNULL))
                for it in commands
            ]
            deadline = time.monotonic() + HANG_SECONDS
            for process in processes:
                while where not in Path(f"/proc/{process.pid}/stack").read_text():
                    self.assertLess(time.monotonic(), deadline, process.args)
                    time.sleep(0.05)
            yield
            self.assertEqual({it.poll() for it in processes}, {None})
        self.assertEqual({it.returncode for it in processes}, {0})

    def use_the_other(self):
        self.other.root.mkdir(exist_ok=True)
        finish("mount", "-t", "ssdfs_rs", self.other.device, self.other.root)
        (self.other.root / "file").write_bytes(DATA)
        finish("ssdfsctl", "snapshot", "create", self.other.root, "name")
        finish("ssdfsctl", "snapshot", "delete", self.other.root, "name")
        finish("dd", f"if={self.other.root}/file", "iflag=nocache", "count=0", "status=none")
        finish("cat", self.other.root / "file")
        finish("umount", self.other.root)

    def test_in_a_mount(self):
        self.volume.unmount()
        with self.stuck("[ssdfs_rs]", ("mount", "-t", "ssdfs_rs", self.device, self.root)):
            self.use_the_other()

    def test_in_an_unmount(self):
        with self.stuck("[ssdfs_rs]", ("umount", self.root)):
            self.use_the_other()

    def test_in_the_deletion_of_a_snapshot(self):
        run("ssdfsctl", "snapshot", "create", self.root, "name")
        with self.stuck("[ssdfs_rs]", ("ssdfsctl", "snapshot", "delete", self.root, "name")):
            self.use_the_other()

    def test_in_readahead(self):
        files = [self.root / str(number) for number in range(4 * os.cpu_count() + 1)]
        for file in files:
            file.write_bytes(DATA)
        self.remount()
        for file in files:
            file.stat()
        with self.stuck("filemap_read", *(("cat", file) for file in files)):
            self.use_the_other()


class Stacked(VolumeTest):
    device = "/dev/disk1"

    def test_a_file_is_read_through_two_loop_devices(self):
        root, data = self.root, DATA * 24
        for size in (80, 48):
            inner = Volume(root / "image", f"/inner{size}")
            inner.device.touch()
            os.truncate(inner.device, size * MIB)
            inner.mkfs()
            inner.mount("loop")
            self.addCleanup(inner.unmount)
            root = inner.root
        (root / "file").write_bytes(data)
        for folder in (root, "/inner80"):
            run("sync", "--file-system", folder)
        drop_caches()
        finish("cat", root / "file")
        self.assert_holds(root / "file", data)
