# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 32M --disk 512M --disk 32M --timeout 3600
"""SQLite with ordered syncs, after 200 cuts in each journal mode."""

import test_ordered


class Sqlite(test_ordered.Sqlite):
    cuts = 200
    commits = 600
