# SPDX-License-Identifier: GPL-2.0
# vm: --kernel debug --disk 36M
"""Encrypted folders: what a key gives, and what the device and a user without it see."""

import errno
import mmap
import os
import shutil
import tempfile
from pathlib import Path

from keys import ADIANTUM, AES, Key, enable_verity
from oracles import write_synced
from volume import (
    KERNEL_PAGE,
    MIB,
    PAGE,
    PUNCH_HOLE,
    VolumeTest,
    cut_power,
    drop_caches,
    fallocate,
    fill,
    noise,
    run,
)

MARK = b"TopSecretMark"
TEXT = b"".join(b"%s %d\n" % (MARK, number) for number in range(9000))


def write_by_every_path(folder, text):
    """Returns what each file should hold."""
    expected = {}

    def file(name, contents):
        path = folder / f"{text[:13].decode()}-{name}"
        expected[path.name] = contents
        return path

    write_synced(file("small", text[:50]), text[:50])
    write_synced(file("long" * 50, text), text)
    mixed = b"".join(noise(number, 100) + text[:20] for number in range(300))
    write_synced(file("mixed", mixed), mixed)
    # It would be a delta against the one before.
    write_synced(file("shifted", b"!" + mixed), b"!" + mixed)
    with file("log", text[:6000]).open("ab", buffering=0) as log:
        for start in range(0, 6000, 500):
            log.write(text[start : start + 500])
            os.fsync(log.fileno())
    path = file("patched", text[:5000] + text[:20] + text[5020:])
    write_synced(path, text)
    with path.open("r+b") as patched, mmap.mmap(patched.fileno(), 0) as mapped:
        mapped[5000:5020] = text[:20]
    with mmap.mmap(-1, 4 * KERNEL_PAGE) as buffer:
        buffer.write(text[: len(buffer)])
        direct = os.open(file("direct", buffer[:]), os.O_CREAT | os.O_WRONLY | os.O_DIRECT)
        os.write(direct, buffer)
        os.close(direct)
    path = file("cut", text[:100] + bytes(PAGE) + text[100 + PAGE : 20_001] + bytes(99))
    write_synced(path, text)
    with path.open("r+b") as cut:
        fallocate(cut.fileno(), PUNCH_HOLE, 100, PAGE)
        cut.truncate(20_001)
        cut.truncate(20_100)
    path = file("preallocated", text[:9000] + bytes(1000))
    run("fallocate", "--length", "10000", path)
    with path.open("r+b") as preallocated:
        preallocated.write(text[:9000])
    run("cp", file("long" * 50, text), file("copied", text))
    enable_verity(file("copied", text))
    os.symlink(file("small", text[:50]).name, file("link", text[:50]))
    os.symlink("./" * 900 + file("small", text[:50]).name, file("far", text[:50]))
    return expected


class Encrypted(VolumeTest):
    mkfs_arguments = ("-O", "encrypt,verity")

    def setUp(self):
        super().setUp()
        self.key = Key(self.root).add()
        self.folder = self.key.protect(self.root / "private")

    def remount(self):
        super().remount()
        self.key.add()

    def assert_all(self, folder, expected):
        self.assertEqual(set(os.listdir(folder)), set(expected))
        for name, contents in expected.items():
            self.assert_holds(folder / name, contents)

    def test_each_policy_reads_back_after_a_cut(self):
        keys = [Key(self.root, seed, 1 + seed % 2).add() for seed in range(1, 5)]
        for number, key in enumerate(keys):
            modes = (AES, ADIANTUM)[number // 2]
            expected = write_by_every_path(key.protect(self.root / str(number), modes), TEXT)
        os.sync()
        cut_power(self.root)
        self.remount()
        for number, key in enumerate(keys):
            key.add()
            self.assert_all(self.root / str(number), expected)

    def test_the_device_has_no_plaintext_and_no_name(self):
        # The same in a plain folder shows that the search would find them.
        public = TEXT.replace(MARK, b"PublicNotices")
        (self.root / "public").mkdir()
        for codec in ("none", "zstd", "lz4"):
            self.volume.remount(f"compress={codec},dedup")
            self.key.add()
            for folder, text in ((self.folder, TEXT), (self.root / "public", public)):
                (folder / codec).mkdir()
                write_by_every_path(folder / codec, text)
        run("ssdfsctl", "defrag", self.root)
        self.volume.unmount()
        image = self.volume.device.read_bytes()
        self.assertIn(b"PublicNotices", image)
        self.assertNotIn(MARK[:8], image)
        # This decompresses all that can be, names and inline files included.
        with tempfile.TemporaryDirectory() as out:
            said = run("sh", "-c", f"ssdfsctl extract {self.volume.device} {out}/tree; true")
            self.assertIn("encrypted", said)
            paths = [it for it in Path(out).rglob("*") if not it.is_dir()]
            found = b"".join(bytes(it) + it.read_bytes() for it in paths)
        self.assertIn(b"PublicNotices", found)
        self.assertNotIn(MARK[:8], found)

    def test_without_the_key_files_can_be_listed_and_deleted_but_not_read(self):
        expected = write_by_every_path(self.folder, TEXT)
        self.key.remove()
        paths = list(self.folder.iterdir())
        self.assertEqual(len(paths), len(expected))
        for path in paths:
            self.assertNotIn(MARK.decode(), path.name)
            if path.is_symlink():
                self.assertNotIn(MARK.decode(), os.readlink(path))
            else:
                with self.fails_with(errno.ENOKEY):
                    path.read_bytes()
        with self.fails_with(errno.ENOKEY):
            (self.folder / "new").touch()
        shutil.rmtree(self.folder)

    def test_collection_scrub_repair_and_snapshots_need_no_key(self):
        expected = write_by_every_path(self.folder, TEXT)
        self.key.remove()
        for turn in range(3):
            fill(self.root / "filler", noise(turn, 36 * MIB))
            (self.root / "filler").unlink()
        run("ssdfsctl", "snapshot", "create", self.root, "first")
        run("ssdfsctl", "scrub", self.root)
        self.volume.unmount()
        run("ssdfsctl", "resize", self.volume.device, "32M")
        with self.volume.device.open("r+b") as device:
            device.write(bytes(PAGE))
        run("fsck.ssdfs_rs", "-f", "-y", self.volume.device, status=1)
        for options in ("defaults", "ro,snapshot=first"):
            self.volume.mount(options)
            self.key.add()
            self.assert_all(self.folder, expected)
            self.volume.unmount()

    def test_a_full_volume_takes_overwrites_and_truncation(self):
        path = self.folder / "noise"
        size = fill(path, noise(0, 36 * MIB))
        with path.open("r+b", buffering=0) as file:
            for turn in range(20):
                os.pwrite(file.fileno(), noise(turn, 5000), turn * 40 * PAGE + 7)
                os.fsync(file.fileno())
            file.truncate(size - 5)
        expected = path.read_bytes()
        drop_caches()
        self.assert_holds(path, expected)

    def test_it_costs_a_page_for_a_synced_line_and_text_is_still_compressed(self):
        with (self.folder / "log").open("ab", buffering=0) as log:
            os.fsync(log.fileno())
            before = self.volume.bytes_written()
            for line in range(200):
                log.write(TEXT[line * 150 :][:150])
                os.fsync(log.fileno())
        self.assertLess(self.volume.bytes_written() - before, 210 * PAGE)
        before = self.volume.bytes_written()
        write_synced(self.folder / "text", TEXT)
        self.assertLess(self.volume.bytes_written() - before, len(TEXT) // 4)

    def test_nothing_plain_gets_in_and_nothing_is_shared(self):
        write_synced(self.root / "plain", TEXT)
        write_synced(self.folder / "secret", TEXT)
        with self.fails_with(errno.EXDEV):
            (self.root / "plain").rename(self.folder / "plain")
        for source, target in (("plain", "private/clone"), ("private/secret", "clone")):
            run("cp", "--reflink=always", source, target, cwd=self.root, status=1)

    def test_a_volume_gains_the_feature_while_mounted(self):
        self.volume.unmount()
        self.volume.mkfs()
        self.volume.mount()
        with self.fails_with(errno.EOPNOTSUPP):
            self.key.add()
        run("ssdfsctl", "tune", "-O", "encrypt", self.root)
        write_synced(self.key.add().protect(self.folder) / "file", TEXT)
        self.remount()
        self.assert_holds(self.folder / "file", TEXT)
