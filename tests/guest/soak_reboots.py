# SPDX-License-Identifier: GPL-2.0
# vm: none
"""Large amounts of real data, compared after rmmod and a new boot with 512 MiB of memory."""

import copy
import tarfile
import zlib

from boots import CHECKOUT, BootTest


def vary_owner(member: tarfile.TarInfo) -> tarfile.TarInfo:
    member.gid, member.uid = divmod(zlib.crc32(member.name.encode()), 100_000)
    return member


class Reboots(BootTest):
    image_size = 2 << 30

    def store_and_check(self, kind: str) -> None:
        print(self.boot("keeper.py", "store", kind, options="--mem 512M"), flush=True)
        output = self.boot("keeper.py", "check", kind, options="--mem 512M")
        print(output, flush=True)
        self.assertIn("are equal", output)

    def test_the_linux_tree(self) -> None:
        with tarfile.open(self.share / "tree.tar", "w", format=tarfile.GNU_FORMAT) as archive:
            for folder in ("fs", "include", "Documentation"):
                archive.add(CHECKOUT / "build/linux" / folder, folder, filter=vary_owner)
            # The tree has symbolic links, but no hard ones.
            link = copy.copy(archive.getmember("fs/Makefile"))
            link.name, link.linkname = "link", link.name
            link.type, link.size = tarfile.LNKTYPE, 0
            archive.addfile(link)
        self.store_and_check("tree")

    def test_a_large_file_a_large_folder_and_a_database(self) -> None:
        self.store_and_check("bulk")
