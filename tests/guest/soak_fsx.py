# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 64M --timeout 7200
"""The run of fsx that each kernel has to pass."""

import test_exercisers


class Fsx(test_exercisers.Fsx):
    operations = 20_000
