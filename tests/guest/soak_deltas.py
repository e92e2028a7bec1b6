# SPDX-License-Identifier: GPL-2.0
# vm: --kernel debug --disk 64M
"""Deltas on a volume that they fill."""

import os

from volume import MIB, PAGE, VolumeTest, fill, fill_plainly, noise, run

FIRST = noise(0, 40 * PAGE)


class FullOfDeltas(VolumeTest):
    def test_deltas_fill_a_volume_and_deleting_them_empties_it(self) -> None:
        path, empty = self.root / "copies", self.volume.available()
        fill_plainly(self.root / "ballast", FIRST)
        os.truncate(self.root / "ballast", empty - 4 * MIB)
        # Otherwise dirty pages would reserve all the room at once.
        path.touch()
        run("chattr", "+S", path)
        size = fill(path, FIRST)
        self.assertGreater(size, 16 * MIB)
        self.remount()
        self.assert_holds(path, (FIRST * (size // len(FIRST) + 1))[:size])
        path.unlink()
        self.assertGreater(fill_plainly(path, FIRST), 3 * MIB)
