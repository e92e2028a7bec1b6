# SPDX-License-Identifier: GPL-2.0
# vm: --disk 64M
"""Short runs of fsx and of mixed operations. soak_exercisers.py has the long ones."""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import mixed
from volume import VolumeTest, run

HERE = Path(__file__).parent


class Fsx(VolumeTest):
    operations = 2000

    def test_fsx(self) -> None:
        path, count = self.root / "file", str(self.operations)
        output = run("fsx", "-f", HERE / "fsx.toml", "-N", count, "-S", "1", "-P", "/tmp", path)
        self.assertIn("A-OK", output)
        cached = path.read_bytes()
        self.remount()
        self.assert_holds(path, cached)


class Mixed(VolumeTest):
    steps, seconds = 150, 0

    def test_four_processes(self) -> None:
        with ProcessPoolExecutor(4) as pool:
            jobs = [
                pool.submit(mixed.work, self.root, seed, self.steps, self.seconds)
                for seed in range(4)
            ]
        results = [job.result() for job in jobs]
        print(f"{sum(steps for steps, _ in results)} steps", flush=True)
        self.remount()
        model = {path: data for _, files in results for path, data in files.items()}
        self.assertEqual(set(self.root.glob("worker-*/*/*")), set(model))
        for path, data in model.items():
            self.assert_holds(path, data)
