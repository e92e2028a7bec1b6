# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 32M --disk 32M
"""What the block layer tells a device's holder, when that is a volume and one of its snapshots."""

import errno
from pathlib import Path

from volume import MIB, Volume, VolumeTest, noise, run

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
