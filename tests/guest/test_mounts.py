# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 64M --disk 16M --disk 32M
"""Formatting and mounting real block devices, and what each refuses."""

import errno
import os
import struct
import uuid
import zlib
from pathlib import Path

from mapper import MappedTest
from oracles import write_synced
from volume import MIB, PAGE, Test, Volume, VolumeTest, drop_caches, kernel_log, noise, run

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
        self.assert_mount_refuses("commit", "commit=3601")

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


class HeldOpen(VolumeTest):
    """While a device is open, its page cache outlives the programs that use it."""

    def setUp(self) -> None:
        self.held = os.open(self.device, os.O_RDWR)
        self.addCleanup(os.close, self.held)
        super().setUp()

    def assert_cache_is_true(self) -> None:
        run("dd", f"if={self.device}", "of=/tmp/direct", "bs=4M", "iflag=direct", "conv=sparse")
        self.assertEqual(fingerprint(self.volume.device), fingerprint(Path("/tmp/direct")))

    def test_an_image_that_was_just_copied_is_the_one_mounted(self) -> None:
        (self.root / "old").touch()
        self.volume.unmount()
        image = Volume("/tmp/image")
        image.device.write_bytes(b"")
        os.truncate(image.device, 32 * MIB)
        image.mkfs()
        run("dd", f"if={image.device}", f"of={self.device}", "bs=4M")
        self.volume.mount()
        self.assertEqual(os.listdir(self.root), [])
        write_synced(self.root / "new", noise(0, MIB))
        os.fsync(self.held)
        self.remount()
        self.assert_holds(self.root / "new", noise(0, MIB))

    def test_a_reader_of_the_device_sees_what_was_written(self) -> None:
        for number, (stop, start) in enumerate(
            [
                ("fsfreeze --freeze", "fsfreeze --unfreeze"),
                ("mount -o remount,ro", "mount -o remount,rw"),
                ("umount", f"mount -t ssdfs_rs {self.device}"),
            ]
        ):
            with self.subTest(stop):
                fingerprint(self.volume.device)
                (self.root / str(number)).write_bytes(noise(number, MIB))
                run(*stop.split(), self.root)
                try:
                    self.assert_cache_is_true()
                finally:
                    run(*start.split(), self.root)

    def test_a_reader_of_the_device_sees_a_new_label(self) -> None:
        self.assertNotIn(b"renamed", os.pread(self.held, MIB, 0))
        run("ssdfsctl", "tune", self.root, "--label", "renamed")
        self.assertTrue(b"renamed" in os.pread(self.held, MIB, 0))


class StoppedBesideASnapshot(MappedTest):
    def setUp(self) -> None:
        super().setUp()
        self.file, self.view = self.root / "file", Volume(self.device, "/view")
        self.file.write_bytes(noise("old", MIB))
        run("ssdfsctl", "snapshot", "create", self.root, "old")

    def show(self, snapshot: str) -> None:
        self.view.mount(f"ro,snapshot={snapshot}")
        self.addCleanup(self.view.unmount)

    def test_the_next_mount_writes_and_the_snapshot_follows(self) -> None:
        self.show("old")
        write_synced(self.file, b"synced")
        self.mapper.fail_writes()
        with self.fails_with(errno.EIO):
            write_synced(self.root / "lost", b"lost")
        self.volume.unmount()
        self.mapper.heal()
        self.volume.mount()
        self.assertEqual(os.listdir(self.root), ["file"])
        self.assert_holds(self.file, b"synced")
        run("xfs_io", "-xc", "shutdown", self.root)
        self.remount()
        self.assertEqual(self.volume.counter("failed"), 0)
        refusal = run("ssdfsctl", "snapshot", "delete", self.root, "old", status=1)
        self.assertIn("unmount it", refusal)
        # A shrink moves blocks from where the old engines knew them.
        for turn in range(5):
            write_synced(self.file, noise(turn, 8 * MIB))
        run("ssdfsctl", "resize", self.root, "32M")
        drop_caches()
        self.assert_holds(self.view.root / "file", noise("old", MIB))

    def test_a_snapshot_that_was_lost_is_not_taken_for_the_next(self) -> None:
        write_synced(self.file, b"lost")
        os.sync()
        self.mapper.become(f"flakey {self.mapper.disk} 0 0 3600 1 drop_writes")
        run("ssdfsctl", "snapshot", "create", self.root, "lost")
        self.show("lost")
        run("xfs_io", "-xc", "shutdown", self.root)
        self.volume.unmount()
        self.mapper.heal()
        self.volume.mount()
        self.file.write_bytes(b"next")
        run("ssdfsctl", "snapshot", "create", self.root, "next")
        with self.fails_with(errno.EIO):
            (self.view.root / "file").read_bytes()
        run("ssdfsctl", "snapshot", "delete", self.root, "next")


class Statistics(VolumeTest):
    UUID = uuid.UUID("00112233-4455-6677-f0e1-d2c3b4a59687")
    mkfs_arguments = ("-U", str(UUID))

    def test_the_fields_mean_what_they_do_on_ext4(self) -> None:
        peer = Volume("/dev/disk1", "/peer")
        peer.root.mkdir(exist_ok=True)
        run("mkfs.ext4", "-qF", "-b", "4096", "-U", str(self.UUID), peer.device)
        run("mount", "-t", "ext4", peer.device, peer.root)
        self.addCleanup(run, "wipefs", "--all", peer.device)
        self.addCleanup(peer.unmount)
        found = []
        for root in (self.root, peer.root):
            before = os.statvfs(root)
            write_synced(root / "file", noise(0, MIB))
            it = os.statvfs(root)
            self.assertTrue(0 < it.f_bavail <= it.f_bfree <= it.f_blocks == before.f_blocks)
            self.assertAlmostEqual(before.f_bfree - it.f_bfree, MIB // PAGE, delta=16)
            created = (it.f_files - it.f_ffree) - (before.f_files - before.f_ffree)
            found.append((it.f_bsize, it.f_frsize, it.f_namemax, it.f_flag, it.f_fsid, created))
        self.assertEqual(*found)

    def test_each_snapshot_has_an_id_of_its_own_that_lasts(self) -> None:
        views = {name: Volume(self.device, f"/{name}") for name in ("one", "two")}
        ids = set()
        for name in views:
            run("ssdfsctl", "snapshot", "create", self.root, name)
        for order in (list(views), reversed(views)):
            for name in order:
                views[name].mount(f"ro,snapshot={name}")
            ids.add(tuple(os.statvfs(it.root).f_fsid for it in (self.volume, *views.values())))
            for view in views.values():
                view.unmount()
        self.assertEqual([len(set(it)) for it in ids], [3])


class SmallestVolume(VolumeTest):
    device = "/dev/disk2"

    def test_32_mib_hold_16(self) -> None:
        data = noise(0, 16 * MIB)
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

    def test_the_inode_counts_fit_a_32_bit_program(self) -> None:
        usage = os.statvfs(self.root)
        self.assertEqual((usage.f_files, usage.f_ffree), (2**32 - 1, 2**32 - 2))
