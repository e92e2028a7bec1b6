# SPDX-License-Identifier: GPL-2.0
# vm: --kernel debug --disk 64M
"""Large folios and large pages must behave, and cost, as single blocks would."""

import errno
import mmap
import os
from pathlib import Path

from volume import (
    COLLAPSE_RANGE,
    KERNEL_PAGE,
    MIB,
    PAGE,
    PUNCH_HOLE,
    ZERO_RANGE,
    VolumeTest,
    drop_caches,
    fallocate,
    fill_plainly,
    noise,
    run,
)

FOLIO = 16 * PAGE
COMPOUND_TAIL = 1 << 16


def word_at(path: str, index: int) -> int:
    with Path(path).open("rb", buffering=0) as table:
        return int.from_bytes(os.pread(table.fileno(), 8, 8 * index), "little")


class FileTest(VolumeTest):
    """Has an open file, and in `data` what that should hold."""

    # Otherwise a block that is written back for nothing would be found unchanged, and cost nothing.
    mount_options = "nodiffs,nodeltas"

    def setUp(self):
        super().setUp()
        self.path, self.data = self.root / "file", bytearray()
        self.file = os.open(self.path, os.O_RDWR | os.O_CREAT)
        self.addCleanup(self.close)

    def close(self):
        if self.file is not None:
            os.close(self.file)
        self.file = None

    def grow(self, size):
        self.data += bytes(max(size - len(self.data), 0))

    def write(self, offset, data):
        self.assertEqual(os.pwrite(self.file, data, offset), len(data))
        self.grow(offset)
        self.data[offset : offset + len(data)] = data

    def blocks_stored_by(self, change):
        os.fsync(self.file)
        before = self.volume.counter("area_main_bytes")
        change()
        os.fsync(self.file)
        return (self.volume.counter("area_main_bytes") - before) // PAGE

    def check(self):
        self.assert_holds(self.path, self.data)
        self.close()
        self.remount()
        self.assert_holds(self.path, self.data)


class LargeFolios(FileTest):
    def setUp(self):
        super().setUp()
        self.shown = self.volume.available()
        self.write(0, noise("file", 4 * FOLIO))
        self.assertTrue(self.is_in_large_folio(FOLIO + KERNEL_PAGE))

    def is_in_large_folio(self, offset):
        before = Path("/proc/self/maps").read_text()
        with mmap.mmap(self.file, PAGE, offset=offset, prot=mmap.PROT_READ) as view:
            self.assertEqual(view[0], self.data[offset])
            maps = Path("/proc/self/maps").read_text().splitlines()
            (line,) = (it for it in maps if str(self.path) in it and it not in before)
            entry = word_at("/proc/self/pagemap", int(line.partition("-")[0], 16) // KERNEL_PAGE)
        return bool(word_at("/proc/kpageflags", entry % (1 << 55)) & COMPOUND_TAIL)

    def pin(self, offset):
        """A page that waits in a pipe keeps the kernel from splitting its folio."""
        ends = os.pipe()
        for end in ends:
            self.addCleanup(os.close, end)
        os.splice(self.file, ends[1], 1, offset_src=offset)

    def test_a_write_stores_only_its_own_blocks(self):
        self.assertEqual(self.blocks_stored_by(lambda: self.write(FOLIO + 5, b"small")), 1)
        self.assertEqual(self.blocks_stored_by(lambda: self.write(2 * FOLIO - 1, b"two")), 2)
        self.check()

    def test_a_store_through_a_mapping_stores_only_its_own_block(self):
        with mmap.mmap(self.file, 0) as view:

            def store():
                view[FOLIO + PAGE] = self.data[FOLIO + PAGE] = self.data[FOLIO + PAGE] ^ 1

            self.assertEqual(self.blocks_stored_by(store), 1)
        self.check()

    def test_a_store_through_a_mapping_keeps_what_was_written_and_not_synced(self):
        with mmap.mmap(self.file, 0) as view:
            view[FOLIO : FOLIO + 6] = self.data[FOLIO : FOLIO + 6] = b"stored"
        self.check()

    def test_punched_and_truncated_blocks_are_not_stored_and_return_their_space(self):
        fallocate(self.file, PUNCH_HOLE, FOLIO + PAGE, FOLIO)
        self.data[FOLIO + PAGE : 2 * FOLIO + PAGE] = bytes(FOLIO)
        os.ftruncate(self.file, 3 * FOLIO + PAGE)
        os.ftruncate(self.file, 4 * FOLIO)
        self.data[3 * FOLIO + PAGE :] = bytes(FOLIO - PAGE)
        os.fsync(self.file)
        self.assertEqual(os.fstat(self.file).st_blocks * 512, 2 * FOLIO + PAGE)
        self.assertLess(self.shown - self.volume.available(), 2 * FOLIO + 4 * PAGE)
        self.check()

    def test_collapsing_within_a_pinned_folio(self):
        self.pin(FOLIO)
        fallocate(self.file, COLLAPSE_RANGE, FOLIO + PAGE, 2 * PAGE)
        del self.data[FOLIO + PAGE : FOLIO + 3 * PAGE]
        self.check()

    def test_cloning_into_a_pinned_folio(self):
        self.pin(FOLIO)
        self.assertEqual(os.copy_file_range(self.file, self.file, PAGE, 0, FOLIO + PAGE), PAGE)
        self.data[FOLIO + PAGE : FOLIO + 2 * PAGE] = self.data[:PAGE]
        self.check()

    def test_a_large_folio_can_be_overwritten_on_a_full_volume(self):
        fill_plainly(self.root / "filler", noise("filler", MIB))
        self.assertLess(self.volume.available(), FOLIO)
        self.write(FOLIO, noise("new", 2 * FOLIO))
        self.check()


class BlocksOfOnePage(FileTest):
    """The file's first four blocks share a page, unless the kernel's pages are of 4 KiB."""

    def map(self, length=0):
        """Unlike Python's own check, the kernel lets a mapping reach past the end of its file."""
        size = len(self.data)
        os.ftruncate(self.file, max(size, length))
        view = mmap.mmap(self.file, length)
        os.ftruncate(self.file, size)
        return view

    def resize(self, size):
        os.ftruncate(self.file, size)
        self.grow(size)
        del self.data[size:]

    def store(self, view, offset, data=b"stored"):
        view[offset : offset + len(data)] = self.data[offset : offset + len(data)] = data

    def blocks_with_data(self):
        def is_data(offset):
            return os.lseek(self.file, offset, os.SEEK_HOLE) != offset

        return [it // PAGE for it in range(0, len(self.data), PAGE) if is_data(it)]

    def test_the_block_size_is_the_same_on_every_machine(self):
        usage = os.statvfs(self.root)
        self.assertEqual({usage.f_bsize, usage.f_frsize, self.path.stat().st_blksize}, {PAGE})
        self.assertTrue(32 * MIB < self.volume.available() < 64 * MIB)

    def test_stores_cost_only_the_blocks_that_they_change(self):
        self.write(0, noise("file", FOLIO))
        with self.map() as view:
            for blocks in ([1], [1], [0, 3], [2, 3, 4, 9]):

                def change(blocks=blocks):
                    for start in (block * PAGE + 7 for block in blocks):
                        self.store(view, start, bytes([self.data[start] ^ 1]))

                drop_caches()
                self.assertEqual(self.blocks_stored_by(change), len(blocks))
        self.assertEqual(self.volume.counter("space_reserved_bytes"), 0)
        self.check()

    def test_a_store_leaves_its_neighbours_holes_or_pre_allocated(self):
        self.resize(FOLIO)
        fallocate(self.file, 0, 2 * PAGE, PAGE)
        with self.map() as view:
            self.store(view, 2 * PAGE - 6)
            self.assertEqual(self.blocks_with_data(), [1])
            os.fsync(self.file)
        self.assertEqual(self.blocks_with_data(), [1])
        self.assertEqual(os.fstat(self.file).st_blocks * 512, 2 * PAGE)
        self.check()

    def test_a_store_leaves_its_neighbours_shared(self):
        self.write(0, noise("file", FOLIO))
        run("cp", "--reflink=always", self.path, self.root / "clone")
        with self.map() as view:
            self.assertEqual(self.blocks_stored_by(lambda: self.store(view, PAGE)), 1)
        self.check()
        self.assert_holds(self.root / "clone", noise("file", FOLIO))

    def test_zeros_that_are_stored_over_data_are_kept(self):
        self.write(0, noise("file", FOLIO))
        os.fsync(self.file)
        with self.map() as view:
            self.store(view, PAGE, bytes(PAGE))
            self.store(view, 3 * PAGE - 1, bytes(1))
        self.check()

    def test_zeros_that_are_appended_to_a_mapped_page_are_kept(self):
        self.write(0, noise("file", PAGE + 10))
        os.fsync(self.file)
        with self.map() as view:
            self.store(view, 0)
            self.write(PAGE + 10, bytes(10))
        self.check()

    def test_stores_reach_the_blocks_that_a_mapped_page_gains(self):
        source = os.open(self.root / "source", os.O_RDWR | os.O_CREAT)
        os.write(source, bytes(PAGE))
        ways = {
            "truncate": lambda: os.ftruncate(self.file, 4 * PAGE),
            "allocate": lambda: fallocate(self.file, 0, 3 * PAGE, PAGE),
            "write": lambda: os.pwrite(self.file, bytes(PAGE), 3 * PAGE),
            "append": lambda: os.pwrite(self.file, bytes(4 * PAGE - 100), 100),
            "clone": lambda: os.copy_file_range(source, self.file, PAGE, 0, 3 * PAGE),
        }
        for name, grow in ways.items():
            self.resize(0)
            self.write(0, noise(name, 100))
            with self.map(FOLIO) as view:
                self.store(view, 0)
                view[KERNEL_PAGE - 1] = 1
                grow()
                self.grow(4 * PAGE)
                self.store(view, 2 * PAGE)
            drop_caches()
            with self.subTest(name):
                self.assert_holds(self.path, self.data)
        os.close(source)

    def test_stores_reach_the_blocks_that_a_mapped_page_has_lost(self):
        def cut():
            self.resize(PAGE)
            self.resize(4 * PAGE)

        ways = {
            "punch": lambda: fallocate(self.file, PUNCH_HOLE, PAGE, 3 * PAGE),
            "zero": lambda: fallocate(self.file, ZERO_RANGE, PAGE, 3 * PAGE),
            "truncate": cut,
        }
        for name, clear in ways.items():
            self.write(0, noise(name, 4 * PAGE))
            with self.map() as view:
                self.store(view, 0)
                clear()
                self.data[PAGE:] = bytes(3 * PAGE)
                self.store(view, 2 * PAGE)
            drop_caches()
            with self.subTest(name):
                self.assert_holds(self.path, self.data)
                self.assertEqual(self.blocks_with_data(), [0, 2])

    def test_a_full_volume_takes_what_is_pre_allocated_of_a_page(self):
        self.resize(PAGE + 10)
        fallocate(self.file, 0, 0, PAGE + 10)
        os.fsync(self.file)
        for chunk in (MIB, PAGE):
            fill_plainly(self.root / "filler", noise("filler", chunk))
        # What is left would be enough for a block.
        with self.fails_with(errno.ENOSPC), (self.root / "rest").open("wb") as rest:
            for start in range(0, MIB, PAGE):
                fallocate(rest.fileno(), 0, start, PAGE)
        with self.map() as view:
            self.store(view, PAGE)
        os.fsync(self.file)
        data = noise("file", 4 * PAGE)
        self.assertEqual(os.pwrite(self.file, data, 0), 2 * PAGE)
        self.data[:] = data[: 2 * PAGE]
        self.check()

    def test_a_damaged_block_fails_only_the_transfers_that_need_it(self):
        self.write(0, noise("file", 2 * PAGE + 10))
        self.close()
        self.volume.unmount()
        with self.volume.device.open("r+b") as device:
            device.seek(device.read().index(self.data[PAGE:][:64]))
            device.write(bytes([self.data[PAGE] ^ 1]))
        self.volume.mount(self.mount_options)
        self.file = os.open(self.path, os.O_RDWR)

        self.write(5, b"before it")
        self.write(len(self.data), noise("appended", FOLIO))
        self.assertEqual(os.pread(self.file, 2 * FOLIO, 0), self.data[:PAGE])
        self.assertEqual(os.pread(self.file, 2 * FOLIO, 2 * PAGE), self.data[2 * PAGE :])
        with self.fails_with(errno.EIO):
            os.pread(self.file, 1, PAGE)
        with self.fails_with(errno.EIO):
            os.pwrite(self.file, b"part of it", PAGE)
        self.write(PAGE - 1, noise("mended", PAGE + 2))
        self.check()
