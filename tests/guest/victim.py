# SPDX-License-Identifier: GPL-2.0
"""The guest's half of test_kills.py: victim.py {begin|resume|finish} PROGRESS.

It checks what the last kill left, then works until the next, printing each step that returns.
"""

import json
import os
import sys
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

from oracles import Oracles
from volume import Volume


def say(line: str) -> None:
    os.write(sys.stdout.fileno(), f"{line}\n".encode())


def work(oracles: Oracles, name: str) -> None:
    while True:
        say(f"STEP {name} {oracles.step(name)}")


def main(phase: str, progress: str) -> None:
    volume = Volume()
    oracles = Oracles(volume.root)
    oracles.progress |= json.loads(progress)
    if phase == "begin":
        volume.mkfs()
        volume.mount()
        oracles.prepare()
    else:
        volume.fsck()
        volume.mount()
        oracles.check()
    if phase == "finish":
        volume.unmount()
        volume.fsck()
        return

    # The kill then finds every workload under way, however slow the guest is.
    for name in oracles.all:
        say(f"STEP {name} {oracles.step(name)}")
    pool = ThreadPoolExecutor(len(oracles.all))
    jobs = [pool.submit(work, oracles, name) for name in oracles.all]
    say("KILL-MARKER")
    for job in wait(jobs, return_when=FIRST_EXCEPTION).done:
        say(f"FAILED {job.exception()!r}")
    os._exit(1)


if __name__ == "__main__":
    main(*sys.argv[1:])
