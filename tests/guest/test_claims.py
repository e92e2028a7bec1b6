# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 32M --disk 32M
"""What the block layer tells a device's holder, when that is a volume and one of its snapshots."""

import errno
import os
from pathlib import Path

from mapper import MappedTest
from volume import MIB, Volume, VolumeTest, noise, run

MOUNT_FAILED = 32
DATA = noise(0, MIB)


def share_with_a_snapshot(test):
    """Mounts a snapshot first, so that the device's first superblock is not the live one."""
    run("ssdfsctl", "snapshot", "create", test.root, "old")
    test.volume.unmount()
    view = Volume(test.device, "/view")
    view.mount("ro,snapshot=old")
    test.addCleanup(lambda: view.is_mounted() and view.unmount())
    test.volume.mount("commit=300")
    return view


class Suspended(MappedTest):
    def test_a_suspend_freezes_the_volume_and_a_resume_thaws_it(self):
        share_with_a_snapshot(self)
        (self.root / "file").write_bytes(DATA)
        run("dmsetup", "suspend", self.mapper.name)
        try:
            run("dd", "if=/dev/disk0", "of=/tmp/frozen", "bs=4M", "iflag=direct", "conv=sparse")
        finally:
            run("dmsetup", "resume", self.mapper.name)
        (self.root / "file").unlink()
        copy = Volume("/tmp/frozen", "/tmp/copy")
        copy.mount("loop")
        self.addCleanup(copy.unmount)
        self.assert_holds(copy.root / "file", DATA)

    def test_a_snapshot_alone_keeps_the_claim(self):
        view = share_with_a_snapshot(self)
        self.volume.unmount()
        run("dmsetup", "suspend", self.mapper.name)
        try:
            refusal = run("mount", "-t", "ssdfs_rs", self.device, self.root, status=MOUNT_FAILED)
        finally:
            run("dmsetup", "resume", self.mapper.name)
        self.assertIn("the device is frozen", refusal)
        with self.fails_with(errno.EBUSY):
            os.open(self.device, os.O_RDONLY | os.O_EXCL)
        view.unmount()
        os.close(os.open(self.device, os.O_RDONLY | os.O_EXCL))
        self.volume.mount()


class Plain(VolumeTest):
    device = "/dev/disk1"

    def test_flushing_the_device_syncs_the_volume(self):
        share_with_a_snapshot(self)
        before = self.volume.bytes_written()
        (self.root / "file").write_bytes(DATA)
        run("blockdev", "--flushbufs", self.device)
        self.assertGreaterEqual(self.volume.bytes_written() - before, len(DATA))

    def test_an_orderly_removal_syncs_the_volume_and_stops_it(self):
        view = share_with_a_snapshot(self)
        (self.root / "file").write_bytes(DATA)
        virtio = Path("/sys/block", Path(self.device).resolve().name, "device").resolve()
        driver = (virtio / "driver").resolve()
        (driver / "unbind").write_text(virtio.name)
        with self.fails_with(errno.EIO, errno.EROFS):
            (self.root / "late").touch()
        view.unmount()
        self.volume.unmount()
        (driver / "bind").write_text(virtio.name)
        self.volume.mount()
        self.assert_holds(self.root / "file", DATA)
