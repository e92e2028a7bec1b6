# SPDX-License-Identifier: GPL-2.0
# vm: --disk 512M
"""Clones, deduplication and the shared dictionary, through the page cache and mount options."""

import fcntl
import mmap
import os
import time
from collections.abc import Callable
from multiprocessing import get_context
from multiprocessing.process import BaseProcess
from pathlib import Path

from mapper import MappedTest
from volume import MIB, PAGE, VolumeTest, noise, run

FICLONE = 0x40049409
# Only a deadlock takes this long.
PATIENCE_SECONDS = 60


def start(work: Callable[[], object]) -> BaseProcess:
    process = get_context("fork").Process(target=work)
    process.start()
    return process


def comes_to_wait(process: BaseProcess, function: str) -> bool:
    """Whether the process falls asleep under that function of the kernel, instead of ending."""
    folder = Path(f"/proc/{process.pid}")
    while process.is_alive():
        is_asleep = "disk sleep" in (folder / "status").read_text()
        if is_asleep and function in (folder / "stack").read_text():
            return True
        time.sleep(0.1)
    return False


class StalledClone(MappedTest):
    def test_the_source_can_be_read_but_not_changed(self) -> None:
        source, target, first = self.root / "source", self.root / "target", noise("first", PAGE)
        source.write_bytes(first)
        os.truncate(source, 8 * MIB)
        # The clone must fetch these extents from the device, while a hole is read without it.
        with target.open("wb", buffering=0) as file:
            for offset in range(0, 8 * MIB, 2 * PAGE):
                os.pwrite(file.fileno(), first, offset)
        self.remount()

        with (
            source.open("r+b", buffering=0) as buffered,
            open(os.open(source, os.O_RDONLY | os.O_DIRECT), "rb") as direct,
            target.open("r+b") as clone,
            mmap.mmap(buffered.fileno(), PAGE) as mapped,
        ):
            self.assertEqual(buffered.read(PAGE), first)
            with self.mapper.stalled():
                cloner = start(lambda: fcntl.ioctl(clone, FICLONE, buffered.fileno()))
                self.assertTrue(comes_to_wait(cloner, "remap_file_range"))
                storer = start(lambda: mapped.write(b"changed"))
                self.assertTrue(comes_to_wait(storer, "page_mkwrite"))
                reader = start(
                    lambda: [os.pread(it.fileno(), PAGE, 6 * MIB) for it in (buffered, direct)]
                )
                reader.join(PATIENCE_SECONDS)
                self.assertEqual([it.exitcode for it in (reader, cloner, storer)], [0, None, None])
            for process in (cloner, storer):
                process.join()
                self.assertEqual(process.exitcode, 0)

        self.remount()
        self.assert_holds(target, first.ljust(8 * MIB, b"\0"))
        self.assert_holds(source, (b"changed" + first[7:]).ljust(8 * MIB, b"\0"))


class Sharing(VolumeTest):
    mount_options = "dedup"

    def test_a_plain_copy_writes_under_five_percent_and_the_copies_stay_apart(self) -> None:
        original, copy = self.root / "original", self.root / "copy"
        contents = noise("original", 100 * MIB)
        original.write_bytes(contents)
        self.remount()
        before = self.volume.bytes_written()
        run("cp", "--reflink=never", original, copy)
        os.sync()
        self.assertLess(self.volume.bytes_written() - before, 5 * MIB)

        with open(original, "r+b") as file:
            file.write(b"changed")
        self.volume.remount("nodedup")
        self.assert_holds(original, b"changed" + contents[7:])
        original.unlink()
        self.assert_holds(copy, contents)

    def test_long_names_are_read_and_removed_with_the_dictionary_off(self) -> None:
        names = sorted(f"{number:n>200}" for number in range(300))
        for folder in "ab":
            (self.root / folder).mkdir()
            for name in names:
                (self.root / folder / name).touch()
        self.volume.remount("nodictionary")
        for name in names:
            (self.root / "a" / name).unlink()
        self.assertEqual(os.listdir(self.root / "a"), [])
        self.assertEqual(sorted(os.listdir(self.root / "b")), names)
