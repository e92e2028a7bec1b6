# SPDX-License-Identifier: GPL-2.0
# vm: --kernel debug --disk 64M
"""Folders that ignore case."""

import errno
import itertools
import os
import random
import unicodedata

from volume import PAGE, VolumeTest, run


class Folded(VolumeTest):
    mkfs_arguments = ("-O", "casefold")

    def setUp(self):
        super().setUp()
        self.folder = self.root / "folded"
        self.folder.mkdir()
        run("chattr", "+F", self.folder)

    def test_a_name_keeps_its_spelling_and_answers_to_any(self):
        (self.folder / "Sub").mkdir()
        (self.folder / "sub/Straße-É").write_text("text")
        for _ in range(2):
            self.assertEqual((self.folder / "SUB/STRASSE-e\u0301").read_text(), "text")
            self.assertEqual(os.listdir(self.folder / "sUB"), ["Straße-É"])
            with self.fails_with(errno.EEXIST):
                (self.folder / "sub").mkdir()
            self.remount()
        (self.folder / "other").write_text("new")
        (self.folder / "OTHER").rename(self.folder / "sub/strasse-é")
        self.assertEqual(os.listdir(self.folder), ["Sub"])
        self.assertEqual((self.folder / "Sub/Straße-É").read_text(), "new")
        self.assertFalse((self.root / "FOLDED").exists())
        self.assertIn("not empty", run("chattr", "-F", self.folder, status=1))

    def test_fsck_and_repair_fold_every_character_as_the_kernel_does(self):
        """A name's key is a hash of its folded form, which they work out again."""
        planes = (range(0x80, 0xD800), range(0xE000, 0x20000), range(0x2F800, 0x2FB00))
        codes = itertools.chain(*planes, range(0xE0000, 0xE1000), [0x10FFFF])
        characters = [chr(code) for code in codes]
        names = ["".join(it) for it in itertools.batched(characters, 60)]
        # The order of marks depends on their neighbours.
        marks = [it for it in characters if unicodedata.combining(it)]
        mixture, dice = [*marks, *"aÉᾳΐİ각\u00ad\u200d\u0345\u0f73" * 50], random.Random(0)
        names += ["".join(dice.choices(mixture, k=40)) for _ in range(300)]
        target = self.root / "target"
        target.touch()
        for number, name in enumerate([*map(os.fsencode, names), b"Not\xffUtf8"]):
            os.link(target, os.fsdecode(b"%s/%d%s" % (self.folder, number, name)))
        listed = sorted(os.listdir(self.folder))
        self.volume.unmount()
        self.volume.fsck()
        with self.volume.device.open("r+b") as device:
            device.write(bytes(PAGE))
        run("fsck.ssdfs_rs", "-f", "-y", self.volume.device, status=1)
        self.volume.mount()
        self.assertEqual(sorted(os.listdir(self.folder)), listed)
        self.assertTrue(all((self.folder / name).exists() for name in listed[::10]))

    def test_only_a_strict_volume_refuses_what_is_not_text(self):
        name = os.fsdecode(b"\xff")
        (self.folder / name).touch()
        self.volume.unmount()
        self.volume.mkfs("-O", "casefold", "-E", "encoding_flags=strict")
        self.volume.mount()
        self.folder.mkdir()
        run("chattr", "+F", self.folder)
        with self.fails_with(errno.EINVAL):
            (self.folder / name).touch()

    def test_a_volume_without_the_feature_refuses_the_flag(self):
        self.volume.unmount()
        self.volume.mkfs()
        self.volume.mount()
        self.folder.mkdir()
        self.assertIn("not supported", run("chattr", "+F", self.folder, status=1))
        run("ssdfsctl", "tune", "-O", "casefold", self.root)
        self.remount()
        run("chattr", "+F", self.folder)
