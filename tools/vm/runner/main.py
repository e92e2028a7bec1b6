# SPDX-License-Identifier: GPL-2.0
"""One run: build, lay out the guest's files, boot, and judge the outcome."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from . import qemu
from .options import Disk, Options, parse
from .paths import BUILD, CACHE, VM
from .watch import End, watch

TIMED_OUT, FAILED, INTERRUPTED, KILLED = 124, 125, 130, 137
KERNEL_FAULT = re.compile(
    r"^\[ *[\d.]+\] +("
    r"WARNING:|BUG[: ]|Oops|kernel BUG|Kernel panic|UBSAN:|general protection fault"
    r"|-+\[ cut here \]|watchdog: BUG|INFO: (task .* blocked|trying to register)"
    r"|kmemleak: \d+ new suspected|VFS: Busy inodes"
    r").*",
    re.MULTILINE,
)
LOG_LINES = 300


def say(message: str) -> None:
    print(f"tools/vm/run: {message}", file=sys.stderr)


def build(options: Options) -> None:
    steps = [["setup", f"guest-{options.kernel}"]]
    if options.build:
        steps += [["build", "module", options.kernel], ["build", "tools", options.arch.name]]
        # Once they have been asked for, guests of every architecture have them.
        if (CACHE / "stamps/testers").exists():
            steps += [["setup", f"testers-{options.arch.name}"]]
    for program, *arguments in steps:
        # Standard output belongs to the guest's command.
        subprocess.run(
            [VM / program, *arguments], stdin=subprocess.DEVNULL, stdout=sys.stderr, check=True
        )
    for folder in (CACHE / "runs", options.arch.cache / "testers"):
        folder.mkdir(exist_ok=True)


def lay_out(options: Options, guest: Path, *, terminal: bool) -> None:
    """Writes what guest/init reads. These are copies, so a later build leaves the run alone."""
    programs = guest / "files/usr/local/bin"
    programs.mkdir(parents=True)
    for program in options.arch.tools.glob("*"):
        shutil.copy(program, programs)
    module = BUILD / options.kernel / "ssdfs_rs.ko"
    if module.exists():
        shutil.copy(module, guest / "files")
    else:
        say(f"no module has been built for the {options.kernel} kernel; booting without it")
    shutil.copy(VM / "guest/init", guest)
    (guest / "command").write_bytes(os.fsencode(f"exec {shlex.join(options.command)}\n"))
    (guest / "disks").write_text(
        "".join(
            f"disk{index} {'nvme' if disk.is_nvme else 'virtio'}\n"
            for index, disk in enumerate(options.disks)
        )
    )
    if options.share:
        (guest / "share").touch()
    if terminal:
        columns, rows = shutil.get_terminal_size()
        (guest / "terminal").write_text(f"{os.environ.get('TERM') or 'dumb'} {rows} {columns}\n")
    else:
        (guest / "input").write_bytes(sys.stdin.buffer.read() if options.stdin else b"")


def image_of(disk: Disk, blank: Path) -> Path:
    if isinstance(disk.backing, Path):
        return disk.backing
    with blank.open("wb") as file:
        file.truncate(disk.backing)
    return blank


def judge(options: Options, run: Path, end: End) -> int:
    log = (run / "console.out").read_text(errors="replace")
    if options.log:
        options.log.write_text(log)
    status = run / "guest/status"
    fault = KERNEL_FAULT.search(log)
    lines = log.splitlines()
    if fault:
        # The first fault explains those after it.
        first = max(0, log.count("\n", 0, fault.start()) - 30)
        lines = lines[first : first + LOG_LINES]
        problem, code = f"the kernel reported a fault: {fault[0]}", FAILED
    elif end is End.TIMED_OUT:
        problem, code = f"timed out after {options.timeout:g} s", TIMED_OUT
    elif end is End.KILLED:
        return KILLED
    elif status.exists():
        return int(status.read_text())
    else:
        problem, code = "the guest ended before its command did", FAILED
    print("--- kernel log ---", *lines[-LOG_LINES:], "--- end ---", sep="\n", file=sys.stderr)
    say(problem)
    return code


def boot(options: Options) -> int:
    terminal = options.stdin and sys.stdin.isatty()
    with tempfile.TemporaryDirectory(dir=CACHE / "runs") as name:
        run = Path(name)
        lay_out(options, run / "guest", terminal=terminal)
        images = [image_of(disk, run / f"disk{index}") for index, disk in enumerate(options.disks)]
        command = qemu.command(options, run, images, terminal=terminal)
        return judge(options, run, watch(command, options, run, terminal=terminal))


def main() -> int:
    options = parse()
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        build(options)
        return boot(options)
    except subprocess.CalledProcessError:
        say("the build failed; --no-build boots with the last one that worked")
    except OSError as error:
        say(str(error))
    except KeyboardInterrupt:
        return INTERRUPTED
    return FAILED
