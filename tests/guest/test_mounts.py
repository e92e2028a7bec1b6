# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 64M --disk 16M --disk 32M
"""Formatting and mounting real block devices, and what each refuses."""

import errno
import os
import struct
import zlib
from pathlib import Path

from volume import MIB, PAGE, Test, Volume, VolumeTest, kernel_log, noise, run

MOUNT_FAILED = 32


def fingerprint(device: Path) -> int:
    return zlib.crc32(device.read_bytes())


def crc32c(data: bytes | bytearray) -> int:
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc ^ 0xFFFFFFFF


class Refusals(Test):
    def setUp(self) -> None:
        self.volume = Volume()
        self.device = self.volume.device
        run("blkdiscard", "--force", self.device)

    def assert_mkfs_refuses(self, device: Path, reason: str, *flags: str) -> None:
        before = fingerprint(device)
        self.assertRegex(run("mkfs.ssdfs_rs", *flags, device, status=1), reason)
        self.assertEqual(fingerprint(device), before)

    def assert_mount_refuses(self, reason: str, options: str = "defaults") -> None:
        kernel_log()
        command = ("mount", "-t", "ssdfs_rs", "-o", options, self.device, self.volume.root)
        # Which of the two has the reason depends on the version of mount(8).
        self.assertRegex(run(*command, status=MOUNT_FAILED) + kernel_log(), reason)
        self.assertFalse(self.volume.is_mounted())

    def test_mkfs_refuses_a_mounted_device_even_by_force(self) -> None:
        self.volume.mkfs()
        self.volume.mount("ro")
        self.addCleanup(self.volume.unmount)
        self.assert_mkfs_refuses(self.device, "mounted", "-f")

    def test_mkfs_refuses_a_small_device(self) -> None:
        self.assert_mkfs_refuses(Path("/dev/disk1"), "too small.*32 MiB", "-f")

    def test_mkfs_overwrites_a_file_system_only_by_force(self) -> None:
        run("mkfs.ext4", "-q", self.device)
        self.assert_mkfs_refuses(self.device, "ext4.*-f")
        self.volume.mkfs("-K")
        self.assertNotIn("ext4", run("wipefs", self.device))
        self.assert_mkfs_refuses(self.device, "ssdfs_rs.*-f")

    def test_mkfs_overwrites_a_partition_table_only_by_force(self) -> None:
        run("sh", "-c", f"echo label: gpt | sfdisk --quiet {self.device}")
        self.assert_mkfs_refuses(self.device, "partition table.*-f")
        self.volume.mkfs("-K")
        self.assertNotRegex(run("wipefs", self.device), "gpt|PMBR")

    def test_mount_refuses_what_is_not_a_volume(self) -> None:
        self.assert_mount_refuses("no ssdfs_rs volume")
        run("mkfs.ext4", "-q", self.device)
        self.assert_mount_refuses("no ssdfs_rs volume")

    def test_mount_refuses_bad_options(self) -> None:
        self.volume.mkfs()
        self.assert_mount_refuses("Unknown parameter 'bogus'", "bogus")
        self.assert_mount_refuses("compress.*zstd", "compress=bogus")
        self.assert_mount_refuses("commit", "commit=0")

    def test_mount_refuses_a_newer_format(self) -> None:
        self.volume.mkfs("--erase-size", "128K")
        with self.device.open("r+b", buffering=0) as device:
            for offset in (0, 128 << 10):
                anchor = bytearray(os.pread(device.fileno(), PAGE, offset))
                struct.pack_into("<I", anchor, 12, 1000)
                struct.pack_into("<I", anchor, 8, crc32c(anchor[12:]))
                os.pwrite(device.fileno(), anchor, offset)
        self.assert_mount_refuses("newer format")


class Mounts(VolumeTest):
    def assert_read_only(self) -> None:
        with self.fails_with(errno.EROFS):
            (self.root / "other").touch()
        with self.fails_with(errno.EROFS):
            (self.root / "file").unlink()
        self.assert_holds(self.root / "file", b"kept")

    def test_a_read_only_mount_writes_nothing(self) -> None:
        (self.root / "file").write_text("kept")
        self.volume.unmount()
        before = self.volume.bytes_written()
        self.volume.mount("ro")
        self.assert_read_only()
        self.volume.unmount()
        self.assertEqual(self.volume.bytes_written(), before)

    def test_norecovery_shows_what_was_synced_and_never_writes(self) -> None:
        (self.root / "file").write_text("kept")
        run("sync", self.root / "file")
        run("xfs_io", "-xc", "shutdown", self.root)
        self.volume.unmount()
        before = self.volume.bytes_written()
        writable = ("mount", "-t", "ssdfs_rs", "-o", "norecovery", self.device, self.root)
        kernel_log()
        self.assertIn("only be read-only", run(*writable, status=MOUNT_FAILED) + kernel_log())
        self.volume.mount("ro,norecovery")
        self.assertIn("norecovery", run("findmnt", "-no", "OPTIONS", self.root))
        run("mount", "-o", "remount,rw", self.root, status=MOUNT_FAILED)
        self.assert_read_only()
        self.volume.unmount()
        self.assertEqual(self.volume.bytes_written(), before)

    def test_remounting_read_only_and_back(self) -> None:
        (self.root / "file").write_text("kept")
        run("mount", "-o", "remount,ro", self.root)
        before = self.volume.bytes_written()
        self.assert_read_only()
        os.sync()
        self.assertEqual(self.volume.bytes_written(), before)
        run("mount", "-o", "remount,rw", self.root)
        (self.root / "other").write_text("added")
        self.remount()
        self.assert_holds(self.root / "file", b"kept")
        self.assert_holds(self.root / "other", b"added")

    def test_a_remount_changes_only_the_options_that_it_names(self) -> None:
        self.volume.remount("compress=lz4,gc_budget=7")
        run("mount", "--options-mode", "ignore", "-o", "remount,nodiscard", self.root)
        options = run("findmnt", "-no", "OPTIONS", self.root).strip().split(",")
        self.assertLessEqual({"compress=lz4", "gc_budget=7", "nodiscard"}, set(options))

    def test_a_frozen_volume_is_whole_on_the_device(self) -> None:
        (self.root / "file").write_bytes(noise(0, MIB))
        run("fsfreeze", "--freeze", self.root)
        run("dd", f"if={self.device}", "of=/tmp/frozen", "bs=4M", "iflag=direct", "conv=sparse")
        run("fsfreeze", "--unfreeze", self.root)
        (self.root / "file").unlink()
        copy = Volume("/tmp/frozen", "/tmp/copy")
        copy.mount("loop")
        self.addCleanup(copy.unmount)
        self.assert_holds(copy.root / "file", noise(0, MIB))

    def test_the_module_reloads_once_nothing_is_mounted(self) -> None:
        (self.root / "file").write_text("kept")
        self.assertIn("in use", run("rmmod", "ssdfs_rs", status=1))
        self.volume.unmount()
        run("rmmod", "ssdfs_rs")
        run("modprobe", "ssdfs_rs")
        self.volume.mount()
        self.assert_holds(self.root / "file", b"kept")


class SmallestVolume(VolumeTest):
    device = "/dev/disk2"

    def test_32_mib_hold_16(self) -> None:
        data = noise(0, MIB) * 16
        (self.root / "file").write_bytes(data)
        self.remount()
        self.assert_holds(self.root / "file", data)


class LargestVolume(VolumeTest):
    device = "/dev/shm/large"
    mount_options = "loop"

    def setUp(self) -> None:
        Path(self.device).touch()
        self.addCleanup(os.unlink, self.device)
        os.truncate(self.device, 17 << 40)
        super().setUp()

    def test_17_tib_mount_and_keep_a_file(self) -> None:
        (self.root / "file").write_bytes(noise(0, MIB))
        self.remount()
        self.assert_holds(self.root / "file", noise(0, MIB))
        self.assertGreater(self.volume.available(), 15 << 40)
