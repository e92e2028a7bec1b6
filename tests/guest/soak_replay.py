# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 32M --disk 128M --disk 32M --timeout 3600
"""Records a workload with dm-log-writes, and mounts the device as it was at each flush."""

import json
from pathlib import Path

from mapper import MappedTest, read_log
from oracles import Oracles, write_synced
from volume import Volume, run


class Replay(MappedTest):
    def test_every_flush_is_a_state_that_keeps_the_promises(self) -> None:
        oracles, log, replica = Oracles(self.root), Path("/dev/disk1"), Volume("/dev/disk2")
        oracles.prepare()
        self.volume.unmount()
        image = bytearray(self.mapper.disk.read_bytes())
        self.mapper.become(f"log-writes {self.mapper.disk} {log}")
        self.volume.mount()
        for name in oracles.all:
            oracles.step(name)
            mark = json.dumps(oracles.progress, separators=(",", ":"))
            run("dmsetup", "message", self.mapper.name, "0", "mark", mark)
        self.volume.unmount()
        self.mapper.heal()

        progress, states = dict.fromkeys(oracles.all, 0), 0
        for entry in read_log(log):
            image[entry.offset : entry.offset + len(entry.data)] = entry.data
            progress = json.loads(entry.mark) if entry.mark and "{" in entry.mark else progress
            if entry.is_flush:
                write_synced(replica.device, image)
                replica.mount()
                try:
                    oracles.progress = progress.copy()
                    oracles.check()
                finally:
                    replica.unmount()
                states += 1
        self.assertGreater(states, len(oracles.all))
        self.assertEqual(set(progress.values()), {1})
