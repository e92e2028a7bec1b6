# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 32M
"""The images in tests/golden open as their manifests say, and can still be written to."""

import json
import lzma

from manifest import GOLDEN, manifest
from oracles import write_synced
from volume import Test, Volume, fill, noise


class Golden(Test):
    def check(self, name):
        volume, expected = Volume(), json.loads((GOLDEN / f"{name}.json").read_text())
        write_synced(volume.device, lzma.decompress((GOLDEN / f"{name}.img.xz").read_bytes()))
        self.assertEqual(manifest(volume), expected)
        volume.fsck()
        # Enough to have the collector move what the image holds.
        volume.mount("noatime")
        for _ in range(3):
            fill(volume.root / "filler", noise(0, 1 << 18))
            (volume.root / "filler").unlink()
        volume.unmount()
        self.assertEqual(manifest(volume), expected)
        volume.fsck()

    def test_format_1_with_every_feature(self):
        self.check("1-features")

    def test_format_1_cut_in_mid_migration(self):
        self.check("1-migration")
