# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 96M --timeout 7200
"""Long runs through FUSE: fsx, pjdfstest on an image, and many kills of the daemon."""

import test_fuse
import test_fuse_posix


class Fsx(test_fuse_posix.Fsx):
    operations = 5_000


class FsxOnImage(Fsx):
    device = test_fuse.IMAGE


class PjdfstestOnImage(test_fuse_posix.Pjdfstest):
    device = test_fuse.IMAGE


class Durability(test_fuse.Durability):
    kills = 20
