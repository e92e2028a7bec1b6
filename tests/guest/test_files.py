# SPDX-License-Identifier: GPL-2.0
# vm: --disk 256M --disk 256M,zoned
"""Names, attributes and contents, on an ordinary disk and on a zoned one."""

import ctypes
import errno
import mmap
import os
import shutil
import stat
from pathlib import Path

from volume import MIB, PAGE, VolumeTest, drop_caches, noise, run

TIB = 1 << 40
SECOND = 10**9
RENAME_NOREPLACE, RENAME_EXCHANGE, AT_FDCWD = 1, 2, -100

libc = ctypes.CDLL(None, use_errno=True)


def rename(old: Path, new: Path, flags: int) -> None:
    if libc.renameat2(AT_FDCWD, bytes(old), AT_FDCWD, bytes(new), flags):
        raise OSError(ctypes.get_errno(), "renameat2")


def read_entries(directory: int) -> list[tuple[str, int]]:
    """The next few names, each with the position that follows it."""
    buffer = ctypes.create_string_buffer(512)
    length = libc.getdents64(directory, buffer, len(buffer))
    if length < 0:
        raise OSError(ctypes.get_errno(), "getdents64")
    records, entries = buffer.raw[:length], []
    while records:
        name = records[19:].partition(b"\0")[0].decode()
        entries.append((name, int.from_bytes(records[8:16], "little")))
        records = records[int.from_bytes(records[16:18], "little") :]
    return entries


class Names(VolumeTest):
    def test_every_kind_of_inode_keeps_its_attributes(self) -> None:
        os.chdir(self.root)
        os.mkdir("directory")
        os.symlink("x" * 4095, "symlink")
        os.mknod("file", stat.S_IFREG)
        os.mknod("fifo", stat.S_IFIFO)
        os.mknod("socket", stat.S_IFSOCK)
        os.mknod("char", stat.S_IFCHR, os.makedev(1, 3))
        os.mknod("block", stat.S_IFBLK, os.makedev(4095, 0xFFFFF))
        os.link("file", "directory/link")
        for number, name in enumerate(os.listdir()):
            os.lchown(name, 2**32 - 2 - number, 70_000 + number)
        os.chmod("file", 0o6751)
        os.setxattr("file", "user.note", noise("note", 3000))

        def attributes() -> dict[str, object]:
            found = {name: os.lstat(self.root / name) for name in os.listdir(self.root)}
            return {
                name: (tuple(it), it.st_rdev, it.st_mtime_ns, it.st_ctime_ns)
                for name, it in found.items()
            }

        os.chdir("/")
        before = attributes()
        self.remount()
        self.assertEqual(attributes(), before)
        self.assertEqual(len(before), 7)
        self.assertEqual(os.readlink(self.root / "symlink"), "x" * 4095)
        self.assertEqual(os.getxattr(self.root / "file", "user.note"), noise("note", 3000))
        self.assertEqual((self.root / "file").stat().st_nlink, 2)

    def test_times_before_1970_and_after_2038(self) -> None:
        times = [-(2**32) * SECOND - 1, -1, 0, 2**31 * SECOND + 999_999_999, 2**33 * SECOND + 7]
        for time in times:
            (self.root / str(time)).touch()
            os.utime(self.root / str(time), ns=(time + 1, time))
        self.remount()
        for time in times:
            found = (self.root / str(time)).stat()
            self.assertEqual((found.st_atime_ns, found.st_mtime_ns), (time + 1, time))

    def test_names_have_up_to_255_bytes_of_any_value(self) -> None:
        names = {bytes(range(1, 256)).replace(b"/", b"_"), b"n" * 255, b"n" * 254, b"\xff", b"..."}
        for name in names:
            (self.root / os.fsdecode(name)).write_bytes(name)
        with self.fails_with(errno.ENAMETOOLONG):
            (self.root / ("n" * 256)).touch()
        self.remount()
        self.assertEqual(set(os.listdir(bytes(self.root))), names)
        for name in names:
            self.assert_holds(self.root / os.fsdecode(name), name)
        self.assertEqual(os.statvfs(self.root).f_namemax, 255)

    def test_rename(self) -> None:
        a, b = self.root / "a", self.root / "b"
        (a / "moved").mkdir(parents=True)
        (b / "empty").mkdir(parents=True)
        (a / "new").write_text("new")
        (b / "old").write_text("old")
        with self.fails_with(errno.EEXIST):
            rename(a / "new", b / "old", RENAME_NOREPLACE)
        with self.fails_with(errno.ENOTEMPTY):
            a.rename(b)
        with self.fails_with(errno.ENOTEMPTY):
            a.rmdir()
        (a / "new").rename(b / "old")
        (a / "moved").rename(b / "empty")
        rename(a, b / "old", RENAME_EXCHANGE)
        self.remount()
        self.assertEqual(a.read_text(), "new")
        self.assertEqual(sorted(os.listdir(b)), ["empty", "old"])
        self.assertEqual([it.stat().st_nlink for it in (self.root, b, b / "old")], [3, 4, 2])

    def test_readdir_positions_survive_changes_and_a_remount(self) -> None:
        stable = {f"stable-{number}" for number in range(200)}
        for name in stable:
            os.mknod(self.root / name)
            os.mknod(self.root / f"doomed-{name}")
        seen: list[str] = []
        position = 0
        for turn in range(1000):
            directory = os.open(self.root, os.O_RDONLY)
            os.lseek(directory, position, os.SEEK_SET)
            entries = read_entries(directory)
            os.close(directory)
            if not entries:
                break
            seen += [name for name, _ in entries]
            position = entries[-1][1]
            for number in range(turn * 8, min(turn * 8 + 8, 200)):
                os.unlink(self.root / f"doomed-stable-{number}")
                os.mknod(self.root / f"new-{number}")
            if turn == 10:
                self.remount()
        self.assertEqual(len(seen), len(set(seen)))
        self.assertLessEqual(stable | {".", ".."}, set(seen))

    def test_an_unlinked_file_lives_until_it_is_closed(self) -> None:
        path, data, empty = self.root / "file", noise(0, 2 * MIB), self.volume.available()
        with path.open("w+b", buffering=0) as file:
            file.write(data[:MIB])
            path.unlink()
            file.write(data[MIB:])
            drop_caches()
            self.assertEqual(os.fstat(file.fileno()).st_nlink, 0)
            self.assert_holds(Path(f"/proc/self/fd/{file.fileno()}"), data)
            self.assertAlmostEqual(self.volume.available(), empty - len(data), delta=MIB // 4)
        self.remount()
        self.assertEqual(os.listdir(self.root), [])
        self.assertGreater(self.volume.available(), empty - MIB // 4)


class Contents(VolumeTest):
    def test_sizes_around_every_boundary(self) -> None:
        sizes = [0, 1, 100, 2047, 2049, PAGE - 1, PAGE, PAGE + 1, 16 * PAGE + 1, MIB + 1]
        files = {f"noise-{size}": noise(size, size) for size in sizes}
        files |= {f"text-{size}": noise(size, size).hex().encode()[:size] for size in sizes}
        files |= {f"zeros-{size}": bytes(size) for size in sizes}
        for name, data in files.items():
            (self.root / name).write_bytes(data)
        self.remount()
        for name, data in files.items():
            self.assert_holds(self.root / name, data)

    def test_truncation_leaves_no_old_bytes(self) -> None:
        data = noise(0, 10 * PAGE)
        cases = [(size, synced) for size in (0, 10, PAGE, 3 * PAGE + 5) for synced in (0, 1)]
        for size, synced in cases:
            with (self.root / f"{size}-{synced}").open("wb", buffering=0) as file:
                file.write(data)
                if synced:
                    os.fsync(file.fileno())
                file.truncate(size)
                file.truncate(len(data))
        for look_again in (self.remount, drop_caches):
            for size, synced in cases:
                expected = data[:size].ljust(len(data), b"\0")
                self.assert_holds(self.root / f"{size}-{synced}", expected)
            look_again()

    def test_a_sparse_file_of_more_than_16_tib(self) -> None:
        path, offsets = self.root / "sparse", [0, (4 << 30) - 3, 16 * TIB - 3, 64 * TIB]
        with path.open("wb") as file:
            for offset in offsets:
                os.pwrite(file.fileno(), noise(offset, 6), offset)
        self.remount()
        self.assertEqual(path.stat().st_size, 64 * TIB + 6)
        self.assertEqual(path.stat().st_blocks * 512, 6 * PAGE)
        with path.open("rb") as file:
            for offset in offsets:
                self.assertEqual(os.pread(file.fileno(), 6, offset), noise(offset, 6))
            self.assertEqual(os.pread(file.fileno(), PAGE, TIB), bytes(PAGE))
            self.assertEqual(os.lseek(file.fileno(), 0, os.SEEK_HOLE), PAGE)
            self.assertEqual(os.lseek(file.fileno(), TIB, os.SEEK_DATA), 16 * TIB - PAGE)

    def test_shared_mappings_agree_with_reads_and_writes(self) -> None:
        path, expected = self.root / "file", bytearray(64 * PAGE + 100)
        with path.open("w+b", buffering=0) as file:
            file.truncate(len(expected))
            with mmap.mmap(file.fileno(), 0) as mapping:
                for turn in range(3):
                    for start in range(turn, len(expected) - 50, 2 * PAGE):
                        mapping[start : start + 50] = noise((turn, start), 50)
                        expected[start : start + 50] = noise((turn, start), 50)
                    self.assert_holds(path, expected)
                    if turn < 2:
                        mapping.flush()
                os.pwrite(file.fileno(), b"written", PAGE)
                expected[PAGE : PAGE + 7] = b"written"
                self.assertEqual(mapping[PAGE : PAGE + 7], b"written")
        self.remount()
        self.assert_holds(path, expected)

    def test_splice_in_and_out(self) -> None:
        source, target, data = self.root / "source", self.root / "target", noise(0, 300_001)
        source.write_bytes(data)
        self.remount()
        outlet, inlet = os.pipe()
        with source.open("rb") as reader, target.open("wb") as writer:
            while length := os.splice(reader.fileno(), inlet, 10_000):
                self.assertEqual(os.splice(outlet, writer.fileno(), length), length)
        os.close(outlet)
        os.close(inlet)
        self.remount()
        self.assert_holds(target, data)

    def test_programs_run_from_the_volume(self) -> None:
        shutil.copy("/usr/bin/echo", self.root)
        self.remount()
        self.assertEqual(run(self.root / "echo", "it runs"), "it runs\n")

    def test_each_codec_saves_room_and_any_mount_reads_it(self) -> None:
        data = b"".join(b"%d bottles of beer on the wall\n" % number for number in range(10_000))
        codecs = ("zstd", "lz4", "lzo", "zlib", "none")
        for codec in codecs:
            run("mount", "-o", f"remount,compress={codec}", self.root)
            before = self.volume.bytes_written()
            (self.root / codec).write_bytes(data)
            os.sync()
            written = self.volume.bytes_written() - before
            self.assertEqual(written < len(data) / 2, codec != "none", (codec, written))
        self.remount()
        for codec in codecs:
            self.assert_holds(self.root / codec, data)


class ZonedNames(Names):
    device = "/dev/disk1"


class ZonedContents(Contents):
    device = "/dev/disk1"
