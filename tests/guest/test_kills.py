# SPDX-License-Identifier: GPL-2.0
# vm: none
"""Guests killed in mid-write, one after another on the same volume."""

import json
import random
import re

from boots import KILLED, BootTest


class Kills(BootTest):
    image_size = 32 << 20
    kills = 2

    def test_nothing_that_was_synced_is_lost(self) -> None:
        progress: dict[str, int] = {}
        for kill in range(self.kills):
            # One processor is the cheaper to emulate, and two interleave more.
            delay, cpus = random.Random(kill).uniform(0.1, 2), 1 if kill % 4 else 2
            options = f"--kill-after {delay:.2f} --cpus {cpus}"
            phase = "resume" if kill else "begin"
            output = self.boot(
                "victim.py", phase, json.dumps(progress), options=options, status=KILLED
            )
            self.assertNotIn("FAILED", output)
            progress = {name: int(step) for name, step in re.findall(r"STEP (\w+) (\d+)\n", output)}
            print(f"kill {kill + 1}: {progress}", flush=True)
            self.assertTrue(progress)
        self.boot("victim.py", "finish", json.dumps(progress))
