# SPDX-License-Identifier: GPL-2.0
# vm: --disk 64M --timeout 7200
"""Long runs of fsx and of mixed operations, under lockdep and kmemleak."""

import test_exercisers


class Fsx(test_exercisers.Fsx):
    operations = 100_000


class Mixed(test_exercisers.Mixed):
    seconds = 300
