# SPDX-License-Identifier: GPL-2.0
"""Fixtures for volumes that `ssdfsctl mount` serves."""

import contextlib
import os
import select
import signal
from pathlib import Path

from volume import Test, Volume, run

NOBODY = ("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups")


class FuseVolume(Volume):
    def mount(self, options: str = "defaults") -> None:
        self.root.mkdir(parents=True, exist_ok=True)
        run("ssdfsctl", "mount", "-o", options, self.device, self.root)

    def kind(self) -> str:
        return run("findmnt", "--noheadings", "--output=FSTYPE", self.root).strip()

    def daemon(self) -> int:
        """The process that serves it."""
        ending = f"\0{self.root}\0".encode()
        for path in Path("/proc").glob("[0-9]*/cmdline"):
            with contextlib.suppress(OSError):
                if b"--daemon" in (words := path.read_bytes()) and words.endswith(ending):
                    return int(path.parent.name)
        raise AssertionError(f"no daemon serves {self.root}")

    def kill(self, number: int = signal.SIGKILL) -> None:
        """Returns once the daemon has ended."""
        process = os.pidfd_open(self.daemon())
        signal.pidfd_send_signal(process, number)
        select.select([process], [], [])
        os.close(process)

    def crash(self, options: str = "defaults") -> None:
        """Kills the daemon, and mounts what it has left."""
        self.kill()
        self.unmount()
        self.mount(options)


class FuseTest(Test):
    """Unmounts the volumes that a test has made, and has fsck check them."""

    def new(self, device: str = "/dev/disk0", root: str = "/mnt", size: str = "64M") -> FuseVolume:
        volume = FuseVolume(device, root)
        run("mkfs.ssdfs_rs", "-f", "-q", device, size)
        volume.root.mkdir(exist_ok=True)
        self.addCleanup(self._finish, volume)
        return volume

    def mounted(self, device: str = "/dev/disk0", options: str = "defaults") -> FuseVolume:
        volume = self.new(device, f"/tmp/{Path(device).stem}")
        volume.mount(options)
        return volume

    def _finish(self, volume: FuseVolume) -> None:
        os.chdir("/")
        if volume.is_mounted():
            volume.unmount()
        volume.fsck()
        if volume.device.is_file():
            volume.device.unlink()
