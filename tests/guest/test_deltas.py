# SPDX-License-Identifier: GPL-2.0
# vm: --kernel debug --disk 64M
"""Deltas under programs that write everything again."""

import os
import random
import sqlite3

from oracles import write_synced
from volume import PAGE, VolumeTest, cut_power, noise, run

SAVES = 8
FIRST = noise(0, 40 * PAGE)


def changed(contents, seed):
    dice = random.Random(seed)
    for _ in range(10):
        at = dice.randrange(len(contents))
        contents = contents[:at] + dice.randbytes(dice.randrange(20)) + contents[at + 8 :]
    return contents


class Deltas(VolumeTest):
    def save(self, folder, owners=(0,)):
        """Saves a file of noise anew, and returns the bytes that a save writes, and the file."""
        contents = FIRST
        write_synced(folder / "state", contents)
        before = self.volume.bytes_written()
        for number in range(SAVES):
            contents = changed(contents, number)
            (folder / "draft").touch()
            os.chown(folder / "draft", owners[number % len(owners)], 0)
            write_synced(folder / "draft", contents)
            (folder / "draft").rename(folder / "state")
        return (self.volume.bytes_written() - before) // SAVES, contents

    def test_a_file_that_is_saved_anew_costs_its_changes_and_survives_a_cut(self):
        empty = self.volume.available()
        cost, contents = self.save(self.root)
        self.assertLess(cost, len(FIRST) // 8)
        os.sync()
        cut_power(self.root)
        self.volume.unmount()
        self.volume.fsck()
        self.assertIn("link block=", run("ssdfsctl", "dump", self.volume.device, "ties"))
        self.volume.mount()
        self.assert_holds(self.root / "state", contents)
        run("ssdfsctl", "scrub", self.root)
        (self.root / "state").unlink()
        self.remount()
        self.assertGreater(self.volume.available(), empty - 2 * PAGE)

    def test_each_switch_turns_them_off(self):
        (self.root / "plain").mkdir()
        run("chattr", "+m", self.root / "plain")
        self.assertGreater(self.save(self.root / "plain")[0], len(FIRST) - PAGE)
        self.assertGreater(self.save(self.root, range(1, 1 + SAVES))[0], len(FIRST) - PAGE)
        for option in ("nodeltas", "compress=none"):
            self.volume.remount(option)
            self.assertIn(option, self.volume.options())
            self.assertGreater(self.save(self.root)[0], len(FIRST) - PAGE)

    def test_a_mounted_volume_is_given_them(self):
        self.volume.unmount()
        self.volume.mkfs("--no-deltas")
        self.volume.mount()
        self.assertGreater(self.save(self.root)[0], len(FIRST) - PAGE)
        run("ssdfsctl", "tune", self.root, "--deltas")
        self.assertLess(self.save(self.root)[0], len(FIRST) // 8)

    def test_a_write_ahead_log_of_large_pages_recovers(self):
        db = sqlite3.connect(self.root / "db", isolation_level=None)
        db.executescript("pragma page_size=16384; pragma journal_mode=wal; create table t(v)")
        before = self.volume.bytes_written()
        for number in range(40):
            db.execute("insert into t values(?)", (noise(number, 300),))
        log_size = (self.root / "db-wal").stat().st_size
        self.assertLess(self.volume.bytes_written() - before, log_size // 3)
        cut_power(self.root)
        db.close()
        self.remount()
        db = sqlite3.connect(self.root / "db")
        rows = db.execute("select v from t").fetchall()
        db.close()
        self.assertEqual(rows, [(noise(number, 300),) for number in range(40)])
