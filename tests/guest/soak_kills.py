# SPDX-License-Identifier: GPL-2.0
# vm: none
"""Many guest kills: $SSDFS_KILLS, or 200."""

import os

import test_kills


class Kills(test_kills.Kills):
    kills = int(os.environ.get("SSDFS_KILLS", "200"))
