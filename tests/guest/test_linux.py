# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 128M --disk 128M,fdp
"""The volume beside other parts of Linux: 32-bit programs, overlays, suspend, placement streams."""

import ctypes
import fcntl
import mmap
import os
import re
import struct
import threading
import unittest
from pathlib import Path

from volume import MIB, PAGE, VolumeTest, noise, run

MAP_32BIT, F_SET_RW_HINT = 0x40, 1036
I386_LSEEK, I386_IOCTL, I386_STAT, I386_GETDENTS = 19, 54, 106, 141
CREATE_SNAPSHOT, LIST_SNAPSHOTS = 0x4048D501, 0xC010D503
# push rbx; mov eax, edi; mov ebx, esi; xchg ecx, edx; int 0x80; pop rbx; ret
SYSTEM_CALL = bytes.fromhex("53 89f8 89f3 87ca cd80 5b c3")


class Narrow(VolumeTest):
    """Makes the system calls of i386, with a buffer that 32 bits can point to."""

    def setUp(self):
        super().setUp()
        flags, access = mmap.MAP_PRIVATE | MAP_32BIT, mmap.PROT_WRITE | mmap.PROT_EXEC
        self.memory = mmap.mmap(-1, 2 * PAGE, flags, mmap.PROT_READ | access)
        self.memory[PAGE : PAGE + len(SYSTEM_CALL)] = SYSTEM_CALL
        self.buffer = ctypes.addressof(ctypes.c_char.from_buffer(self.memory))
        self.call = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_uint] * 4)(self.buffer + PAGE)
        self.folder = os.open(self.root, os.O_RDONLY)
        self.addCleanup(os.close, self.folder)

    def list_the_rest(self):
        entries = []
        while length := self.call(I386_GETDENTS, self.folder, self.buffer, 100):
            self.assertGreater(length, 0)
            records = self.memory[:length]
            while records:
                _, after, size = struct.unpack_from("<IiH", records)
                entries.append((records[10:].partition(b"\0")[0].decode(), after))
                records = records[size:]
        return entries

    def test_a_folder_is_listed_with_positions_of_31_bits(self):
        names = [str(number) for number in range(300)]
        for name in names:
            (self.root / name).touch()
        entries = self.list_the_rest()
        self.assertCountEqual([name for name, _ in entries], [".", "..", *names])
        for position, rest in ((entries[99][1], entries[100:]), (entries[-1][1], []), (0, entries)):
            self.assertEqual(self.call(I386_LSEEK, self.folder, position, os.SEEK_SET), position)
            self.assertEqual(self.list_the_rest(), rest)

    def test_the_end_of_a_folder_has_a_position_of_31_bits(self):
        self.assertEqual(self.call(I386_LSEEK, self.folder, 0, os.SEEK_END), 2**31 - 1)
        self.assertEqual(self.list_the_rest(), [])

    def test_stat_and_the_listing_agree_on_an_empty_folder(self):
        path = self.root / "empty"
        path.mkdir()
        self.memory[200 : 201 + len(bytes(path))] = bytes(path) + b"\0"
        self.assertEqual(self.call(I386_STAT, self.buffer + 200, self.buffer, 0), 0)
        number, mode, links, size = struct.unpack_from("<4xIHH8xI", self.memory)
        self.assertEqual((number, mode, links), (path.stat().st_ino, path.stat().st_mode, 2))
        self.assertGreater(size, 0)
        length = self.call(I386_GETDENTS, self.folder, self.buffer, 100)
        name = self.memory[:length].index(b"empty")
        self.assertEqual(struct.unpack_from("<I", self.memory, name - 10), (number,))

    def test_a_snapshot_is_taken_and_listed(self):
        self.memory[:4] = b"name"
        self.assertEqual(self.call(I386_IOCTL, self.folder, CREATE_SNAPSHOT, self.buffer), 0)
        self.memory[:16] = struct.pack("QII", self.buffer + 100, 2, 0)
        self.assertEqual(self.call(I386_IOCTL, self.folder, LIST_SNAPSHOTS, self.buffer), 0)
        self.assertEqual((self.memory[8], self.memory[100:105]), (1, b"name\0"))


class Boot(unittest.TestCase):
    def test_the_second_processor_starts_once_the_memory_map_is_settled(self):
        log = run("dmesg")
        self.assertLess(log.rindex(" pci 0000:"), log.index("Booting Node 0 Processor 1"))
        self.assertEqual(os.sched_getaffinity(0), {0, 1})


class Neighbours(VolumeTest):
    def test_it_is_the_upper_layer_of_an_overlay(self):
        lower, upper, work, merged = (self.root / it for it in ("lower", "upper", "work", "merged"))
        for folder in (lower / "folder", upper, work, merged):
            folder.mkdir(parents=True)
        for name in ("changed", "moved", "folder/hidden"):
            (lower / name).write_text("old")
        layers = f"lowerdir={lower},upperdir={upper},workdir={work}"
        run("mount", "-t", "overlay", "-o", layers, "overlay", merged)
        run("sh", "-ec", "echo >>changed; mv moved new; rm -r folder; mkdir folder", cwd=merged)
        run("umount", merged)
        self.remount()
        run("mount", "-t", "overlay", "-o", layers, "overlay", merged)
        self.addCleanup(run, "umount", merged)
        self.assertCountEqual([it.name for it in merged.rglob("*")], ["changed", "new", "folder"])
        self.assert_holds(merged / "changed", b"old\n")
        self.assert_holds(lower / "changed", b"old")

    def test_tasks_freeze_for_suspend_while_the_collector_is_busy(self):
        path, data = self.root / "file", noise(0, 96 * MIB)
        path.write_bytes(data)

        def churn():
            with path.open("r+b", buffering=0) as file:
                for block in range(0, len(data) // PAGE, 2):
                    os.pwrite(file.fileno(), data[(block + 1) * PAGE :][:PAGE], block * PAGE)
                    if block % 512 == 0:
                        os.fsync(file.fileno())

        data = memoryview(data)
        writer = threading.Thread(target=churn)
        writer.start()
        Path("/sys/power/pm_test").write_text("freezer")
        Path("/sys/module/suspend/parameters/pm_test_delay").write_text("0")
        while writer.is_alive():
            Path("/sys/power/state").write_text("freeze")
            writer.join(1)
        self.assertGreater(self.volume.counter("blocks_copied"), 0)
        self.assertEqual(Path("/sys/power/suspend_stats/fail").read_text(), "0\n")


class Streams(VolumeTest):
    device = "/dev/disk1"

    def test_data_and_tables_go_to_different_placement_streams(self):
        tracing = Path("/sys/kernel/tracing")
        (tracing / "events/nvme/nvme_setup_cmd/enable").write_text("1")
        (self.root / "file").write_bytes(noise(0, MIB))
        self.remount()
        writes = re.findall(r"nvme_cmd_write .*dsmgmt=(\d+)", (tracing / "trace").read_text())
        self.assertGreaterEqual(len({int(word) >> 16 for word in writes}), 2, writes)
        self.assert_holds(self.root / "file", noise(0, MIB))

    def test_write_hints_pick_the_stream(self):
        tracing, short, long, extreme = Path("/sys/kernel/tracing"), 2, 4, 5
        (tracing / "events/nvme/nvme_setup_cmd/enable").write_text("1")
        streams = set()
        for hint in (short, long, extreme):
            (tracing / "trace").write_text("")
            with (self.root / str(hint)).open("wb", buffering=0) as file:
                fcntl.fcntl(file, F_SET_RW_HINT, struct.pack("Q", hint))
                file.write(noise(hint, MIB))
                os.fsync(file.fileno())
            trace = (tracing / "trace").read_text()
            writes = re.findall(r"nvme_cmd_write .* len=(\d+),.*dsmgmt=(\d+)", trace)
            streams.add(int(max(writes, key=lambda it: int(it[0]))[1]) >> 16)
        self.assertEqual(len(streams), 3)
        self.remount()
        self.assert_holds(self.root / str(long), noise(long, MIB))
