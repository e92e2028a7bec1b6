# SPDX-License-Identifier: GPL-2.0
# vm: none
"""Debian with the packages installed, its own kernel and initramfs, and its root on ssdfs_rs."""

import os
import shutil
import sys
from pathlib import Path

from boots import CHECKOUT, BootTest
from volume import run

sys.path.append(str(CHECKOUT / "tools/vm"))
from runner import qemu  # noqa: E402
from runner.paths import CACHE  # noqa: E402

TOOLS = CHECKOUT / "build/bin"
AS_ROOT = ("sudo",) if os.geteuid() else ()
ROOT_UUID, DATA_UUID = (f"{digit * 8}-0000-4000-8000-000000000000" for digit in "12")
FSTAB = f"""
UUID={ROOT_UUID} / ssdfs_rs noatime 0 1
/dev/disk/by-uuid/{DATA_UUID} /srv ssdfs_rs defaults 0 2
LABEL=spare /mnt ssdfs_rs defaults 0 0
"""
# What the manual says to do, from a tree with nothing of the project but its packages.
INSTALL = """
export DEBIAN_FRONTEND=noninteractive
install() { apt-get install --yes --no-install-recommends "$@"; }
apt-get update
install -t trixie-backports linux-{image,headers}-amd64 libelf-dev libdw-dev
install /root/*.deb linux-source-7.3="$(dpkg-query -Wf '${Version}' linux-image-amd64)" ||
    { tail /var/lib/dkms/ssdfs-rs/*/build/make.log; exit 1; }
cd /root
apt-get download hello
apt-get clean
"""


class Debian(BootTest):
    def make_tree(self, tree: Path) -> None:
        run("make", "deb", cwd=CHECKOUT)
        self.addCleanup(run, *AS_ROOT, "rm", "-rf", "--one-file-system", tree)
        shutil.copytree(CHECKOUT / "build/deb", self.share, dirs_exist_ok=True)
        shutil.copy(Path(__file__).with_name("device_life"), self.share)
        (self.share / "fstab").write_text(FSTAB)
        (self.share / "install").write_text(INSTALL)
        backports = CACHE / "root/etc/apt/sources.list.d/backports.list"
        hooks = (
            f"sync-in {self.share} /root",
            f"copy-in {backports} /etc/apt/sources.list.d",
            'chroot "$1" bash -e /root/install',
            'mv "$1/root/fstab" "$1/etc"',
            f"sync-out /boot {self.share}",
        )
        run(
            *(*AS_ROOT, "mmdebstrap", "--variant=apt", "--dpkgopt=force-unsafe-io"),
            "--include=systemd-sysv,udev,initramfs-tools,git,zstd",
            *(f"--customize-hook={hook}" for hook in hooks),
            *("trixie", tree),
        )

    def live(self, stage: str, *disks: Path) -> None:
        arguments = (
            f"{qemu.ARCH_ARGUMENTS['amd64']} {qemu.KERNEL_ARGUMENTS} root=UUID={ROOT_UUID}"
            f' systemd.run="/root/device_life {stage}"'
            " systemd.run_success_action=poweroff systemd.run_failure_action=poweroff"
        )
        console = run(
            *("timeout", "1800", *qemu.machine("stock", [self.image.parent]), *qemu.TCG["amd64"]),
            *("-kernel", max(self.share.glob("vmlinuz-*")), "-append", arguments),
            *("-initrd", max(self.share.glob("initrd.img-*")), "-m", "1G", "-serial", "stdio"),
            *(it for disk in disks for it in ("-drive", f"file={disk},format=raw,if=virtio")),
        )
        print(console, flush=True)
        self.assertIn(f"stage {stage} is done", console)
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
        self.live("first", self.image, data, spare)
        run(TOOLS / "ssdfsctl", "snapshot", "rollback", self.image, "before")
        self.live("returned", self.image, data, spare)
