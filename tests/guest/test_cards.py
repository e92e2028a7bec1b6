# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --mem 512M
"""What real cards do: ruined pages, lost writes, bit flips, passing errors and slow discards."""

import errno
import json
import os
import threading
import time
from pathlib import Path

from card import Card
from oracles import write_synced
from volume import MIB, PAGE, Volume, VolumeTest, cut_power, kernel_log, noise, run

FLASH_PAGE, ERASE_BLOCK = 16 << 10, MIB
OLD = {f"old/{number}": noise(number, 300 * number) for number in range(40)}


def setUpModule():
    global card
    card = Card(64 * MIB)


def tearDownModule():
    card.remove()


class CardTest(VolumeTest):
    """The volume has old files, which a checkpoint covers."""

    device = str(Card.device)
    mkfs_arguments = ("-e", "1M")

    def setUp(self):
        super().setUp()
        self.addCleanup(card.heal)
        (self.root / "old").mkdir()
        for name, data in OLD.items():
            (self.root / name).write_bytes(data)
        self.remount()
        kernel_log()

    def assert_old_files_stay(self):
        self.assertEqual(len(os.listdir(self.root / "old")), len(OLD))
        for name, data in OLD.items():
            self.assert_holds(self.root / name, data)

    def assert_works(self):
        self.assertIn("rw", self.volume.options())
        self.assert_old_files_stay()
        write_synced(self.root / "later", b"works")

    def log_line(self, line):
        """Appends and syncs it, and returns the write that made it durable."""
        with (self.root / "log").open("ab", buffering=0) as file:
            file.write(line)
            os.fsync(file.fileno())
        return card.writes[-1]

    def cut(self):
        cut_power(self.root)
        self.volume.unmount()

    def dump(self, *what):
        output = run("ssdfsctl", "dump", "--json", self.device, *what)
        return [json.loads(line) for line in output.splitlines()]

    def used_pebs(self):
        return [it for it in self.dump("pebs") if it["state"] == "used"]

    def live_metadata(self):
        """The bytes of the last piece of each node and table fragment, with its class."""
        pieces = {}
        for peb in self.used_pebs():
            for it in self.dump("logs", str(peb["peb"])):
                if it["type"] == "piece" and it["class"] != "data":
                    start = peb["peb"] * ERASE_BLOCK + it["offset"]
                    found = pieces.setdefault((it["class"], it["block"]), [])
                    found.append((it["version"], start, start + it["len"]))
        return [(kind, range(*max(found)[1:])) for (kind, _), found in pieces.items()]

    def health(self, target=None):
        output = run("ssdfsctl", "status", "--json", target or self.root)
        return json.loads(output.splitlines()[-1])["health"]


class PowerCuts(CardTest):
    def test_the_flash_page_of_the_last_write_is_ruined(self):
        # Each mount starts where the one before has left the heads.
        for trial in range(4):
            (self.root / "old/1").write_bytes(OLD["old/1"])
            write_synced(self.root / "log", b"checkpointed\n")
            self.remount()
            start = self.log_line(b"synced\n").start // FLASH_PAGE * FLASH_PAGE
            self.cut()
            card.data[start : start + FLASH_PAGE] = noise(trial, FLASH_PAGE)
            self.volume.mount()
            self.assert_holds(self.root / "log", b"checkpointed\n")
            self.assert_works()

    def test_the_page_behind_the_last_log_cannot_be_read(self):
        end = self.log_line(b"synced\n").stop
        self.cut()
        card.unreadable.add(end // PAGE)
        for options in ("ro,norecovery", "rw"):
            self.volume.mount(options)
            self.assert_holds(self.root / "log", b"synced\n")
            self.volume.unmount()
        self.volume.mount()
        self.assert_works()

    def lose_the_third_write_from_the_end(self):
        """Returns the lines that were synced."""
        lines = [noise(number, 3000) for number in range(6)]
        lost = [self.log_line(line) for line in lines][-3]
        self.cut()
        card.data[lost.start : lost.stop] = bytes(len(lost))
        return lines

    def test_a_lost_write_is_dropped_counted_and_named(self):
        lines = self.lose_the_third_write_from_the_end()
        self.assertTrue(self.health(self.device)["fell_back"])
        self.volume.mount()
        self.assertRegex(kernel_log(), "nbd0: .*lost writes")
        self.assert_holds(self.root / "log", b"".join(lines[:3]))
        self.assert_works()
        self.remount()
        self.assertEqual(self.volume.counter("faults_lost_writes"), 1)
        self.assertRegex(self.volume.sysfs("incidents"), r"\A\d{10} lost_writes \d+\n\Z")
        named = "nbd0 has lost writes that it had flushed, at 1 power cut\n"
        self.assertIn(named, run("ssdfsctl", "status", self.root))
        self.volume.unmount()
        self.assertIn(named, run("ssdfsctl", "status", self.device))

    def test_nofallback_stays_read_only_and_writes_nothing(self):
        self.lose_the_third_write_from_the_end()
        card.writes.clear()
        self.volume.mount("ro,nofallback")
        refusal = run("mount", "-o", "remount,rw", self.root, status=32)
        self.assertIn("leave out 'nofallback'", refusal + kernel_log())
        self.assert_old_files_stay()
        self.assertEqual(card.writes, [])
        run("mount", "-o", "remount,rw,fallback", self.root)
        self.assert_works()


class BitFlips(CardTest):
    def test_in_a_node_or_a_table_fragment(self):
        self.volume.unmount()
        pieces = self.live_metadata()
        self.assertEqual({kind for kind, _ in pieces}, {"node", "table"})
        rebuilt = set()
        for trial in range(12):
            kind, piece = pieces[trial * len(pieces) // 12]
            card.data[piece[trial * len(piece) // 12]] ^= 1
            self.volume.mount("ro")
            self.assert_old_files_stay()
            if self.volume.counter("faults_rebuilt"):
                rebuilt.add(kind)
            self.volume.unmount()
            card.data[piece[trial * len(piece) // 12]] ^= 1
        self.assertEqual(rebuilt, {"node", "table"})

    def test_the_erase_block_is_migrated_with_nobody_asking(self):
        self.volume.unmount()
        offset = card.data.index(OLD["old/39"][:32])
        card.data[offset] ^= 1
        self.volume.mount()
        self.assert_works()
        deadline = time.monotonic() + 60
        while self.volume.counter("exposed_pebs"):
            self.assertLess(time.monotonic(), deadline)
            time.sleep(0.1)
        self.remount()
        self.assert_old_files_stay()
        found = [(it["fault"], it["detail"]) for it in self.health()["incidents"]]
        self.assertEqual(found, [("rebuilt", offset // ERASE_BLOCK)])
        self.assertEqual(self.volume.counter("faults_rebuilt"), 1)

    def test_scrub_finds_and_mends_damaged_parity(self):
        self.volume.unmount()
        peb = card.data.index(OLD["old/39"][:32]) // ERASE_BLOCK
        pages = next(it["pages"] for it in self.used_pebs() if it["peb"] == peb)
        card.data[peb * ERASE_BLOCK + pages * PAGE - 1] ^= 1
        self.volume.mount()
        run("ssdfsctl", "scrub", self.root)
        self.assertEqual(self.health()["exposed_pebs"], 0)
        self.assertGreater(self.volume.counter("blocks_copied"), 0)
        self.assert_works()


class SharedData(CardTest):
    def flip_and_repair(self):
        """Returns the damaged file in the live volume and in each snapshot."""
        views = [Volume(self.device, f"/{name}") for name in ("one", "two")]
        for view in views:
            run("ssdfsctl", "snapshot", "create", self.root, view.root.name)
        self.volume.unmount()
        card.data[card.data.index(OLD["old/39"][PAGE:][:32])] ^= 1
        run("fsck.ssdfs_rs", "-f", "-y", self.device, status=1)
        self.volume.mount()
        for view in views:
            view.mount(f"ro,snapshot={view.root.name}")
            self.addCleanup(view.unmount)
        return [it.root / "old/39" for it in (self.volume, *views)]

    def test_with_parity_fsck_loses_nothing(self):
        for path in self.flip_and_repair():
            self.assert_holds(path, OLD["old/39"])
        self.assert_works()


class SharedDataWithoutParity(CardTest):
    mkfs_arguments = ("-e", "1M", "--no-parity")
    flip_and_repair = SharedData.flip_and_repair

    def test_fsck_loses_one_block(self):
        for path in self.flip_and_repair():
            with path.open("rb", buffering=0) as file:
                with self.fails_with(errno.EIO):
                    os.pread(file.fileno(), PAGE, PAGE)
                for start in (0, 2 * PAGE):
                    found = os.pread(file.fileno(), PAGE, start)
                    self.assertEqual(found, OLD["old/39"][start:][:PAGE])

    def test_tune_turns_parity_on_while_it_is_mounted(self):
        self.assertEqual(self.volume.counter("parity_width_bytes"), 0)
        run("ssdfsctl", "tune", "--parity", self.root)
        self.assertEqual(self.volume.counter("parity_width_bytes"), FLASH_PAGE)
        self.assertEqual(self.volume.counter("exposed_pebs"), 0)
        self.volume.unmount()
        # The old copy may not have been discarded yet.
        offset = -1
        while (offset := card.data.find(OLD["old/39"][:32], offset + 1)) >= 0:
            card.data[offset] ^= 1
        self.volume.mount()
        self.assert_works()
        self.assertEqual(self.volume.counter("faults_rebuilt"), 1)


class FailingWrites(CardTest):
    def assert_nothing_is_retired(self, capacity):
        self.remount()
        self.assertEqual(os.statvfs(self.root).f_blocks, capacity)
        self.assertEqual(self.volume.counter("pebs_bad"), 0)
        self.assertEqual(self.volume.counter("faults_stopped"), 0)
        self.assert_works()

    def test_two_seconds_are_sat_out(self):
        capacity, failures = os.statvfs(self.root).f_blocks, []

        def is_out():
            failures.append(time.monotonic())
            return failures[-1] - failures[0] < 2

        card.fails_write = is_out
        write_synced(self.root / "file", noise(0, MIB))
        self.assertGreaterEqual(failures[-1] - failures[0], 2)
        self.assert_nothing_is_retired(capacity)
        self.assert_holds(self.root / "file", noise(0, MIB))

    def test_eight_single_errors_retire_nothing(self):
        capacity = os.statvfs(self.root).f_blocks
        for number in range(8):
            verdicts = iter([True])
            card.fails_write = lambda verdicts=verdicts: next(verdicts, False)
            write_synced(self.root / str(number), noise(number, MIB))
        self.assert_nothing_is_retired(capacity)
        # One request can hold several logs.
        self.assertGreaterEqual(self.volume.counter("faults_write"), 8)
        for number in range(8):
            self.assert_holds(self.root / str(number), noise(number, MIB))


class Stops(CardTest):
    def test_damage_is_shown_and_has_the_next_boot_check_the_volume(self):
        (self.root / "victim").mkdir()
        for number in range(300):
            (self.root / "victim" / noise(number, 20).hex()).touch()
        self.volume.unmount()
        node = max((it for kind, it in self.live_metadata() if kind == "node"), key=min)
        # With a second flash page of its stripe, so that parity cannot make up for it.
        card.data[node[len(node) // 2]] ^= 1
        end = next(it for it in self.used_pebs() if it["peb"] == node.start // ERASE_BLOCK)
        end = end["peb"] * ERASE_BLOCK + end["pages"] * PAGE
        card.data[end - FLASH_PAGE : end] = noise("parity", FLASH_PAGE)
        self.volume.mount()
        self.assertNotIn("emergency_ro", self.volume.options())
        with self.fails_with(errno.EIO):
            for entry in os.scandir(self.root / "victim"):
                entry.stat()
        self.assertIn("emergency_ro", self.volume.options())
        self.assertIn("FAILED", run("ssdfsctl", "status", self.root))
        refusal = run("mount", "-o", "remount,rw", self.root, status=32)
        self.assertIn("run fsck.ssdfs_rs", refusal + kernel_log())
        self.volume.unmount()

        health = self.health(self.device)
        self.assertEqual((health["needs_check"], health["faults"]["stopped"]), (True, 1))
        self.assertNotIn("needs no check", run("fsck.ssdfs_rs", "-p", self.device, status=1))
        self.volume.mount()
        self.assertEqual(self.volume.counter("needs_check"), 0)
        self.assertEqual(self.volume.counter("faults_stopped"), 1)
        self.assert_works()


class SlowDiscards(CardTest):
    """The card takes 250 ms to discard an erase block, and serves nothing else meanwhile."""

    mount_options = "compress=none"

    def setUp(self):
        super().setUp()
        self.has_begun = threading.Event()
        self.caller = Path(f"/proc/self/task/{threading.get_native_id()}")
        # Those that the fsync which is under way has waited for.
        self.waits = None

    def discard(self, span):
        for _ in range(0, len(span), ERASE_BLOCK):
            self.has_begun.set()
            time.sleep(0.25)
            # However slow the processor is, no discard ends while an fsync has work to do.
            while (waits := self.waits) is not None and not self.is_caller_blocked():
                time.sleep(0.01)
            if waits is not None:
                waits.append(span)

    def is_caller_blocked(self):
        is_asleep = "(running)" not in (self.caller / "status").read_text()
        return is_asleep and "fsync" in (self.caller / "stack").read_text()

    def fsync(self, file):
        """Returns the number of discards that it waited for."""
        self.waits = waits = []
        os.fsync(file.fileno())
        self.waits = None
        return len(waits)

    def test_no_fsync_waits_for_more_than_one(self):
        chunk = noise("chunk", MIB)
        write_synced(self.root / "deleted", chunk * 40)
        self.remount()
        card.before_discard = self.discard
        (self.root / "deleted").unlink()
        with (self.root / "log").open("ab", buffering=0) as file:
            waits = []
            # These need the erase blocks that wait for their discards.
            for _ in range(24):
                file.write(chunk)
                waits.append(self.fsync(file))
            # And each of these comes just after a discard has begun.
            file.truncate(0)
            self.fsync(file)
            for _ in range(4):
                self.has_begun.clear()
                self.assertTrue(self.has_begun.wait(60))
                file.write(b"line\n")
                waits.append(self.fsync(file))
        card.heal()
        self.assertEqual(max(waits), 1, waits)
