# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 64M
"""Watching a mounted volume: who wears it, how fast, and its trace events."""

import json
import mmap
import os
import random
import time
from pathlib import Path

from daemon import NOBODY, FuseTest
from oracles import write_synced
from volume import MIB, PAGE, VolumeTest, noise, run

TRACING = Path("/sys/kernel/tracing")


def check_top(test, volume):
    root = volume.root
    (root / "var").mkdir()
    run("dd", "if=/dev/zero", f"of={root}/var/log\x1b", "bs=50", "count=100", "oflag=dsync")
    run("sh", "-c", f"head -c 1M /dev/urandom >{root}/noise; yes | head -c 4M >{root}/text")
    run("sh", "-c", f"echo more >>{root}/text; sync")
    write_synced(root / "state", b"")
    for save in range(10):
        write_synced(root / f"tmp{save}", noise(save, 4 * PAGE))
        (root / f"tmp{save}").rename(root / "state")
    top = json.loads(run("ssdfsctl", "top", "--once", "--json", root))
    files = {it["path"]: it for it in top["files"]}
    log = r"/var/log\u{1b}"
    test.assertEqual(list(files), ["/noise", log, "/state", "/text"], files)
    test.assertAlmostEqual(files["/noise"]["bytes"], MIB, delta=MIB // 10)
    test.assertEqual([it["name"] for it in files["/noise"]["programs"]], ["head"])
    test.assertEqual((files[log]["syncs"], files[log]["programs"][0]["name"]), (100, "dd"))
    test.assertGreater(files[log]["padding_bytes"], 90 * PAGE)
    test.assertEqual(files["/state"]["programs"][0]["pid"], os.getpid())
    test.assertEqual([it["name"] for it in top["programs"][:2]], ["head", "dd"])
    test.assertIn(log, run("ssdfsctl", "top", "--once", root))
    test.assertIn("try as root", run(*NOBODY, "ssdfsctl", "top", "--once", root, status=1))
    # More than one request takes.
    for number in range(300):
        write_synced(root / "var" / str(number), b"")
    top = json.loads(run("ssdfsctl", "top", "--once", "--json", root))
    test.assertEqual(len(top["files"]), 304)


class Top(VolumeTest):
    def test_it_names_the_costliest_files_and_their_programs(self):
        check_top(self, self.volume)

    def test_stores_through_a_mapping_and_a_path_that_is_too_long(self):
        folder = self.root / ("a" * 200) / ("b" * 200)
        folder.mkdir(parents=True)
        with (folder / "mapped").open("w+b") as file:
            file.truncate(MIB)
            with mmap.mmap(file.fileno(), 0) as view:
                view[:] = noise("mapped", MIB)
        os.sync()
        [file] = json.loads(run("ssdfsctl", "top", "--once", "--json", self.root))["files"]
        self.assertRegex(file["path"], r"^\.\.\.a+/b+/mapped$")
        self.assertGreaterEqual(file["bytes"], MIB)


class FuseTop(FuseTest):
    def test_it_names_the_costliest_files_and_their_programs(self):
        check_top(self, self.mounted(options="nowritethrough"))


class Life(VolumeTest):
    def test_the_history_outlasts_a_mount_and_is_too_short_at_first(self):
        while (seconds := self.volume.counter("history_seconds")) == 0:
            time.sleep(0.2)
        write_synced(self.root / "file", noise("file", MIB))
        self.remount()
        status = json.loads(run("ssdfsctl", "status", "--json", "--brief", self.root))
        self.assertGreaterEqual(status["life"]["history_seconds"], seconds)
        self.assertGreater(status["life"]["history_bytes"], MIB)
        self.assertIsNone(status["years_left"])
        self.assertIn("too early to tell", run("ssdfsctl", "status", self.root))


class Events(VolumeTest):
    def test_they_account_for_what_is_written(self):
        if not (TRACING / "events").exists():
            run("mount", "-t", "tracefs", "tracefs", TRACING)
        causes = ("commit", "migration", "checkpoint")
        enable, number = TRACING / "events/ssdfs_rs/enable", self.volume.device.stat().st_rdev
        before = {it: self.volume.counter(f"cause_{it}_bytes") for it in causes}
        (TRACING / "trace").write_text("")
        enable.write_text("1")
        self.addCleanup(enable.write_text, "0")
        size, rng = self.volume.available() * 3 // 4 // MIB * MIB, random.Random(1)
        with (self.root / "file").open("wb", buffering=0) as file:
            file.write(noise("file", size))
            while self.volume.counter("cause_migration_bytes") == 0:
                for _ in range(16):
                    os.pwrite(file.fileno(), rng.randbytes(8 * PAGE), rng.randrange(size - MIB))
                os.fsync(file.fileno())
        run("mount", "-o", "remount,ro", self.root)
        events = {it: [] for it in causes}
        for line in (TRACING / "trace").read_text().splitlines():
            if not line.startswith("#"):
                name, *fields = line.split(": ssdfs_rs_")[1].split()
                events[name.rstrip(":")].append(dict(it.split("=") for it in fields))
        device = f"{os.major(number)}:{os.minor(number)}"
        for cause, found in events.items():
            self.assertEqual({it["dev"] for it in found}, {device})
            counted = self.volume.counter(f"cause_{cause}_bytes") - before[cause]
            traced = sum(int(it["bytes"]) for it in found)
            # The logs that only pad a head belong to no event.
            self.assertTrue(counted * 0.8 <= traced <= counted, (cause, traced, counted))
        last = events["checkpoint"][-1]
        self.assertEqual(int(last["number"]), self.volume.counter("checkpoints"))
        self.assertEqual(last["closing"], "1")
