# SPDX-License-Identifier: GPL-2.0
# vm: --kernel debug --disk 128M
"""Calls that must not wait for the device: advice, asynchronous direct I/O and stat."""

import ctypes
import errno
import mmap
import os
import time
from concurrent.futures import ThreadPoolExecutor

import aio
from mapper import MappedTest
from volume import KERNEL_PAGE, MIB, PAGE, noise, run

# Only a test that fails waits this long.
HANG = 60
SIZE = MIB + 100
DATA = noise("file", SIZE)


class Waiting(MappedTest):
    def setUp(self):
        super().setUp()
        self.path = self.root / "file"
        self.path.write_bytes(DATA)
        self.remount()
        self.threads = self.enterContext(ThreadPoolExecutor(8))
        self.aio = aio.Context()
        self.addCleanup(self.aio.close)

    def open(self, flags):
        return self.enterContext(open(os.open(self.path, flags), "rb", buffering=0))

    def at_once(self, call, *arguments):
        return self.threads.submit(call, *arguments).result(HANG)

    def submit(self, operation, file, buffer, offset):
        address = ctypes.addressof(buffer)
        self.at_once(self.aio.submit, operation, file.fileno(), address, len(buffer), offset)

    def wait_until(self, is_done):
        end = time.monotonic() + HANG
        while not is_done():
            self.assertLess(time.monotonic(), end)
            time.sleep(0.02)

    def test_advice_reads_a_single_page_in_the_background(self):
        file = self.open(os.O_RDONLY).fileno()
        with mmap.mmap(file, SIZE, mmap.MAP_PRIVATE) as mapping:
            start = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(mapping)))

            def cached_pages():
                pages = ctypes.create_string_buffer(SIZE // KERNEL_PAGE + 1)
                self.assertEqual(ctypes.CDLL(None).mincore(start, ctypes.c_size_t(SIZE), pages), 0)
                return [nth for nth, state in enumerate(pages.raw) if state & 1]

            with self.mapper.stalled():
                self.at_once(os.posix_fadvise, file, 5 * KERNEL_PAGE, 1, os.POSIX_FADV_WILLNEED)
                self.assertEqual(cached_pages(), [])
            self.wait_until(lambda: cached_pages() == [5])
        with self.mapper.stalled():
            found = self.at_once(os.pread, file, PAGE, 5 * KERNEL_PAGE)
        self.assertEqual(found, DATA[5 * KERNEL_PAGE :][:PAGE])

    def test_direct_reads_are_completed_later(self):
        file = self.open(os.O_RDONLY | os.O_DIRECT)
        reads = [(0, PAGE), (777, 300_001), (MIB - 5, PAGE), (2 * MIB, PAGE)]
        buffers = [ctypes.create_string_buffer(length) for _, length in reads]
        with self.mapper.stalled():
            for (offset, _), buffer in zip(reads[:3], buffers, strict=False):
                self.submit(aio.READ, file, buffer, offset)
            self.assertEqual(self.aio.results(0), [])
        self.submit(aio.READ, file, buffers[3], reads[3][0])
        self.assertEqual(self.aio.results(4), [PAGE, 300_001, 105, 0])
        for (offset, length), buffer in zip(reads, buffers, strict=True):
            self.assertEqual(buffer.raw, DATA[offset:][:length].ljust(length, b"\0"))

    def test_a_direct_read_ends_at_memory_that_is_not_there(self):
        file, buffer = self.open(os.O_RDONLY | os.O_DIRECT).fileno(), ctypes.create_string_buffer(9)
        start = ctypes.addressof(buffer)
        vectors = (ctypes.c_size_t * 6)(start + 5, 4, start, 5, 8, PAGE)
        self.aio.submit(aio.READ_VECTORS, file, ctypes.addressof(vectors), 3, 0)
        self.aio.submit(aio.READ, file, 8, PAGE, 0)
        self.assertEqual(self.aio.results(2), [9, -errno.EFAULT])
        self.assertEqual(buffer.raw, DATA[4:9] + DATA[:4])

    def test_direct_writes_are_completed_once_the_device_has_them(self):
        size = 128 << 10
        new = noise("new", 2 * size)
        buffers = [ctypes.create_string_buffer(it, size) for it in (new[:size], new[size:])]
        files = [self.open(os.O_RDWR | os.O_DIRECT | flags) for flags in (0, os.O_DSYNC)]
        self.path.read_bytes()
        before = self.volume.bytes_written()
        with self.mapper.stalled():
            for nth, file in enumerate(files):
                self.submit(aio.WRITE, file, buffers[nth], nth * size)
            self.assertEqual(self.aio.results(0), [])
        self.assertEqual(self.aio.results(2), [size] * 2)
        self.assertGreaterEqual(self.volume.bytes_written() - before, len(new))
        self.assert_holds(self.path, new + DATA[len(new) :])

    def test_requests_outlive_their_file_and_their_mount(self):
        file, buffer = self.open(os.O_RDWR | os.O_DIRECT), ctypes.create_string_buffer(PAGE)
        new = ctypes.create_string_buffer(b"n" * MIB, MIB)
        with self.mapper.stalled():
            self.submit(aio.WRITE, file, new, 2 * MIB)
            self.submit(aio.READ, file, buffer, 0)
            file.close()
            run("umount", "--lazy", "--no-canonicalize", self.root)
        self.assertEqual(self.aio.results(2), [MIB, PAGE])
        self.assertEqual(buffer.raw, DATA[:PAGE])
        self.wait_until(lambda: not os.path.exists(f"/sys/fs/ssdfs_rs/{self.mapper.device.name}"))
        self.volume.mount()
        self.assert_holds(self.path, DATA.ljust(2 * MIB, b"\0") + new.raw)

    def test_a_direct_read_sees_all_of_a_truncation_or_none(self):
        file = self.open(os.O_RDWR | os.O_DIRECT)
        buffers = [ctypes.create_string_buffer(SIZE) for _ in range(8)]
        with self.mapper.stalled():
            for nth, buffer in enumerate(buffers):
                self.submit(aio.READ, file, buffer, 0)
                if nth == 3:
                    truncated = self.threads.submit(os.ftruncate, file.fileno(), PAGE)
        truncated.result(HANG)
        for length, buffer in zip(self.aio.results(8), buffers, strict=True):
            self.assertIn(length, (PAGE, SIZE))
            self.assertEqual(buffer.raw[:length], DATA[:length])

    def test_io_uring_reads_what_it_has_written(self):
        job = "--ioengine=io_uring --direct=1 --iodepth=16 --rw=randwrite --bsrange=4k-128k"
        job += " --verify=crc32c"
        for buffers in ("--fixedbufs=0", "--fixedbufs=1"):
            run("fio", "--name=a", "--size=2M", *job.split(), buffers, cwd=self.root)

    def test_a_loop_device_does_not_queue_behind_programs(self):
        image, start = self.root / "image", noise("image", PAGE)
        image.write_bytes(start * 256)
        os.sync()
        loop = run("losetup", "--find", "--show", "--direct-io=on", image).strip()
        self.addCleanup(run, "losetup", "--detach", loop)
        device = self.enterContext(open(loop, "rb", buffering=0))
        source = self.enterContext(mmap.mmap(device.fileno(), MIB, prot=mmap.PROT_READ))
        source.madvise(mmap.MADV_RANDOM)
        os.posix_fadvise(device.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        writer, reader = self.open(os.O_WRONLY), self.open(os.O_RDONLY | os.O_DIRECT)
        buffer = ctypes.create_string_buffer(PAGE)
        with self.mapper.stalled():
            # It holds the inode's lock while it faults on the loop device, a page at a time.
            written = self.threads.submit(os.write, writer.fileno(), source)
            time.sleep(1)
            for _ in range(100):
                self.submit(aio.READ, reader, buffer, 0)
        self.assertEqual(written.result(HANG), MIB)
        self.assertEqual(self.aio.results(100), [PAGE] * 100)
        self.assertEqual(buffer.raw, start)

    def test_stat_does_not_wait_behind_a_change_that_waits_for_a_commit(self):
        self.path.chmod(0o600)
        first, second = (self.enterContext((self.root / it).open("wb", buffering=0)) for it in "ab")
        first.write(b"a")
        second.write(noise("stream", 8 * MIB))
        with self.mapper.stalled():
            # One sync keeps the right to commit, and the other fills the next batch.
            self.threads.submit(os.fsync, first.fileno())
            time.sleep(1)
            written = self.threads.submit(os.fsync, second.fileno())
            # Once the batch is full, a change of mode is left waiting with the new mode in memory.
            for mode in range(0o601, 0o601 + 2 * HANG):
                changed = self.threads.submit(self.path.chmod, mode)
                time.sleep(0.5)
                if not changed.done():
                    break
            self.assertEqual(self.at_once(self.path.stat).st_blocks, -(-SIZE // PAGE) * 8)
            self.assertFalse(changed.done())
        written.result(HANG)
