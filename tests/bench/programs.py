#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""programs.py DEVICE ARCHIVE IMAGE [FS...]: prints the MiB that real programs write, in a guest.

IMAGE is the device that has the programs, from `tools/vm/setup programs`.
"""

import fcntl
import os
import random
import shutil
import socket
import subprocess
import sys
import termios
import time
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path

from peers import Volume, call
from workloads import MIB, Trial, Work

# Each is a file system and its mount options.
COLUMNS = (
    ("ssdfs_rs", "defaults"),
    ("ssdfs_rs", "fsync=ordered"),
    ("ext4", "defaults"),
    ("f2fs", "defaults"),
)
# What each trial starts from is made once, here.
PREPARED = Path("/dev/shm")
PATIENCE_SECONDS = 300

TRANSACTIONS = 1000
AS_NOBODY = ("setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups")

RRD_FILES, ROUNDS = 50, 60
STEP, FIRST_ROUND = 300, 1_800_000_000
# The steps in a row, and the rows: two days, nine, 45 and 450.
ARCHIVES = ((1, 576), (6, 432), (24, 540), (288, 450))

MESSAGES = 2000
# At a message every 1.5 seconds, these are the kernel's 30 seconds and journald's five minutes.
MESSAGES_PER_WRITEBACK, MESSAGES_PER_SYNC = 20, 200
JOURNALD, JOURNAL = Path("/run/systemd/journal"), Path("/var/log/journal")


def install(image: str) -> None:
    """Puts the programs into /usr, under what the guest has there."""
    Path("/opt/programs").mkdir()
    call("mount", "-o", "ro", image, "/opt/programs")
    call("mount", "-t", "overlay", "-o", "lowerdir=/usr:/opt/programs", "programs", "/usr")
    # That has hidden them.
    call("mount", "--bind", "/opt/boot/lib/modules", "/lib/modules")
    os.environ["PATH"] += f":{max(Path('/usr/lib/postgresql').glob('*/bin'))}"
    os.environ |= {"PGHOST": "/tmp", "PGDATABASE": "postgres"}
    os.chdir("/")


def wait_until(is_so: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not is_so():
        if time.monotonic() > deadline:
            raise TimeoutError("the program does not answer")
        time.sleep(0.05)


def with_server(data: Path, work: Callable[[], object]) -> None:
    """Stopping it takes a checkpoint, so the tables are written too."""
    control = (*AS_NOBODY, "pg_ctl", f"--pgdata={data}", f"--timeout={PATIENCE_SECONDS}")
    call(*control, "start", "--log=/tmp/postgresql.log", "--options=-k /tmp -h ''")
    try:
        work()
    finally:
        call(*control, "stop")


@cache
def cluster() -> Path:
    data = PREPARED / "postgresql"
    call(*AS_NOBODY, "initdb", "--no-sync", "--no-locale", data)
    with_server(data, lambda: call(*AS_NOBODY, "pgbench", "--initialize", "--scale=1"))
    return data


def postgresql(trial: Trial) -> Work:
    def work() -> None:
        trial.start()
        options = ("--no-vacuum", "--random-seed=1", f"--transactions={TRANSACTIONS}")
        call(*AS_NOBODY, "pgbench", *options)

    call("cp", "--archive", "--sparse=never", cluster(), trial.root / "data")
    with_server(trial.root / "data", work)
    return Work(TRANSACTIONS)


def rrd_commands(folder: Path, commands: list[str]) -> None:
    output = call("rrdtool", "-", given="".join(f"{it}\n" for it in commands), cwd=folder)
    if output.count("OK ") != len(commands):
        raise RuntimeError(f"rrdtool said: {output}")


def rrd_update(number: int, times: range, dice: random.Random) -> str:
    return f"update {number}.rrd " + " ".join(f"{it}:{dice.gauss(20, 5):.2f}" for it in times)


@cache
def rrd_files() -> Path:
    """They are full, as new ones hold nothing but NaN, and would compress to nothing."""
    folder, dice, commands = PREPARED / "rrd", random.Random(0), []
    folder.mkdir()
    kinds = ("AVERAGE", "MIN", "MAX")
    archives = [f"RRA:{kind}:0.5:{steps}:{rows}" for steps, rows in ARCHIVES for kind in kinds]
    # Each span has a reading for each row of the finest archive that reaches back so far.
    starts = [FIRST_ROUND - STEP * steps * rows for steps, rows in ARCHIVES]
    spans = zip(starts, [FIRST_ROUND, *starts], ARCHIVES, strict=False)
    history = [range(start, end, STEP * steps) for start, end, (steps, _) in spans][::-1]
    for number in range(RRD_FILES):
        layout = f"--step {STEP} DS:value:GAUGE:{2 * 86400}:U:U {' '.join(archives)}"
        commands.append(f"create {number}.rrd --start {starts[-1] - STEP} {layout}")
        # A command has room for few.
        parts = (span[at : at + 200] for span in history for at in range(0, len(span), 200))
        commands += [rrd_update(number, part, dice) for part in parts]
    rrd_commands(folder, commands)
    return folder


def rrdtool(trial: Trial) -> Work:
    shutil.copytree(rrd_files(), trial.root, dirs_exist_ok=True)
    trial.start()
    for now in range(FIRST_ROUND, FIRST_ROUND + ROUNDS * STEP, STEP):
        updates = [rrd_update(it, range(now, now + 1), trial.dice) for it in range(RRD_FILES)]
        rrd_commands(trial.root, updates)
        # The kernel would write them back before the next round.
        trial.sync()
    return Work(ROUNDS * RRD_FILES)


def send_messages(trial: Trial) -> None:
    text = trial.text()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.connect(str(JOURNALD / "socket"))
        call("journalctl", "--sync")
        trial.start()
        for count in range(1, MESSAGES + 1):
            line = text(trial.dice.randint(80, 200)).replace(b"\n", b" ")
            sender.send(b"PRIORITY=6\nSYSLOG_IDENTIFIER=bench\nMESSAGE=%s\n" % line)
            if count % MESSAGES_PER_SYNC == 0:
                call("journalctl", "--sync")
            elif count % MESSAGES_PER_WRITEBACK == 0:
                wait_until(lambda: not any(fcntl.ioctl(sender, termios.TIOCOUTQ, bytes(4))))
                trial.sync()


def journald(trial: Trial) -> Work:
    Path("/etc/machine-id").write_text(f"{uuid.UUID(int=1).hex}\n")
    shutil.rmtree(JOURNALD, ignore_errors=True)
    JOURNALD.mkdir(parents=True)
    # As after a boot, when it has moved from /run to /var.
    (JOURNALD / "flushed").touch()
    call("rm", "-rf", JOURNAL)
    JOURNAL.symlink_to(trial.root)
    with subprocess.Popen(["/usr/lib/systemd/systemd-journald"]) as daemon:
        try:
            wait_until((JOURNALD / "io.systemd.journal").exists)
            send_messages(trial)
        finally:
            daemon.terminate()
    journalctl = ("journalctl", f"--directory={trial.root}")
    call(*journalctl, "--verify")
    kept = call(*journalctl, "--identifier=bench", "--output=cat", "--output-fields=PRIORITY")
    if kept.split() != ["6"] * MESSAGES:
        raise RuntimeError(f"the journal has {len(kept.split())} of {MESSAGES} messages")
    return Work(MESSAGES)


ROWS = {
    f"PostgreSQL: {TRANSACTIONS:,} transactions of pgbench": postgresql,
    f"rrdtool: {ROUNDS} updates to each of {RRD_FILES} files": rrdtool,
    f"journald: {MESSAGES:,} messages": journald,
}


def main(device: str, archive: str, image: str, *chosen: str) -> None:
    install(image)
    columns = [it for it in COLUMNS if not chosen or it[0] in chosen]
    titles = (name if more == "defaults" else f"{name}, `{more}`" for name, more in columns)
    print("| Workload |", " | ".join(titles), "|")
    print("|" + " --- |" * (len(columns) + 1))
    volumes = [Volume(name, Path(device), Path("/mnt"), more_options=it) for name, it in columns]
    for title, workload in ROWS.items():
        written = (Trial(it, Path(archive)).run(workload)[2] / MIB for it in volumes)
        print(f"| {title} |", " | ".join(f"{it:.1f}" for it in written), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
