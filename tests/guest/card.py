# SPDX-License-Identifier: GPL-2.0
"""A block device that a thread of the test serves through NBD, one request at a time, as a card
does. The test can see and change its bytes, and have requests fail or take long."""

import errno
import fcntl
import os
import signal
import socket
import struct
import threading
import time
from collections.abc import Callable
from pathlib import Path

from volume import PAGE, run

SET_SOCK, SET_BLKSIZE, SET_SIZE, DO_IT, DISCONNECT, SET_FLAGS = (
    0xAB00 + number for number in (0, 1, 2, 3, 8, 10)
)
HAS_FLAGS, TAKES_FLUSH, TAKES_TRIM = 1, 4, 32
READ, WRITE, END, FLUSH, TRIM = range(5)
REQUEST, REPLY, REPLY_MAGIC = struct.Struct(">IHHQQI"), struct.Struct(">IIQ"), 0x67446698


class Card:
    device = Path("/dev/nbd0")

    def __init__(self, size: int) -> None:
        self.data = bytearray(size)
        self.heal()
        run("modprobe", "nbd", "nbds_max=1", "max_part=0")
        self._file = os.open(self.device, os.O_RDWR)
        self._socket, theirs = socket.socketpair()
        with theirs:
            fcntl.ioctl(self._file, SET_SOCK, theirs.fileno())
        fcntl.ioctl(self._file, SET_BLKSIZE, PAGE)
        fcntl.ioctl(self._file, SET_SIZE, size)
        fcntl.ioctl(self._file, SET_FLAGS, HAS_FLAGS | TAKES_FLUSH | TAKES_TRIM)
        self._threads = [
            threading.Thread(target=self._stay_connected, daemon=True),
            threading.Thread(target=self._serve, daemon=True),
        ]
        for thread in self._threads:
            thread.start()
        while int(Path("/sys/block", self.device.name, "size").read_text()) == 0:
            time.sleep(0.02)

    def heal(self) -> None:
        """Makes it sound and quick."""
        # The bytes of each write that it has taken since.
        self.writes: list[range] = []
        # Numbers of pages that do not read until they are written.
        self.unreadable: set[int] = set()
        # Each is asked before a request. A write fails if the answer is true.
        self.fails_write: Callable[[], bool] = lambda: False
        self.before_discard: Callable[[range], None] = lambda _: None

    def remove(self) -> None:
        fcntl.ioctl(self._file, DISCONNECT)
        for thread in self._threads:
            thread.join()
        self._socket.close()
        os.close(self._file)

    def _stay_connected(self) -> None:
        # Any signal would end the connection, even a SIGCHLD while another thread starts a program.
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        fcntl.ioctl(self._file, DO_IT)

    def _serve(self) -> None:
        with self._socket.makefile("rb") as requests:
            while header := requests.read(REQUEST.size):
                _, _, command, handle, offset, length = REQUEST.unpack(header)
                if command == END:
                    self._socket.shutdown(socket.SHUT_RDWR)
                    return
                given = requests.read(length) if command == WRITE else b""
                answer = self._answer(command, range(offset, offset + length), given)
                status = errno.EIO if answer is None else 0
                self._socket.sendall(REPLY.pack(REPLY_MAGIC, status, handle) + (answer or b""))

    def _answer(self, command: int, span: range, given: bytes) -> bytes | None:
        pages = range(span.start // PAGE, span.stop // PAGE)
        if command == READ:
            is_lost = not self.unreadable.isdisjoint(pages)
            return None if is_lost else bytes(self.data[span.start : span.stop])
        if command == WRITE:
            if self.fails_write():
                return None
            self.writes.append(span)
        elif command == TRIM:
            self.before_discard(span)
            given = bytes(len(span))
        if command != FLUSH:
            self.data[span.start : span.stop] = given
            self.unreadable.difference_update(pages)
        return b""
