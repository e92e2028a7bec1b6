# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 32M --disk 512M --disk 32M --timeout 3600
"""SQLite with ordered syncs, after 200 cuts in each journal mode."""

from ordered_cuts import OrderedCuts


class Sqlite(OrderedCuts):
    cuts = 200
    commits = 600

    def test_with_a_rollback_journal(self) -> None:
        self.check("delete")

    def test_with_a_write_ahead_log(self) -> None:
        self.check("wal")
