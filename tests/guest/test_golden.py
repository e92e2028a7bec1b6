# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 32M
"""The images in tests/golden open as their manifests say, and can still be written to."""

import json
import lzma

from manifest import GOLDEN, manifest
from oracles import write_synced
from volume import Test, Volume, fill_plainly, noise


class Golden(Test):
    def check(self, name, lost=0):
        """Zeros the aligned `lost` bytes that hold block 20 of the file `numbers`."""
        volume, expected = Volume(), json.loads((GOLDEN / f"{name}.json").read_text())
        image = bytearray(lzma.decompress((GOLDEN / f"{name}.img.xz").read_bytes()))
        write_synced(volume.device, image)
        self.assertEqual(manifest(volume), expected)
        volume.fsck()
        if lost:
            start = image.index(b"%8d" % 20 * 512) // lost * lost
            image[start : start + lost] = bytes(lost)
            write_synced(volume.device, image)
            self.assertEqual(manifest(volume), expected)
        # Enough to have the collector move what the image holds.
        volume.mount("noatime")
        for _ in range(3):
            fill_plainly(volume.root / "filler", noise(0, 1 << 18))
            (volume.root / "filler").unlink()
        volume.unmount()
        self.assertEqual(manifest(volume), expected)
        volume.fsck()

    def test_format_1_with_every_feature(self):
        self.check("1-features")

    def test_format_1_cut_in_mid_migration(self):
        self.check("1-migration")

    def test_format_1_with_parity_and_aligned_logs(self):
        self.check("1-parity", lost=16 << 10)

    def test_format_1_as_a_raid(self):
        self.check("1-raid", lost=128 << 10)

    def test_format_1_with_deltas(self):
        self.check("1-deltas")

    def test_format_1_with_encryption_verity_quotas_and_case_folding(self):
        self.check("1-frameworks")

    def test_format_1_with_a_kept_folder_and_a_trial(self):
        self.check("1-plans")
