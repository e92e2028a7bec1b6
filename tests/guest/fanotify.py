# SPDX-License-Identifier: GPL-2.0
"""Watching a file system for FAN_FS_ERROR events."""

import ctypes
import os
import select
import struct
from pathlib import Path

REPORT_FID, MARK_ADD, MARK_FILESYSTEM, FS_ERROR, INFO_TYPE_ERROR = 0x200, 1, 0x100, 0x8000, 5
AT_FDCWD = -100
PATIENCE_SECONDS = 60


class ErrorWatcher:
    def __init__(self, root: Path) -> None:
        libc, mask = ctypes.CDLL(None, use_errno=True), ctypes.c_uint64(FS_ERROR)
        self.file: int = libc.fanotify_init(REPORT_FID, os.O_RDONLY)
        if libc.fanotify_mark(self.file, MARK_ADD | MARK_FILESYSTEM, mask, AT_FDCWD, bytes(root)):
            raise OSError(ctypes.get_errno(), "fanotify_mark")

    def __enter__(self) -> "ErrorWatcher":
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self.file)

    def next_error(self) -> int:
        """The first errno since the last call. The kernel only counts those that follow it."""
        if not select.select([self.file], [], [], PATIENCE_SECONDS)[0]:
            raise AssertionError("no error event has come")
        event = os.read(self.file, 4096)
        (offset,) = struct.unpack_from("6xH", event)
        while True:
            kind, length, error = struct.unpack_from("BxHi", event, offset)
            if kind == INFO_TYPE_ERROR:
                return int(error)
            offset += length
