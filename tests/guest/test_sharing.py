# SPDX-License-Identifier: GPL-2.0
# vm: --disk 512M
"""Deduplication and the shared dictionary, through the page cache and their mount options."""

import os

from volume import MIB, VolumeTest, noise, run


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
