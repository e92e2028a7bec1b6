# SPDX-License-Identifier: GPL-2.0
"""Linux's asynchronous I/O, through libaio."""

import ctypes
import os
import struct

READ, WRITE, READ_VECTORS = 0, 1, 7
LIBAIO = ctypes.CDLL("libaio.so.1t64")
MAX_EVENTS = 128


def checked(result: int) -> int:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


class Context:
    """The caller keeps each request's memory until it has its result."""

    def __init__(self) -> None:
        self.handle = ctypes.c_void_p()
        checked(LIBAIO.io_setup(MAX_EVENTS, ctypes.byref(self.handle)))
        self.submitted = 0

    def close(self) -> None:
        checked(LIBAIO.io_destroy(self.handle))

    def submit(self, operation: int, file: int, address: int, count: int, offset: int) -> None:
        fields = (self.submitted, operation, file, address, count, offset)
        request = struct.pack("<Q8xH2xIQQq16x", *fields)
        checked(LIBAIO.io_submit(self.handle, ctypes.c_long(1), (ctypes.c_char_p * 1)(request)))
        self.submitted += 1

    def results(self, least: int) -> list[int]:
        """Waits for that many requests, and returns all results that there are, in their order."""
        events = ctypes.create_string_buffer(32 * MAX_EVENTS)
        limits = ctypes.c_long(least), ctypes.c_long(MAX_EVENTS)
        count = checked(LIBAIO.io_getevents(self.handle, *limits, events, None))
        return [it[1] for it in sorted(struct.iter_unpack("<Q8xq8x", events.raw[: 32 * count]))]
