# SPDX-License-Identifier: GPL-2.0
"""One guest, which runs tests until they are done or one of them takes it down."""

import os
import re
import select
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from results import FAILED, NOT_RUN, PASSED, UNFINISHED, Result, Results

CHECKOUT = Path(__file__).resolve().parents[2]
VM = CHECKOUT / "tools/vm"
# The test, scratch and dm-log-writes disks.
DISKS = ("6G", "12G", "5G")
# How long past the time limit a silent guest is given up on.
GRACE_SECONDS = 120
OUTCOMES = {"pass": PASSED, "fail": FAILED, "notrun": NOT_RUN}
REPORT = re.compile(r"\n@@ (pass|fail|notrun) (\S+)\n")
FAULT = re.compile(r"^tools/vm/run: (the kernel reported a fault: )\[.*?\] *(.*)", re.MULTILINE)


class BootError(Exception):
    """The guest ended before its first test began."""


@dataclass(frozen=True)
class Setup:
    staged: Path
    folder: Path
    fstyp: str
    mount_options: str
    kernel: str
    cpus: int
    limit: int
    soak: int | None
    # Closing the other end of this pipe stops every guest.
    stop: int


def commit() -> str:
    command = ["git", "-C", str(CHECKOUT), "describe", "--always", "--dirty"]
    described = subprocess.run(command, capture_output=True, text=True, check=False)
    return described.stdout.strip() or "unknown"


def stopped(setup: Setup) -> bool:
    return bool(select.select([setup.stop], [], [], 0)[0])


def command(setup: Setup, image: Path, log: Path, tests: list[str]) -> list[str]:
    return [
        *(str(VM / "run"), "--no-build", "--no-kunit", "--kernel", setup.kernel),
        *("--cpus", str(setup.cpus), "--share", str(setup.folder), "--log", str(log)),
        *(word for disk in (*DISKS, str(image)) for word in ("--disk", disk)),
        *("--", "/src/tests/xfstests/guest", setup.fstyp, setup.mount_options),
        *(str(setup.limit), str(setup.soak or ""), *tests),
    ]


def output(setup: Setup, words: list[str]) -> Iterator[str]:
    """Runs the guest, and yields what it prints until it ends, falls silent or is stopped."""
    with subprocess.Popen(
        words, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as guest:
        assert guest.stdout
        pipe = guest.stdout.fileno()
        try:
            while True:
                ready = select.select([pipe, setup.stop], [], [], setup.limit + GRACE_SECONDS)[0]
                if not ready:
                    yield "\n@@ silent\n"
                if ready != [pipe] or not (data := os.read(pipe, 65536)):
                    return
                yield data.decode(errors="replace")
        finally:
            guest.terminate()


def reason(outcome: str, text: str) -> str:
    """Condenses what check printed about one test."""
    if outcome == PASSED:
        return ""
    if outcome == NOT_RUN:
        return " ".join(text.partition("[not run]")[2].split())
    first = re.sub(r"\(see .*", "", text.strip().partition("\n")[0]).strip("- ")
    difference = re.search(r"^ {4}([+-](?![+-]{2} ).*)", text, re.MULTILINE)
    return f"{first}: {difference[1][:100]}" if difference else first


def verdict(limit: int, text: str) -> tuple[str, str]:
    """The outcome of a test that check never reported on, and the reason."""
    late = f"still running after {limit} s"
    if fault := FAULT.search(text):
        return FAILED, fault[1] + fault[2]
    if "@@ sound" in text:
        return UNFINISHED, f"{late}; killed, it left sound volumes"
    if "@@ unmounted" in text:
        return FAILED, f"{late}; killed, it left a volume that fsck did not pass"
    if "@@ overdue" in text or "@@ silent" in text:
        return FAILED, f"{late}, and hung"
    return FAILED, "the guest ended during the test"


def run(setup: Setup, tests: list[str], results: Results) -> list[str]:
    """Boots one guest, records what happens in it, and returns the tests it did not reach."""
    left, text, version = list(tests), "", commit()
    began: float | None = None
    log = setup.folder / f"{tests[0]}.console"
    log.parent.mkdir(exist_ok=True)

    def record(outcome: str, why: str, transcript: str) -> None:
        test = left.pop(0)
        if outcome in (FAILED, UNFINISHED):
            (setup.folder / f"{test}.check").write_text(f"{transcript}\nKernel log: {log}\n")
        seconds = round(time.monotonic() - began) if began else 0
        results.add(Result(test, outcome, why, seconds, version))

    with tempfile.NamedTemporaryFile(dir=setup.staged.parent) as image:
        mke2fs = ["mke2fs", "-qF", "-t", "ext4", "-O", "^has_journal", "-d", str(setup.staged)]
        enter = [str(VM / "enter"), "--bind", str(setup.staged.parent)]
        subprocess.run([*enter, *mke2fs, image.name, "2G"], check=True, stdout=subprocess.DEVNULL)
        for data in output(setup, command(setup, Path(image.name), log, tests)):
            text += data
            while report := REPORT.search(text):
                transcript, text = text[: report.start()], text[report.end() :]
                outcome = OUTCOMES[report[1]]
                record(outcome, reason(outcome, transcript.partition(report[2])[2]), transcript)
                began = None
            if left and not began and re.search(f"^{left[0]}", text, re.MULTILINE):
                began = time.monotonic()

    if stopped(setup):
        return left
    if began:
        record(*verdict(setup.limit, text), text)
    elif left == tests:
        raise BootError(f"{text}\nthe guest ended before its first test")
    return left
