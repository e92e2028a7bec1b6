# SPDX-License-Identifier: GPL-2.0
# vm: none stock
"""A new Debian 13 with its own kernel and the packages installed, and its root on ssdfs_rs."""

import os
import shutil
import sys
from pathlib import Path

from boots import CHECKOUT, BootTest
from volume import run

sys.path.append(str(CHECKOUT / "tools/vm"))
from runner import qemu  # noqa: E402

TOOLS = CHECKOUT / "build/bin"
AS_ROOT = ("sudo",) if os.geteuid() else ()
ROOT_UUID, DATA_UUID = (f"{digit * 8}-0000-4000-8000-000000000000" for digit in "12")
FSTAB = f"""
UUID={ROOT_UUID} / ssdfs_rs noatime,x-systemd.growfs 0 1
/dev/disk/by-uuid/{DATA_UUID} /srv ssdfs_rs defaults 0 2
LABEL=spare /mnt ssdfs_rs defaults 0 0
"""


class Debian(BootTest):
    def make_tree(self, tree: Path) -> None:
        run("make", "deb", cwd=CHECKOUT)
        self.addCleanup(run, *AS_ROOT, "rm", "-rf", "--one-file-system", tree)
        for package in (CHECKOUT / "build/deb").glob("*.deb"):
            shutil.copy(package, self.share)
        for script in ("debian_install", "device_life"):
            shutil.copy(Path(__file__).with_name(script), self.share)
        (self.share / "fstab").write_text(FSTAB)
        hooks = (
            f"sync-in {self.share} /root",
            'chroot "$1" /root/debian_install',
            f"sync-out /root/boot {self.share}",
        )
        run(
            *(*AS_ROOT, "mmdebstrap", "--variant=apt", "--dpkgopt=force-unsafe-io"),
            "--include=systemd-sysv,udev,linux-image-amd64,initramfs-tools,dracut-core,git,zstd",
            *(f"--customize-hook={hook}" for hook in hooks),
            *("trixie", tree),
        )

    def start(self, stage: str, initramfs: str, *disks: Path) -> str:
        arguments = (
            f"{qemu.ARCH_ARGUMENTS['amd64']} {qemu.KERNEL_ARGUMENTS} root=UUID={ROOT_UUID}"
            f' systemd.run="/root/device_life {stage}"'
            # On a busy host, udev takes longer to start than systemd waits for a disk.
            " systemd.default_device_timeout_sec=1800"
            " systemd.run_success_action=poweroff systemd.run_failure_action=poweroff"
        )
        console = run(
            *("timeout", "--foreground", "1800"),
            *(*qemu.machine("stock", [self.image.parent]), *qemu.TCG["amd64"]),
            *("-kernel", self.share / "vmlinuz", "-append", arguments),
            *("-initrd", self.share / initramfs, "-m", "1G", "-serial", "stdio"),
            *(it for disk in disks for it in ("-drive", f"file={disk},format=raw,if=virtio")),
        )
        print(console, flush=True)
        return console

    def live(self, stage: str, initramfs: str, *disks: Path) -> None:
        console = self.start(stage, initramfs, *disks)
        self.assertIn(f"stage {stage} is done", console)
        self.assertNotRegex(console, "e2fsck|fsck.ext|fsck failed")
        if initramfs == "initramfs-tools":
            self.assertIn("fsck.ssdfs_rs -a /dev/vda", console)
        for disk in disks:
            run(TOOLS / "fsck.ssdfs_rs", "-n", disk)

    def test_an_image_boots_grows_is_upgraded_and_is_rolled_back(self) -> None:
        tree, data, spare = (self.image.with_name(name) for name in ("tree", "data", "spare"))
        self.make_tree(tree)
        mkfs = TOOLS / "mkfs.ssdfs_rs"
        run(*AS_ROOT, mkfs, "-U", ROOT_UUID, "--root", tree, self.image, "1536M")
        run(mkfs, "-U", DATA_UUID, data, "64M")
        run(mkfs, "-L", "spare", spare, "64M")
        os.truncate(self.image, 4 << 30)
        # This initramfs was made after an upgrade that failed.
        self.live("first", "initramfs-tools", self.image, data, spare)
        run(TOOLS / "ssdfsctl", "snapshot", "rollback", self.image, "before")
        self.live("returned", "dracut", self.image, data, spare)
        self.live("confirmed", "initramfs-tools", self.image, data, spare)
        for initramfs in ("initramfs-tools", "dracut"):
            self.live("broken", initramfs, self.image, data, spare)
            self.assertIn("Kernel panic", self.start("rescued", initramfs, self.image, data, spare))
            self.live("rescued", initramfs, self.image, data, spare)
