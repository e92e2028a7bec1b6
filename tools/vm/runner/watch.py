# SPDX-License-Identifier: GPL-2.0
"""Runs QEMU, relays the guest's output, and ends the guest when its time is up."""

import contextlib
import enum
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from .options import KILL_MARKER, Options

POLL_SECONDS = 0.02
# A break, then the SysRq keys for blocked tasks and for the processors' stacks.
DUMP_TASKS = (b"\x01bw", b"\x01bl")


class End(enum.Enum):
    EXITED = enum.auto()
    TIMED_OUT = enum.auto()
    KILLED = enum.auto()


def kill(qemu: "subprocess.Popen[bytes]", run: Path) -> None:
    if qemu.poll() is not None:
        return
    try:
        # For a user other than root our child is sudo, which cannot relay SIGKILL.
        os.kill(int((run / "pid").read_text()), signal.SIGKILL)
    except (OSError, ValueError):
        with contextlib.suppress(PermissionError):
            qemu.terminate()
    qemu.wait()


def dump_tasks(run: Path) -> None:
    # Opened for reading too, so that this cannot block if QEMU has just ended.
    with (run / "console.in").open("r+b", buffering=0) as console:
        for keys in DUMP_TASKS:
            console.write(keys)
            time.sleep(1.5)


def relay(data: bytes) -> bytes:
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()
    return data


def watch(command: list[str], options: Options, run: Path, *, terminal: bool) -> End:
    os.mkfifo(run / "console.in")
    (run / "console.out").touch()
    deadline = math.inf if options.timeout is None else time.monotonic() + options.timeout
    kill_time = math.inf
    marker, recent = f"\n{KILL_MARKER}\n".encode(), b"\n"

    with (run / "output").open("w+b", buffering=0) as output:
        qemu = subprocess.Popen(command, stdin=None if terminal else subprocess.DEVNULL)
        end = End.EXITED
        try:
            while end is End.EXITED and qemu.poll() is None:
                time.sleep(POLL_SECONDS)
                recent = recent[-len(marker) :] + relay(output.readall())
                now = time.monotonic()
                if options.kill_after is not None and marker in recent:
                    kill_time = min(kill_time, now + options.kill_after)
                if now >= kill_time:
                    end = End.KILLED
                elif now >= deadline:
                    dump_tasks(run)
                    end = End.TIMED_OUT
        finally:
            kill(qemu, run)
        relay(output.readall())
    return end
