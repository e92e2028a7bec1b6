# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 128M --disk 80M --mem 512M
"""What users of other file systems' tools expect of a mounted volume."""

import json
import os
import re
import socket
import subprocess
import time
from pathlib import Path

from daemon import NOBODY, FuseTest, FuseVolume
from volume import MIB, Volume, VolumeTest, noise, run

NETLINK_KOBJECT_UEVENT, KERNEL_EVENTS = 15, 1


def report(*command):
    return json.loads(run("ssdfsctl", *command, "--json").splitlines()[-1])


def sizes(path):
    row = report("du", path)
    return row["data_bytes"], row["stored_bytes"], row["shared_bytes"]


class Habits(VolumeTest):
    def size(self):
        return self.volume.counter("pebs") * self.volume.counter("peb_bytes")

    def test_a_mounted_volume_is_named_by_its_device(self):
        run("ssdfsctl", "snapshot", "create", self.device, "old")
        # Of several mounts, the writable one is taken, and a covered one never.
        view = Volume(root="/view")
        view.mount("ro,snapshot=old")
        self.addCleanup(view.unmount)
        run("mount", "--bind", self.root, "/srv")
        self.addCleanup(run, "umount", "/srv")
        run("mount", "-t", "tmpfs", "cover", self.root)
        self.addCleanup(run, "umount", self.root)
        for command in (("tune", "--label=new"), ("scrub",), ("top", "--once"), ("resize", "64M")):
            run("ssdfsctl", command[0], self.device, *command[1:])
        status = report("status", self.device)
        self.assertEqual((status["mounted"], status["label"]), (True, "new"))
        self.assertEqual(self.size(), 64 * MIB)
        self.assertEqual(report("snapshot", "list", self.device)[0]["name"], "old")

    def test_an_image_is_named_through_its_loop_device(self):
        run("mkfs.ssdfs_rs", "-q", "/tmp/image", "32M")
        run("mount", "-t", "ssdfs_rs", "-o", "loop", "/tmp/image", "/srv")
        self.addCleanup(run, "umount", "/srv")
        self.assertTrue(report("status", "/tmp/image")["mounted"])

    def test_a_folder_does_not_shrink_its_volume(self):
        folder = self.root / "folder"
        folder.mkdir()
        run("mount", "--bind", folder, "/srv")
        self.addCleanup(run, "umount", "/srv")
        for target, size in ((folder, "64M"), (folder, "-1M"), (folder, "min"), ("/srv", "64M")):
            self.assertIn("only a folder", run("ssdfsctl", "resize", target, size, status=1))
        self.assertEqual(self.size(), 128 * MIB)
        run("ssdfsctl", "resize", folder / "..", "-64M")
        run("ssdfsctl", "resize", folder, "+32M")
        self.assertEqual(self.size(), 96 * MIB)

    def test_resize_knows_the_least_size(self):
        contents = noise("least", 32 * MIB)
        (self.root / "file").write_bytes(contents)
        refusal = run("ssdfsctl", "resize", self.root, "32M", status=1)
        run("ssdfsctl", "resize", self.root, re.search(r"at least (\w+)", refusal)[1])
        suggested = self.size()
        run("ssdfsctl", "resize", self.root, "min")
        self.assertLess(self.size(), suggested)
        self.remount()
        self.assert_holds(self.root / "file", contents)

    def test_udev_is_told_of_a_new_label(self):
        name = self.volume.device.resolve().name
        with socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, NETLINK_KOBJECT_UEVENT) as events:
            events.bind((0, KERNEL_EVENTS))
            events.settimeout(5)
            for target, label in ((self.root, "mounted"), (self.device, "unmounted")):
                run("ssdfsctl", "tune", target, "--label", label)
                self.assertRegex(events.recv(4096).decode(), f"^change@[^\0]*/{name}\0")
                # It is what the rule then asks.
                self.assertIn(f"LABEL_ENC={label}\n", run("ssdfsctl", "identify", self.device))
                if self.volume.is_mounted():
                    self.volume.unmount()

    def test_du_shows_what_is_stored(self):
        (self.root / "noise").write_bytes(noise("du", 2 * MIB))
        (self.root / "text").write_bytes(b"some words " * 100_000)
        self.assertEqual(sizes(self.root / "noise"), (2 * MIB, 2 * MIB, 0))
        data, text, _ = sizes(self.root / "text")
        self.assertTrue(data == 1_100_000 and 0 < text < data / 20, (data, text))
        run("cp", "--reflink=always", self.root / "noise", self.root / "clone")
        self.assertEqual(sizes(self.root), (4 * MIB + data, 4 * MIB + text, 4 * MIB))
        self.assertIn("/mnt/clone", run(*NOBODY, "ssdfsctl", "du", "--all", self.root))

    def start_systemd(self):
        """Starts a manager that has only systemd's own unit for growing, and our drop-in."""
        units = Path("/run/test-units")
        drop_in = units / "systemd-growfs@.service.d/ssdfs_rs.conf"
        drop_in.parent.mkdir(parents=True)
        text = Path("/src/packaging/growfs.conf").read_text()
        drop_in.write_text(text.replace("@PREFIX@", "/usr/local").replace("@POINT@", "%f"))
        run("cp", "/usr/lib/systemd/system/systemd-growfs@.service", units)
        (units / "default.target").write_text("[Unit]\nDescription=Nothing\n")
        Path("/run/systemd/system").mkdir(parents=True)
        os.environ.update(SYSTEMD_UNIT_PATH=str(units), XDG_RUNTIME_DIR=str(units))
        manager = subprocess.Popen(["/usr/lib/systemd/systemd", "--user"])
        self.addCleanup(manager.wait)
        self.addCleanup(manager.kill)
        while manager.poll() is None and not (units / "systemd/private").exists():
            time.sleep(0.1)

    def test_systemd_grows_a_volume_and_still_grows_others(self):
        run("ssdfsctl", "resize", self.root, "32M")
        run("mkfs.ext4", "-q", "-F", "-b", "4096", "/dev/disk1", "32M")
        run("mount", "/dev/disk1", "/srv")
        self.addCleanup(run, "umount", "/srv")
        self.start_systemd()
        for point in ("mnt", "srv"):
            run("systemctl", "--user", "start", f"systemd-growfs@{point}.service")
        self.assertEqual(self.size(), 128 * MIB)
        self.assertGreater(os.statvfs("/srv").f_blocks * 4096, 64 * MIB)

        run("mount", "-o", "remount,ro", self.root)
        run("systemctl", "--user", "start", "systemd-growfs@mnt.service", status=1)


class ThroughFuse(FuseTest):
    def test_an_image_is_named_measured_and_shrunk(self):
        volume = self.mounted("/tmp/fuse.img")
        (volume.root / "file").write_bytes(noise("fuse", MIB))
        self.assertEqual(sizes(volume.root), (MIB, MIB, 0))
        self.assertIn("has 48 MiB", run("ssdfsctl", "resize", volume.root, "48M"))
        self.assertIn("has 32 MiB", run("ssdfsctl", "resize", volume.device, "min"))

    def test_a_partition_of_a_card_is_mounted_and_checked(self):
        card = FuseVolume("/dev/disk1", "/mnt")
        table = b"label: gpt\nsize=8M\nsize=40M\n"
        subprocess.run(["sfdisk", "-q", "--wipe=always", card.device], input=table, check=True)
        partition = f"{card.device.resolve()}2"
        run("mkfs.ssdfs_rs", "-f", "-q", "-L", "data", partition)
        self.assertIn('volume "data"', run("ssdfsctl", "mount", card.device, "/mnt", status=1))
        run("ssdfsctl", "mount", "--partition=2", card.device, "/mnt")
        (card.root / "file").write_text("kept")
        self.assertIn("has 40 MiB", run("ssdfsctl", "resize", card.root, "max"))
        self.assertIn("mounted at", run("ssdfsctl", "resize", card.device, "32M", status=1))
        card.unmount()
        run("fsck.ssdfs_rs", "-fn", "--partition=2", card.device)

        run("dd", f"if={card.device}", "of=/tmp/short.img", "bs=1M", "count=30")
        dump = FuseVolume("/tmp/short.img", "/mnt")
        dump.mount("ro,partition=2")
        self.addCleanup(dump.unmount)
        self.assertEqual((dump.root / "file").read_text(), "kept")
