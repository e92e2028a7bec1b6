# SPDX-License-Identifier: GPL-2.0
# vm: --kernel debug --disk 64M
"""Large folios must behave, and cost, as single pages would."""

import mmap
import os
from pathlib import Path

from volume import COLLAPSE_RANGE, MIB, PAGE, PUNCH_HOLE, VolumeTest, fallocate, fill, noise

FOLIO = 16 * PAGE
COMPOUND_TAIL = 1 << 16


def word_at(path: str, index: int) -> int:
    with Path(path).open("rb", buffering=0) as table:
        return int.from_bytes(os.pread(table.fileno(), 8, 8 * index), "little")


class LargeFolios(VolumeTest):
    # Otherwise a block that is written back for nothing would be found unchanged, and cost nothing.
    mount_options = "nodiffs"

    def setUp(self):
        super().setUp()
        self.path, self.data = self.root / "file", bytearray(noise("file", 4 * FOLIO))
        self.file = os.open(self.path, os.O_RDWR | os.O_CREAT)
        self.addCleanup(self.close)
        self.shown = self.volume.available()
        os.write(self.file, self.data)
        self.assertTrue(self.is_in_large_folio(FOLIO + PAGE))

    def close(self):
        if self.file is not None:
            os.close(self.file)
        self.file = None

    def is_in_large_folio(self, offset):
        before = Path("/proc/self/maps").read_text()
        with mmap.mmap(self.file, PAGE, offset=offset, prot=mmap.PROT_READ) as view:
            self.assertEqual(view[0], self.data[offset])
            maps = Path("/proc/self/maps").read_text().splitlines()
            (line,) = (it for it in maps if str(self.path) in it and it not in before)
            entry = word_at("/proc/self/pagemap", int(line.partition("-")[0], 16) // PAGE)
        return bool(word_at("/proc/kpageflags", entry % (1 << 55)) & COMPOUND_TAIL)

    def pin(self, offset):
        """A page that waits in a pipe keeps the kernel from splitting its folio."""
        ends = os.pipe()
        for end in ends:
            self.addCleanup(os.close, end)
        os.splice(self.file, ends[1], 1, offset_src=offset)

    def write(self, offset, data):
        self.assertEqual(os.pwrite(self.file, data, offset), len(data))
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
        fill(self.root / "filler", noise("filler", MIB))
        self.assertLess(self.volume.available(), FOLIO)
        self.write(FOLIO, noise("new", 2 * FOLIO))
        self.check()
