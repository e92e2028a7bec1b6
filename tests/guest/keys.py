# SPDX-License-Identifier: GPL-2.0
"""The ioctls of fscrypt and fs-verity, as any file system takes them."""

import fcntl
import os
import struct
from pathlib import Path

from volume import noise

SET_POLICY, ADD_KEY, REMOVE_KEY = 0x800C6613, 0xC0506617, 0xC0406618
ENABLE_VERITY, MEASURE_VERITY = 0x40806685, 0xC0046686
# The modes for contents and for names, and the flags.
AES, ADIANTUM = (1, 4, 2), (9, 9, 4 | 2)


def control(path: Path, request: int, argument: bytes) -> bytes:
    file, buffer = os.open(path, os.O_RDONLY), bytearray(argument)
    try:
        fcntl.ioctl(file, request, buffer)
    finally:
        os.close(file)
    return bytes(buffer)


class Key:
    """A master key of the volume at `root`, for policies of `version` 1 or 2."""

    def __init__(self, root: Path, seed: int = 0, version: int = 2) -> None:
        self.root, self.secret, self.version = root, noise(("key", seed), 64), version
        # Only version 2 has the kernel derive the key's name.
        self.name = noise(("name", seed), 8)

    def _specifier(self) -> bytes:
        return struct.pack("II32s", self.version, 0, self.name)

    def add(self) -> "Key":
        argument = self._specifier() + struct.pack("II32x", len(self.secret), 0) + self.secret
        self.name = control(self.root, ADD_KEY, argument)[8 : 8 + 8 * self.version]
        return self

    def remove(self) -> None:
        status = control(self.root, REMOVE_KEY, self._specifier() + bytes(24))[40]
        assert status == 0, "some of the key's files are in use"

    def protect(self, folder: Path, modes: tuple[int, int, int] = AES) -> Path:
        """Makes `folder`, with a policy for this key."""
        folder.mkdir()
        policy = bytes([0, *modes]) if self.version == 1 else bytes([2, *modes, 0, 0, 0, 0])
        control(folder, SET_POLICY, policy + self.name)
        return folder


def enable_verity(path: Path, block_size: int = 4096) -> None:
    sha256 = 1
    control(path, ENABLE_VERITY, struct.pack("III", 1, sha256, block_size).ljust(128, b"\0"))


def measure(path: Path) -> str:
    return control(path, MEASURE_VERITY, struct.pack("HH32x", 0, 32))[4:].hex()
