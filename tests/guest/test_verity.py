# SPDX-License-Identifier: GPL-2.0
# vm: --kernel debug --disk 32M
"""fs-verity against someone who changes the device, and keeps its checksums right."""

import errno
import mmap
import os
import signal
import struct
import subprocess
import sys

from keys import Key, enable_verity, measure
from volume import KERNEL_PAGE, MIB, PAGE, VolumeTest, cut_power, fill, kernel_log, noise, run

CONTENTS = noise(0, MIB + 5)
XXH_PRIME_1, XXH_PRIME_2 = 0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F
MAP_AND_READ = "import mmap; mmap.mmap(0, 0, prot=mmap.PROT_READ)[:]"


def forged(block):
    """Other bytes with the same XXH64: a lane's second word makes up for a change in its first."""
    words, first, second = list(struct.unpack("<5Q", block[:40])), XXH_PRIME_1, XXH_PRIME_2

    def after(word):
        lane = (first + second + word * second) % 2**64
        return (lane << 31 | lane >> 33) * first

    words[4] += (after(words[0]) - after(words[0] ^ 1)) * pow(second, -1, 2**64)
    return struct.pack("<5Q", words[0] ^ 1, *words[1:4], words[4] % 2**64)


def read_directly(path, length):
    file = os.open(path, os.O_RDONLY | os.O_DIRECT)
    try:
        with mmap.mmap(-1, length) as buffer:
            return buffer[: os.preadv(file, [buffer], 0)]
    finally:
        os.close(file)


class Verity(VolumeTest):
    mkfs_arguments = ("-O", "verity,encrypt")

    def sealed(self, path, contents=CONTENTS, block_size=PAGE):
        path.write_bytes(contents)
        enable_verity(path, block_size)
        return path

    def test_the_digest_is_the_one_that_the_tool_computes(self):
        key = Key(self.root).add()
        folders = (self.root, key.protect(self.root / "private"))
        cases = [(it, *case) for it in folders for case in ((0, PAGE), (9, PAGE), (MIB + 5, 1024))]
        for folder, size, block_size in cases:
            self.sealed(folder / str(size), CONTENTS[:size], block_size)
        os.sync()
        cut_power(self.root)
        self.remount()
        key.add()
        for folder, size, block_size in cases:
            path = folder / str(size)
            self.assert_holds(path, CONTENTS[:size])
            self.assertEqual(read_directly(path, 2 * MIB), CONTENTS[:size])
            computed = run("fsverity", "digest", "--compact", f"--block-size={block_size}", path)
            self.assertEqual(measure(path), computed.strip())
            self.assertEqual(os.listxattr(path), [])

    def test_a_changed_block_fails_on_every_path(self):
        path = self.sealed(self.root / "file")
        self.volume.unmount()
        block = CONTENTS[KERNEL_PAGE:][:PAGE]
        with self.volume.device.open("r+b") as device:
            device.seek(device.read().index(block))
            device.write(forged(block))
        self.volume.fsck()
        self.volume.mount()
        with self.fails_with(errno.EIO):
            path.read_bytes()
        self.assertLessEqual(len(self.attempt_direct(path)), KERNEL_PAGE)
        with path.open("rb") as file:
            mapping = subprocess.run([sys.executable, "-c", MAP_AND_READ], stdin=file, check=False)
            self.assertEqual(mapping.returncode, -signal.SIGBUS)
            with open("/dev/null", "wb") as sink, self.fails_with(errno.EIO):
                os.sendfile(sink.fileno(), file.fileno(), KERNEL_PAGE, PAGE)
            self.assertEqual(os.pread(file.fileno(), 5, MIB), CONTENTS[MIB:])
        # A clone would be a way round the check.
        for reflink in ("always", "auto"):
            run("cp", f"--reflink={reflink}", path, self.root / "copy", status=1)
        self.assertIn("FILE CORRUPTED", kernel_log())

    def attempt_direct(self, path):
        try:
            return read_directly(path, MIB)
        except OSError as error:
            self.assertEqual(error.errno, errno.EIO)
            return b""

    def test_a_sealed_file_cannot_be_changed(self):
        path = self.sealed(self.root / "file")
        with self.fails_with(errno.EPERM):
            path.open("ab")
        with self.fails_with(errno.EPERM):
            os.truncate(path, 0)
        with self.fails_with(errno.EEXIST):
            enable_verity(path)
        self.assertIn("V", run("lsattr", path).split()[0])

    def test_a_full_volume_refuses_and_keeps_nothing_of_the_tree(self):
        path = self.root / "file"
        size = fill(path, noise(1, 32 * MIB))
        os.truncate(path, size - 16 * PAGE)
        self.remount()
        before = self.volume.available()
        with self.fails_with(errno.ENOSPC):
            enable_verity(path, 1024)
        self.remount()
        self.assertGreaterEqual(self.volume.available(), before - 2 * PAGE)
        os.truncate(path, MIB)
        enable_verity(path)
