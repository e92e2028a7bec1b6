# SPDX-License-Identifier: GPL-2.0
# vm: --kernel debug --disk 128M
"""What FIEMAP, SEEK_DATA and SEEK_HOLE say of a file's blocks."""

import errno
import fcntl
import mmap
import os
import random
import struct
import threading

from volume import MIB, PAGE, PUNCH_HOLE, VolumeTest, fallocate, noise, run

FIEMAP, SYNC_FIRST = 0xC020660B, 1
LAST, DELAYED, ENCODED, INLINE, UNWRITTEN, SHARED = 0x1, 0x6, 0x8, 0x300, 0x800, 0x2000
HEADER, EXTENT, ROOM = struct.Struct("QQIII4x"), struct.Struct("QQQ16xI12x"), 1000


class Extents(VolumeTest):
    def setUp(self):
        super().setUp()
        self.path = self.root / "file"
        self.file = os.open(self.path, os.O_RDWR | os.O_CREAT)
        self.addCleanup(os.close, self.file)

    def write(self, first, count):
        os.pwrite(self.file, noise(first, count * PAGE), first * PAGE)

    def extents(self, flags=0, first=0, count=1 << 40):
        """Each as its first block, its number of blocks and its flags."""
        request = HEADER.pack(first * PAGE, count * PAGE, flags, 0, ROOM)
        answer = bytearray(request + bytes(ROOM * EXTENT.size))
        fcntl.ioctl(self.file, FIEMAP, answer)
        found = answer[HEADER.size :][: HEADER.unpack_from(answer)[3] * EXTENT.size]
        return [(at // PAGE, size // PAGE, kind) for at, _, size, kind in EXTENT.iter_unpack(found)]

    def data(self):
        """The runs of blocks that seeking finds."""
        runs, end = [], 0
        with self.fails_with(errno.ENXIO):
            while True:
                start = os.lseek(self.file, end, os.SEEK_DATA)
                end = os.lseek(self.file, start, os.SEEK_HOLE)
                runs.append((start // PAGE, (end - start) // PAGE))
        return runs

    def test_seeking_writes_nothing_back(self):
        chunk = noise(0, MIB)
        for _ in range(48):
            os.write(self.file, chunk)
        self.assertEqual(self.data(), [(0, 48 * MIB // PAGE)])
        self.assertEqual(self.extents(), [(0, 48 * MIB // PAGE, DELAYED | LAST)])

    def test_seeking_sees_stored_dirty_and_pre_allocated_blocks_together(self):
        dice, written = random.Random(0), set()
        os.ftruncate(self.file, 300 * PAGE)
        for _ in range(100):
            first, count = dice.randrange(260), dice.choice((1, 2, 16, 40))
            match dice.randrange(6):
                case 0:
                    fallocate(self.file, 0, first * PAGE, count * PAGE)
                case 1 | 2:
                    fallocate(self.file, PUNCH_HOLE, first * PAGE, count * PAGE)
                    written -= set(range(first, first + count))
                case 3:
                    with mmap.mmap(self.file, 0) as view:
                        view[first * PAGE] = 1
                    written.add(first)
                case _:
                    self.write(first, count)
                    written |= set(range(first, first + count))
            found = [it for first, count in self.data() for it in range(first, first + count)]
            self.assertEqual(found, sorted(written))
            offset = dice.randrange(300 * PAGE)
            whence = os.SEEK_DATA if offset // PAGE in written else os.SEEK_HOLE
            self.assertEqual(os.lseek(self.file, offset, whence), offset)

    def test_seeking_misses_no_block_that_is_being_written_back(self):
        self.write(0, 2048)
        syncer = threading.Thread(target=os.fsync, args=(self.file,))
        syncer.start()
        self.addCleanup(syncer.join)
        while syncer.is_alive():
            self.assertEqual(self.data(), [(0, 2048)])

    def test_data_in_the_page_cache_is_delayed_until_it_is_synced(self):
        self.write(4, 2)
        os.fsync(self.file)
        self.write(1, 8)
        self.write(20, 1)
        around = [(1, 3, DELAYED), (4, 2, ENCODED), (6, 3, DELAYED)]
        self.assertEqual(self.extents(), [*around, (20, 1, DELAYED | LAST)])
        self.assertEqual(self.extents(first=2, count=3), [(2, 2, DELAYED), around[1]])
        synced = self.extents(SYNC_FIRST)
        blocks = [block for first, count, _ in synced for block in range(first, first + count)]
        self.assertEqual(blocks, [*range(1, 9), 20])
        self.assertEqual({kind for _, _, kind in synced}, {ENCODED, ENCODED | LAST})

    def test_very_many_dirty_runs_are_all_found_and_stay_dirty(self):
        runs = [(block, 1) for block in range(0, 1800, 2)]
        for run_of_blocks in runs:
            self.write(*run_of_blocks)
        self.assertEqual(self.data(), runs)
        found = [(first, count, kind & ~LAST) for first, count, kind in self.extents()]
        self.assertEqual({kind for _, _, kind in found}, {DELAYED})
        self.assertEqual([(first, count) for first, count, _ in found], runs)

    def test_a_hole_in_a_dirty_large_folio_is_not_delayed(self):
        self.write(0, 16)
        fallocate(self.file, PUNCH_HOLE, 4 * PAGE, 2 * PAGE)
        self.assertEqual(self.extents(), [(0, 4, DELAYED), (6, 10, DELAYED | LAST)])

    def test_inline_unwritten_and_shared_blocks_are_told_apart(self):
        os.write(self.file, b"short")
        self.assertEqual(self.extents(SYNC_FIRST), [(0, 1, INLINE | LAST)])
        os.ftruncate(self.file, 0)
        self.write(0, 2)
        run("cp", "--reflink=always", self.path, self.root / "copy")
        os.posix_fallocate(self.file, 5 * PAGE, 3 * PAGE)
        self.assertEqual(self.extents(), [(0, 2, ENCODED | SHARED), (5, 3, UNWRITTEN | LAST)])
