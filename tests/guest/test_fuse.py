# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 96M --disk 32M
"""`ssdfsctl mount`. test_fuse_posix.py has pjdfstest and fsx."""

import contextlib
import ctypes
import errno
import json
import lzma
import mmap
import os
import re
import signal
import socket
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from daemon import NOBODY, FuseTest, FuseVolume
from manifest import GOLDEN, describe, manifest
from oracles import Oracles, UnmappedWalDatabase, write_synced
from volume import MIB, PAGE, PUNCH_HOLE, Volume, fallocate, fill_plainly, noise, run

IMAGE = "/tmp/card.img"
BOTH = ("/dev/disk0", IMAGE)
# Nothing is then committed in the background.
PATIENT = "commit=3600"
KEEP_SIZE, ZERO_RANGE = 0x1, 0x10
NO_REPLACE, EXCHANGE, WHITEOUT = 1, 2, 4


def shell(script: str, cwd: Path, *prefix: str) -> str:
    return run(*prefix, "sh", "-ec", script, cwd=cwd)


def rename(old: Path, new: Path, flags: int) -> None:
    here = -100
    if ctypes.CDLL(None, use_errno=True).renameat2(here, bytes(old), here, bytes(new), flags):
        raise OSError(ctypes.get_errno(), "renameat2")


def report(*command: str | Path, status: int = 0) -> Any:
    return json.loads(run("ssdfsctl", *command, "--json", status=status).splitlines()[0])


class Mounting(FuseTest):
    def refusal(self, *words: str | Path) -> str:
        return run("ssdfsctl", "mount", *words, status=1)

    def test_a_refusal_names_its_cause_and_mounts_nothing(self) -> None:
        volume = self.new(IMAGE)
        Path("/tmp/zeros").write_bytes(bytes(MIB))
        for cause, *words in (
            ("no such device or file", "/tmp/missing", "/mnt"),
            ("no ssdfs_rs volume", "/tmp/zeros", "/mnt"),
            ("no such directory", IMAGE, "/missing"),
            ("Not a directory", IMAGE, "/tmp/zeros"),
            ("'colour' is unknown", "-o", "colour", IMAGE, "/mnt"),
            ('no snapshot "none"', "-o", "snapshot=none", IMAGE, "/mnt"),
        ):
            self.assertIn(cause, self.refusal(*words))
        self.assertFalse(volume.is_mounted())

    def test_a_volume_in_use_is_refused(self) -> None:
        for device, kind in zip(BOTH, ("fuseblk", "fuse"), strict=True):
            volume = self.mounted(device)
            self.assertEqual(volume.kind(), f"{kind}.ssdfs_rs")
            for output in (
                self.refusal(device, "/mnt"),
                run("mkfs.ssdfs_rs", "-f", device, status=1),
                run("fsck.ssdfs_rs", "-y", device, status=8),
            ):
                self.assertIn(f"it is mounted at {volume.root}", output)
        run("mount", "-t", "ssdfs_rs", "/dev/disk0", "/mnt", status=32)

    def test_a_tool_waits_for_a_daemon_that_is_closing(self) -> None:
        volume = self.mounted(IMAGE, f"nowritethrough,{PATIENT}")
        (volume.root / "file").write_text("unsynced")
        daemon = volume.daemon()
        os.kill(daemon, signal.SIGSTOP)
        run("umount", "--no-canonicalize", volume.root)
        with ThreadPoolExecutor() as pool:
            mounting = pool.submit(volume.mount)
            with self.assertRaises(TimeoutError):
                mounting.result(timeout=1)
            os.kill(daemon, signal.SIGCONT)
            mounting.result()
        self.assertEqual((volume.root / "file").read_text(), "unsynced")

    def test_an_image_is_not_written_once_it_is_unmounted(self) -> None:
        volume = self.mounted(IMAGE, PATIENT)
        (volume.root / "file").write_text("unsynced")
        daemon = volume.daemon()
        os.kill(daemon, signal.SIGSTOP)
        run("umount", "--no-canonicalize", volume.root)
        copy = volume.device.read_bytes()
        os.kill(daemon, signal.SIGCONT)
        run("flock", IMAGE, "true")
        self.assert_holds(volume.device, copy)
        volume.mount()
        self.assertEqual((volume.root / "file").read_text(), "unsynced")

    def test_a_signal_unmounts_even_a_busy_volume(self) -> None:
        for device, number in zip(BOTH, (signal.SIGTERM, signal.SIGINT), strict=True):
            volume = self.mounted(device, f"nowritethrough,{PATIENT}")
            file = os.open(volume.root / "file", os.O_CREAT | os.O_WRONLY)
            os.write(file, b"unsynced")
            volume.kill(number)
            self.assertFalse(volume.is_mounted())
            with contextlib.suppress(OSError):
                os.close(file)
            volume.mount()
            self.assertEqual((volume.root / "file").read_text(), "unsynced")

    def test_a_user_needs_no_root(self) -> None:
        home = Path("/tmp/home")
        home.mkdir()
        os.chown(home, 65534, 65534)
        self.mounted(IMAGE)
        # As udev leaves it.
        os.chmod("/dev/fuse", 0o666)
        script = """
            mkfs.ssdfs_rs -q card.img 64M && mkdir card
            ssdfsctl mount card.img card
            echo old >card/file
            ssdfsctl snapshot create card first
            echo new >card/file
            mkdir 'first, kept'
            ssdfsctl mount -o snapshot=first card.img 'first, kept'
            cat 'first, kept/file'
            fusermount3 -u 'first, kept'
            fusermount3 -u card
            fsck.ssdfs_rs -f card.img >/dev/null
            ssdfsctl mount card.img card
            cat card/file
        """
        self.assertEqual(shell(script, home, *NOBODY), "old\nnew\n")
        self.assertIn("Permission denied", run("ls", home / "card", status=2))
        run("kill", run("pgrep", "-u", "65534", "ssdfsctl").strip())
        run("flock", home / "card.img", "true")
        self.assertFalse(FuseVolume(root=home / "card").is_mounted())

    def test_fstab(self) -> None:
        device, image = self.new(), self.new(IMAGE, "/tmp/card")
        with contextlib.suppress(FileExistsError):
            os.symlink("ssdfsctl", "/usr/local/bin/ssdfs_rs")
        Path("/tmp/fstab").write_text(
            "/dev/disk0 /mnt fuse.ssdfs_rs defaults,nofail,compress=lz4 0 0\n"
            f"{IMAGE} /tmp/card fuse.ssdfs_rs ro,noexec,x-systemd.after=a 0 0\n"
        )
        for _ in range(2):
            run("mount", "--all", "--fstab", "/tmp/fstab")
        (device.root / "file").touch()
        with self.fails_with(errno.EROFS):
            (image.root / "file").touch()

    def test_a_read_only_mount_writes_nothing(self) -> None:
        volume = self.mounted()
        write_synced(volume.root / "file", b"kept")
        volume.kill()
        self.assertIn("unmount it first", self.refusal(volume.device, volume.root))
        volume.unmount()
        before = volume.bytes_written()
        volume.mount("ro")
        self.assertEqual((volume.root / "file").read_text(), "kept")
        volume.unmount()
        self.assertEqual(volume.bytes_written(), before)


class MappedStores(FuseTest):
    def test_a_signal_saves_what_a_mapping_has_stored(self) -> None:
        volume = self.mounted()
        path = volume.root / "file"
        path.write_bytes(bytes(PAGE))
        with contextlib.suppress(OSError), path.open("r+b") as file:
            view = mmap.mmap(file.fileno(), 0)
            view[0] = 1
            volume.kill(signal.SIGTERM)
            view.close()
        volume.mount()
        self.assertEqual(path.read_bytes()[0], 1)


class Durability(FuseTest):
    kills = 2

    def test_sync_loses_nothing(self) -> None:
        for device in BOTH:
            volume = self.mounted(device, PATIENT)
            shell("mkdir folder; echo kept >folder/file; chmod 600 folder/file; sync", volume.root)
            before = describe(volume.root / "folder/file")
            volume.crash()
            self.assertEqual(describe(volume.root / "folder/file"), before)

    def test_changes_are_gathered_where_the_kernel_passes_sync_on(self) -> None:
        volume = self.mounted(options=PATIENT)
        before = volume.bytes_written()
        (volume.root / "file").write_text("unsynced")
        release = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
        self.assertEqual(volume.bytes_written() == before, release > (6, 12))

    def test_only_fsync_saves_what_is_not_written_through(self) -> None:
        volume = self.mounted(IMAGE, f"nowritethrough,{PATIENT}")
        write_synced(volume.root / "synced", b"kept")
        (volume.root / "unsynced").write_text("lost")
        volume.crash("nowritethrough,dirsync")
        self.assertEqual(os.listdir(volume.root), ["synced"])
        (volume.root / "synced").rename(volume.root / "renamed")
        volume.crash()
        self.assertEqual((volume.root / "renamed").read_text(), "kept")

    def test_changes_are_committed_in_the_background(self) -> None:
        volume = self.mounted(options="nowritethrough,commit=1")
        flushes = volume.flushes()
        (volume.root / "file").mkdir()
        while volume.flushes() == flushes:
            time.sleep(0.1)
        volume.crash()
        self.assertEqual(os.listdir(volume.root), ["file"])

    def test_a_failing_device_stops_the_volume(self) -> None:
        volume = self.new()
        size = run("blockdev", "--getsz", volume.device).strip()
        run("dmsetup", "create", "card", "--table", f"0 {size} linear {volume.device} 0")
        self.addCleanup(run, "dmsetup", "remove", "--retry", "card")
        run("dmsetup", "mknodes")
        with ThreadPoolExecutor() as pool:
            serving = pool.submit(
                run, "ssdfsctl", "mount", "-f", "/dev/mapper/card", volume.root, status=1
            )
            while not volume.is_mounted() and not serving.done():
                time.sleep(0.1)
            try:
                write_synced(volume.root / "kept", b"kept")
                run("dmsetup", "load", "card", "--table", f"0 {size} error")
                run("dmsetup", "resume", "--nolockfs", "card")
                with self.fails_with(errno.EIO):
                    write_synced(volume.root / "lost", b"lost")
                with self.fails_with(errno.EROFS):
                    (volume.root / "kept").unlink()
                self.assertTrue(report("status", volume.root)["failed"])
            finally:
                volume.unmount()
        self.assertIn("cannot close the volume", serving.result())
        volume.mount()
        self.assertEqual(os.listdir(volume.root), ["kept"])

    def test_a_kill_loses_nothing_that_was_synced(self) -> None:
        volume = self.new(size="32M")
        volume.mount("nowritethrough")
        oracles = Oracles(volume.root, UnmappedWalDatabase)
        oracles.prepare()
        write_synced(volume.root / "prepared", b"")

        def work(name: str) -> None:
            with contextlib.suppress(OSError, sqlite3.Error):
                while True:
                    oracles.step(name)

        for kill in range(self.kills):
            goal = {name: step + 1 + kill % 5 for name, step in oracles.progress.items()}
            with ThreadPoolExecutor(len(goal)) as pool:
                jobs = [pool.submit(work, name) for name in goal]
                while any(oracles.progress[name] < step for name, step in goal.items()):
                    if any(job.done() for job in jobs):
                        break
                    time.sleep(0.05)
                has_failed = any(job.done() for job in jobs)
                volume.kill()
            self.assertFalse(has_failed, "a workload failed before the kill")
            volume.unmount()
            volume.fsck()
            volume.mount("nowritethrough")
            oracles.check()
            print(f"kill {kill + 1}: {oracles.progress}", flush=True)


class Files(FuseTest):
    def test_the_golden_images_show_as_they_do_through_the_module(self) -> None:
        for name in ("1-features", "1-migration"):
            volume = FuseVolume("/dev/disk1")
            write_synced(volume.device, lzma.decompress((GOLDEN / f"{name}.img.xz").read_bytes()))
            self.assertEqual(manifest(volume), json.loads((GOLDEN / f"{name}.json").read_text()))

    def test_real_programs_on_two_volumes_and_then_the_module(self) -> None:
        device, image = (self.mounted(it) for it in BOTH)
        script = f"""
            tar -C /src/tools -c common/src | tar -x
            git init -q . && git add . && git -c user.name=a -c user.email=a@b commit -qm first
            sqlite3 db 'PRAGMA journal_mode=WAL; CREATE TABLE t AS
                SELECT value, randomblob(200) FROM generate_series(1, 2000)' >/dev/null
            tar -c . | tar -C {image.root} -x
        """
        shell(script, device.root)
        check = "git fsck --strict; sqlite3 db 'PRAGMA integrity_check; SELECT count(*) FROM t'"
        self.assertEqual(shell(check, image.root), "ok\n2000\n")
        seen = {it.relative_to(device.root): describe(it) for it in device.root.rglob("*")}
        device.unmount()
        module = Volume(device.device, device.root)
        module.mount("ro")
        self.assertEqual({it: describe(module.root / it) for it in seen}, seen)
        run("diff", "-r", module.root, image.root)

    def test_modes_and_acls_are_as_the_module_makes_them(self) -> None:
        script = f"""
            umask 027
            mkdir shared plain && chgrp daemon shared && chmod 2777 shared . plain
            setfacl -d -m u:daemon:rwx,o::r shared
            for folder in shared plain; do
                mkdir $folder/folder && touch $folder/file && ln -s file $folder/link
            done
            chmod 641 shared/file
            setfacl -m u:nobody:r plain/file && setfacl -m u::rwx,g::-,o::x plain/folder
            touch plain/other && chown nobody:daemon plain/other && chmod 2755 plain/other
            {" ".join(NOBODY)} sh -ec 'setfacl -m u:bin:r plain/other; cat plain/file'
            {" ".join(NOBODY)} test ! -r shared/file
            setfattr -n user.a -v 1 plain/file && setfattr -n trusted.b -v 2 plain/file
            {" ".join(NOBODY)} getfattr -m - plain/file
            touch plain/setuid && chmod 6777 plain/setuid
            {" ".join(NOBODY)} sh -c 'echo >>plain/setuid'
            getfacl -P shared/* plain/* && stat -c '%n %A %U %G %h %s' */*
        """
        fuse = self.mounted()
        module = Volume("/dev/disk1")
        module.mkfs()
        module.mount()
        self.addCleanup(module.unmount)
        self.assertEqual(shell(script, fuse.root), shell(script, module.root))

    def test_flags_protect_a_file(self) -> None:
        root = self.mounted().root
        file = root / "file"
        file.write_text("a")
        run("chattr", "+a", file)
        with file.open("a") as log:
            log.write("b")
        with file.open("a+") as log, self.fails_with(errno.ENODEV):
            mmap.mmap(log.fileno(), 1)
        # The number that `chattr` has on 32-bit machines, which this kernel passes on unchecked.
        clear = "import fcntl; fcntl.ioctl(open('file'), 0x40046602, bytes(4))"
        self.assertIn("not permitted", run(*NOBODY, "python3", "-c", clear, cwd=root, status=1))
        for flag in ("a", "i"):
            run("chattr", f"={flag}", file)
            self.assertIn(flag, run("lsattr", file).split()[0])
            changes: tuple[Callable[[], object], ...] = (
                lambda: file.write_text("c"),
                lambda: os.truncate(file, 0),
                lambda: file.rename(root / "other"),
                lambda: os.link(file, root / "other"),
                lambda: os.setxattr(file, "user.a", b""),
                file.unlink,
            )
            for change in changes:
                with self.fails_with(errno.EPERM):
                    change()
        self.assertEqual(file.read_text(), "ab")

    def test_ranges(self) -> None:
        volume = self.mounted(IMAGE)
        path, model = volume.root / "file", bytearray(noise(0, 10 * PAGE))
        path.write_bytes(model)
        with path.open("r+b") as file:
            for mode, start, end in ((PUNCH_HOLE, 100, 3 * PAGE + 7), (ZERO_RANGE, 39000, 50000)):
                fallocate(file.fileno(), mode, start, end - start)
                model[start:end] = bytes(end - start)
            fallocate(file.fileno(), KEEP_SIZE, 0, MIB)
        large, data = volume.root / "large", noise(1, 4 * MIB + 5)
        large.write_bytes(data)
        free = volume.available()
        run("cp", large, volume.root / "copy")
        self.assertLess(free - volume.available(), MIB)
        volume.remount()
        self.assert_holds(path, model)
        self.assertEqual(path.stat().st_blocks * 512, MIB)
        with path.open("rb") as file:
            self.assertEqual(os.lseek(file.fileno(), 0, os.SEEK_HOLE), PAGE)
            self.assertEqual(os.lseek(file.fileno(), PAGE, os.SEEK_DATA), 3 * PAGE)
        self.assert_holds(volume.root / "copy", data)

    def test_a_store_to_a_hole_is_data_at_once_and_takes_one_block(self) -> None:
        volume = self.mounted(IMAGE)
        path = volume.root / "file"
        with path.open("w+b") as file:
            file.truncate(MIB)
            with mmap.mmap(file.fileno(), 0) as view, path.open("rb") as reader:
                view[5 * PAGE] = 1
                start = os.lseek(reader.fileno(), 0, os.SEEK_DATA)
                end = os.lseek(reader.fileno(), start, os.SEEK_HOLE)
                self.assertIn(5 * PAGE, range(start, end))
                view.flush()
        volume.remount()
        self.assertEqual(path.read_bytes().index(1), 5 * PAGE)
        self.assertEqual(path.stat().st_blocks * 512, PAGE)

    def test_names(self) -> None:
        volume = self.mounted(IMAGE)
        one, two, three = (volume.root / name for name in "123")
        with open(os.open(volume.root, os.O_TMPFILE | os.O_WRONLY), "w") as file:
            file.write("one")
            run("ln", "-L", f"/proc/{os.getpid()}/fd/{file.fileno()}", one)
        two.write_text("two")
        with self.fails_with(errno.EEXIST):
            rename(one, two, NO_REPLACE)
        rename(one, two, EXCHANGE)
        rename(one, three, WHITEOUT)
        many = {f"{it:0100}" for it in range(300)}
        for name in many:
            os.mknod(volume.root / name)
        volume.remount()
        self.assertEqual((two.read_text(), three.read_text()), ("one", "two"))
        self.assertTrue(one.is_char_device())
        self.assertEqual(sorted(os.listdir(volume.root)), sorted([*many, *"123"]))

    def test_a_deleted_file_lives_while_it_is_open_and_no_longer(self) -> None:
        volume = self.mounted()
        path, data = volume.root / "file", noise(0, 2 * MIB)
        free = volume.available()
        write_synced(path, data)
        with contextlib.suppress(OSError), path.open("rb") as file:
            path.unlink()
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            found = file.read()
            volume.kill()
        self.assertEqual(found, data)
        volume.remount()
        os.sync()
        self.assertLess(free - volume.available(), MIB)

    def test_a_full_volume(self) -> None:
        volume = self.new(IMAGE, size="32M")
        volume.mount()
        path, chunk = volume.root / "filler", noise(0, MIB)
        promised = volume.available()
        size = fill_plainly(path, chunk)
        self.assertGreaterEqual(size, promised)
        with path.open("r+b", buffering=0) as file:
            self.assertEqual(file.write(chunk), MIB)
        volume.remount()
        self.assert_holds(path, (chunk * 32)[:size])
        path.unlink()
        path.write_bytes(chunk * 4)


class Upkeep(FuseTest):
    def test_status_label_and_resize(self) -> None:
        volume = self.mounted(IMAGE)
        (volume.root / "file").write_bytes(b"text" * MIB)
        run("ssdfsctl", "tune", "--label", "card", volume.root)
        self.assertIn("enlarge it", run("ssdfsctl", "resize", volume.root, "128M", status=1))
        os.truncate(IMAGE, 128 * MIB)
        run("ssdfsctl", "resize", volume.root)
        status = report("status", volume.root)
        self.assertEqual((status["device"], status["label"]), ("card.img", "card"))
        self.assertEqual(len(status["pebs"]) * status["peb_bytes"], 128 * MIB)
        self.assertEqual(status["counters"]["user_bytes"], 4 * MIB)
        self.assertGreater(status["compression_ratio"], 10)
        self.assertRegex(run("fstrim", "-v", volume.root), r"\([1-9]\d+ bytes\)")
        output = run(*NOBODY, "ssdfsctl", "snapshot", "create", volume.root, "a", status=1)
        self.assertIn("try as root", output)

    def test_a_snapshot_mounts_beside_the_live_volume(self) -> None:
        live = self.mounted()
        old = FuseVolume(live.device)
        (live.root / "file").write_text("old")
        run("ssdfsctl", "snapshot", "create", live.root, "first")
        (live.root / "file").write_text("new")
        self.assertEqual([it["name"] for it in report("snapshot", "list", live.root)], ["first"])
        old.mount("ro,snapshot=first")
        with self.fails_with(errno.EROFS):
            (old.root / "file").unlink()
        output = run("ssdfsctl", "snapshot", "delete", live.root, "first", status=1)
        self.assertIn("is mounted", output)
        live.unmount()
        self.assertEqual((old.root / "file").read_text(), "old")
        self.assertIn("is mounted", run("mkfs.ssdfs_rs", "-f", live.device, status=1))
        old.unmount()
        live.mount()
        run("ssdfsctl", "snapshot", "delete", live.root, "first")
        self.assertEqual((live.root / "file").read_text(), "new")

    def test_parity_is_turned_on_and_scrub_repairs_from_it(self) -> None:
        volume, data = self.mounted(IMAGE), noise("victim", 8 * PAGE)
        (volume.root / "victim").write_bytes(data)
        run("ssdfsctl", "tune", "--parity", volume.root)
        volume.kill(signal.SIGTERM)
        with volume.device.open("r+b", buffering=0) as image:
            # The copy from before the parity may still be there.
            for match in re.finditer(re.escape(data[:32]), image.read()):
                os.pwrite(image.fileno(), b"damage", match.start())
        volume.mount()
        run("ssdfsctl", "scrub", volume.root)
        health = report("status", volume.root)["health"]
        self.assertEqual((health["faults"]["rebuilt"], health["exposed_pebs"]), (1, 0))
        self.assert_holds(volume.root / "victim", data)

    def test_damage_is_an_error_that_scrub_and_the_log_name(self) -> None:
        log = self.enterContext(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        log.bind("/dev/log")
        self.addCleanup(os.unlink, "/dev/log")
        volume = self.mounted(IMAGE)
        for name in ("sound", "victim"):
            (volume.root / name).write_bytes(noise(name, MIB))
            run("ssdfsctl", "snapshot", "create", volume.root, name)
        volume.kill(signal.SIGTERM)
        with volume.device.open("r+b") as image:
            image.seek(image.read().index(noise("victim", MIB)[100 * PAGE :][:32]))
            image.write(b"damage")
        volume.mount()
        with self.fails_with(errno.EIO):
            (volume.root / "victim").read_bytes()
        self.assertRegex(log.recv(999).decode(), r"ssdfs_rs\[\d+\]: .*card.img: .*checksum")
        found = report("scrub", volume.root, status=1)
        self.assertEqual(found["files"], [f"{volume.root}/victim"])
        self.assertEqual(found["snapshots"], ["victim"])
        volume.unmount()
        run("fsck.ssdfs_rs", "-f", "-y", IMAGE, status=1)
