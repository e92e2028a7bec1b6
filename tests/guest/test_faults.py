# SPDX-License-Identifier: GPL-2.0
# vm: --disk 32M --disk 256M,zoned
"""Devices that fail, vanish, lose power or rot, and allocations that fail."""

import ctypes
import errno
import mmap
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from fanotify import ErrorWatcher
from mapper import SECTOR, MappedTest
from oracles import Oracles, UnmappedWalDatabase, write_synced
from volume import (
    MIB,
    PAGE,
    PUNCH_HOLE,
    Volume,
    VolumeTest,
    cut_power,
    drop_caches,
    fallocate,
    kernel_log,
    noise,
    run,
)

ERASE_BLOCK = 128 << 10
KEPT = noise("kept", 100_000)


class Sizes(VolumeTest):
    def test_a_size_is_not_stored_ahead_of_appended_data(self) -> None:
        data, source = noise("appended", MIB), self.root / "source"
        write_synced(source, b"cloned")
        expected = {
            "truncate 1m": data,
            "truncate 5000": data[:5000],
            "truncate 2m": data + bytes(MIB),
            "falloc 1m 1m": data + bytes(MIB),
            "fzero 1m 1m": data + bytes(MIB),
            "fpunch 512k 1m": data[: MIB // 2] + bytes(MIB // 2),
            f"reflink {source} 0 1m 6": data + b"cloned",
        }
        for number, command in enumerate(expected):
            (self.root / str(number)).write_bytes(data)
            run("xfs_io", "-c", command, self.root / str(number))
        write_synced(self.root / "other", b"commits the changes above")
        cut_power(self.root)
        self.remount()
        found = [(self.root / str(number)).read_bytes() for number in range(len(expected))]
        wrong = [it for it, held in zip(expected, found, strict=True) if held != expected[it]]
        self.assertEqual(wrong, [])


class FailingDevice(MappedTest):
    def setUp(self) -> None:
        super().setUp()
        write_synced(self.root / "kept", KEPT)
        kernel_log()

    def assert_recovers(self) -> None:
        self.volume.unmount()
        self.mapper.heal()
        self.volume.mount()
        self.assert_holds(self.root / "kept", KEPT)
        write_synced(self.root / "later", b"works")

    # The volume waits ten seconds before it stops, so each of these asks much of one stop.
    def test_failed_writes_reach_fsync_and_refuse_only_what_would_change_the_volume(self) -> None:
        with (self.root / "kept").open("r+b") as file:
            self.mapper.fail_writes()
            with self.fails_with(errno.EIO):
                write_synced(self.root / "lost", KEPT)
            with self.fails_with(errno.EROFS):
                (self.root / "refused").touch()
            self.assertIn("read-only", kernel_log())
            drop_caches()
            self.assert_holds(self.root / "kept", KEPT)
            with self.fails_with(errno.EROFS):
                mmap.mmap(file.fileno(), 0)
            for access in (mmap.ACCESS_READ, mmap.ACCESS_COPY):
                with mmap.mmap(file.fileno(), 0, access=access) as mapped:
                    self.assertEqual(mapped[:], KEPT)
            cut_power(self.root)
            with self.fails_with(errno.EIO):
                mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self.assertIn("shutdown", self.volume.options())
        self.mapper.heal()
        with self.assertRaisesRegex(AssertionError, "it has been shut down"):
            run("mount", "-o", "remount,rw", self.root)
        self.assert_recovers()

    def test_syncfs_reports_a_loss_once_and_fsync_until_a_remount_resumes(self) -> None:
        libc = ctypes.CDLL(None)
        with (self.root / "lost").open("wb", buffering=0) as file:
            self.mapper.fail_writes()
            file.write(KEPT)
            self.assertEqual([libc.syncfs(file.fileno()) for _ in range(2)], [-1, 0])
            for _ in range(2):
                with self.fails_with(errno.EIO):
                    os.fsync(file.fileno())
            self.assertIn("emergency_ro", self.volume.options())
            with self.assertRaisesRegex(AssertionError, "the device still fails"):
                run("mount", "-o", "remount,rw", self.root)
            self.mapper.heal()
            run("mount", "-o", "remount,rw", self.root)
            self.assertNotIn("emergency_ro", self.volume.options())
            file.write(b"more")
            os.fsync(file.fileno())
        cut_power(self.root)
        self.assert_recovers()
        self.assert_holds(self.root / "lost", KEPT + b"more")
        counts = [self.volume.counter(it) for it in ("faults_stopped", "needs_check", "pebs_bad")]
        self.assertEqual(counts, [1, 0, 0])

    def test_a_failed_direct_write_reaches_its_caller_however_well_it_compresses(self) -> None:
        file = os.open(self.root / "lost", os.O_WRONLY | os.O_CREAT | os.O_DIRECT)
        (self.root / "dirty").write_bytes(KEPT)
        watcher = self.enterContext(ErrorWatcher(self.root))
        self.mapper.fail_writes()
        with self.fails_with(errno.EIO):
            os.write(file, b"x" * 16 * PAGE)
        os.close(file)
        self.assertEqual(watcher.next_error(), errno.EIO)
        # What was still in the page cache is not lost.
        self.mapper.heal()
        run("mount", "-o", "remount,rw", self.root)
        self.assert_recovers()
        self.assert_holds(self.root / "dirty", KEPT)

    def test_a_vanished_device_can_be_unmounted(self) -> None:
        # Unlike dropping the caches, this leaves none of the engine's.
        self.remount()
        (self.root / "dirty").write_bytes(noise(0, MIB))
        self.mapper.become("error")
        with self.fails_with(errno.EIO):
            (self.root / "kept").read_bytes()
        self.assert_recovers()

    def test_an_erase_block_that_fails_writes_is_retired(self) -> None:
        disk, start, length = self.mapper.disk, 16 * MIB // SECTOR, ERASE_BLOCK // SECTOR
        rest = self.mapper.sectors - start - length
        self.mapper.load(
            f"0 {start} linear {disk} 0\n"
            f"{start} {length} error\n"
            f"{start + length} {rest} linear {disk} {start + length}"
        )
        for turn in range(4):
            data = noise(turn, 10 * MIB)
            (self.root / str(turn - 1)).unlink(missing_ok=True)
            write_synced(self.root / str(turn), data)
        self.assertIn("PEB 128 cannot be written", kernel_log())
        self.remount()
        self.assertEqual(self.volume.counter("pebs_bad"), 1)
        self.assert_holds(self.root / "3", data)

    def test_a_read_only_device_shows_what_was_synced_before_a_cut(self) -> None:
        self.mapper.become(f"flakey {self.mapper.disk} 0 0 3600 1 drop_writes")
        (self.root / "kept").unlink()
        self.volume.unmount()
        self.mapper.heal()
        run("blockdev", "--setro", self.device)
        self.addCleanup(run, "blockdev", "--setrw", self.device)
        before = self.volume.bytes_written()
        self.volume.mount("ro")
        self.assert_holds(self.root / "kept", KEPT)
        self.volume.unmount()
        self.assertEqual(self.volume.bytes_written(), before)


class Damage(VolumeTest):
    def damage(self, offset: int, data: bytes) -> None:
        with self.volume.device.open("r+b", buffering=0) as device:
            os.pwrite(device.fileno(), data, offset)

    def test_a_damaged_block_gives_eio_and_names_its_inode_and_peb(self) -> None:
        self.expect_clean = False
        victim, data = self.root / "victim", noise(0, 64 * PAGE)
        victim.write_bytes(data)
        (self.root / "kept").write_bytes(KEPT)
        self.volume.unmount()
        offset = self.volume.device.read_bytes().index(data[20 * PAGE :][:64])
        self.damage(offset + 100, bytes([data[20 * PAGE + 100] ^ 1]))
        self.volume.mount()
        kernel_log()
        with victim.open("rb", buffering=0) as file:
            with self.fails_with(errno.EIO):
                os.pread(file.fileno(), PAGE, 20 * PAGE)
            self.assertEqual(os.pread(file.fileno(), PAGE, 21 * PAGE), data[21 * PAGE :][:PAGE])
        wanted = rf"inode {victim.stat().st_ino}\b.*PEB {offset // ERASE_BLOCK}\b"
        self.assertRegex(kernel_log(), wanted)
        self.assert_holds(self.root / "kept", KEPT)
        self.volume.unmount()
        run("fsck.ssdfs_rs", "-f", "-n", self.device, status=4)

    def test_fanotify_tells_of_damage_on_each_mount(self) -> None:
        self.expect_clean = False
        (self.root / "victim").write_bytes(KEPT)
        run("ssdfsctl", "snapshot", "create", self.root, "name")
        self.volume.unmount()
        self.damage(self.volume.device.read_bytes().index(KEPT[:64]), b"damage")
        view = Volume(self.device, "/view")
        self.volume.mount()
        view.mount("ro,snapshot=name")
        self.addCleanup(view.unmount)
        watchers = [self.enterContext(ErrorWatcher(it)) for it in (self.root, view.root)]
        with self.fails_with(errno.EIO):
            (view.root / "victim").read_bytes()
        self.assertEqual([it.next_error() for it in watchers], [errno.EBADMSG] * 2)
        self.assertGreater(self.volume.counter("faults_checksum"), 0)

    def test_a_damaged_block_spares_the_neighbours_that_are_read_ahead_with_it(self) -> None:
        victim, data, bad = self.root / "victim", noise(0, 1024 * PAGE), 1000
        victim.write_bytes(data)
        self.volume.unmount()
        offset = self.volume.device.read_bytes().index(data[bad * PAGE :][:64])
        self.damage(offset, bytes([data[bad * PAGE] ^ 1]))
        self.volume.mount()
        with victim.open("r+b", buffering=0) as file:
            for start in range(0, len(data), PAGE):
                if start == bad * PAGE:
                    with self.fails_with(errno.EIO):
                        os.pread(file.fileno(), PAGE, start)
                else:
                    self.assertEqual(os.pread(file.fileno(), PAGE, start), data[start:][:PAGE])
            os.pwrite(file.fileno(), data[bad * PAGE :][:PAGE], bad * PAGE)
        self.remount()
        self.assert_holds(victim, data)

    def test_losing_either_anchor_loses_nothing(self) -> None:
        for anchor in (0, 1):
            (self.root / str(anchor)).write_bytes(KEPT)
            self.volume.unmount()
            self.damage(anchor * ERASE_BLOCK, bytes(ERASE_BLOCK))
            self.volume.mount()
            self.assert_holds(self.root / str(anchor), KEPT)


class Cuts(VolumeTest):
    """QEMU forgets write pointers when it is killed, so these cuts are made inside the guest."""

    device = "/dev/disk1"

    def test_a_zoned_disk_recovers_from_cuts_in_mid_write(self) -> None:
        oracles = Oracles(self.root, UnmappedWalDatabase)
        oracles.prepare()

        def work(name: str) -> None:
            while True:
                oracles.step(name)

        for steps in (5, 10):
            with ThreadPoolExecutor(len(oracles.all)) as pool:
                jobs = [pool.submit(work, name) for name in oracles.all if name != "Log"]
                try:
                    for _ in range(steps):
                        oracles.step("Log")
                    self.assertEqual([job.exception() for job in jobs if job.done()], [])
                finally:
                    cut_power(self.root)
            self.remount()
            oracles.check()

    def test_each_change_through_an_o_sync_descriptor_survives(self) -> None:
        source, target = self.root / "source", self.root / "target"
        write_synced(source, KEPT)
        for command, expected in (
            (f"reflink {source}", KEPT),
            (f"fpunch 0 {PAGE + 1}", bytes(PAGE + 1) + KEPT[PAGE + 1 :]),
            (f"copy_range {source}", KEPT),
            (f"fcollapse 0 {PAGE}", KEPT[PAGE:]),
        ):
            run("xfs_io", "-f", "-s", "-c", command, target)
            cut_power(self.root)
            self.remount()
            self.assert_holds(target, expected)

    def test_a_file_that_was_unlinked_and_open_is_freed(self) -> None:
        empty = self.volume.available()
        with (self.root / "file").open("wb", buffering=0) as file:
            file.write(noise(0, 4 * MIB))
            (self.root / "file").unlink()
            os.fsync(file.fileno())
            cut_power(self.root)
        self.remount()
        os.sync()
        self.assertEqual(os.listdir(self.root), [])
        self.assertGreater(self.volume.available(), empty - MIB)


class FailedAllocations(VolumeTest):
    DATA = noise(0, 2 * PAGE) + b"text " * 1000

    def setUp(self) -> None:
        super().setUp()
        for kind in ("failslab", "fail_page_alloc"):
            Path("/sys/kernel/debug", kind, "ignore-gfp-wait").write_text("N")
            Path("/sys/kernel/debug", kind, "verbose").write_text("0")

    def attempt(self, nth: int, operation: Callable[[], object]) -> bool:
        """Fails its nth allocation, then lets it succeed. Says whether it made that many."""
        with open("/proc/thread-self/fail-nth", "r+b", buffering=0) as control:
            control.write(b"%d" % nth)
            try:
                operation()
                return int(os.pread(control.fileno(), 20, 0)) == 0
            except OSError as error:
                self.assertEqual(error.errno, errno.ENOMEM, error)
                self.refusals += 1
            finally:
                control.write(b"0")
        operation()
        return True

    def use(self, folder: Path, nth: int) -> bool:
        old, new = folder / "old", folder / "new"
        operations: list[Callable[[], object]] = [
            folder.mkdir,
            lambda: write_synced(old, self.DATA),
            lambda: os.setxattr(old, "user.note", KEPT[:2000]),
            lambda: os.link(old, folder / "link"),
            lambda: os.symlink("x" * 1000, folder / "symlink"),
            lambda: old.rename(new),
            lambda: os.truncate(new, 2 * PAGE + 1),
            lambda: os.listdir(folder),
            (folder / "link").unlink,
        ]
        return sum(self.attempt(nth, operation) for operation in operations) > 0

    def test_a_punch_that_fails_leaves_the_cache_as_the_device(self) -> None:
        ends, data = os.pipe(), KEPT[: 16 * PAGE]
        for end in ends:
            self.addCleanup(os.close, end)
        cached, refusals = {}, 0
        for nth in range(1, 60):
            path = self.root / str(nth)
            write_synced(path, data)
            with path.open("r+b") as file, open("/proc/thread-self/fail-nth", "wb", 0) as control:
                # A page that waits in a pipe keeps the kernel from splitting its folio.
                os.splice(file.fileno(), ends[1], 1, offset_src=0)
                control.write(b"%d" % nth)
                try:
                    fallocate(file.fileno(), PUNCH_HOLE, PAGE, PAGE)
                except OSError:
                    refusals += 1
                control.write(b"0")
            cached[path] = path.read_bytes()
            os.read(ends[0], 1)
        self.assertGreater(refusals, 0)
        self.remount()
        for path, expected in cached.items():
            self.assert_holds(path, expected)

    def test_each_allocation_of_each_operation_fails_in_turn(self) -> None:
        self.refusals, nth = 0, 1
        while self.use(self.root / str(nth), nth):
            nth += 1
        self.assertGreater(self.refusals, 20)
        self.remount()
        for folder in (self.root / str(number) for number in range(1, nth + 1)):
            self.assertEqual(sorted(os.listdir(folder)), ["new", "symlink"])
            self.assert_holds(folder / "new", self.DATA[: 2 * PAGE + 1])
            self.assertEqual(os.getxattr(folder / "new", "user.note"), KEPT[:2000])
            self.assertEqual((folder / "new").stat().st_nlink, 1)
