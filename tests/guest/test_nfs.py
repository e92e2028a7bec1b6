# SPDX-License-Identifier: GPL-2.0
# vm: --kernel stock --disk 64M
"""The volume behind the kernel's NFS server, which is set up and called with no NFS tools."""

import socket
import struct
from pathlib import Path

from oracles import write_synced
from volume import VolumeTest, cut_power, run

CONTROL, CACHES = Path("/proc/fs/nfsd"), Path("/proc/net/rpc")
NFS_PROGRAM, COMPOUND = 100003, 1
COMMIT, LOOKUP, PUTROOTFH, SETATTR = 5, 15, 24, 34
MODE = 33
INSECURE_PORT, NO_SUBTREE_CHECK, FSID = 0x2, 0x400, 0x2000
LAST_FRAGMENT, NEVER = 1 << 31, 2**31 - 1


def words(*numbers):
    return struct.pack(f">{len(numbers)}I", *numbers)


def opaque(data):
    return words(len(data)) + data + bytes(-len(data) % 4)


class SyncExport(VolumeTest):
    mount_options = "commit=3600"

    def setUp(self):
        super().setUp()
        run("ip", "link", "set", "lo", "up")
        run("modprobe", "nfsd")
        run("mount", "-t", "nfsd", "nfsd", CONTROL)
        self.addCleanup(run, "umount", CONTROL)

    def call(self, *operations):
        """Serves one NFS 4.0 request, from an anonymous user who counts as root."""
        (CONTROL / "versions").write_text("-3 +4\n")
        with socket.create_server(("127.0.0.1", 0)) as listener:
            (CONTROL / "portlist").write_text(f"{listener.fileno()}\n")
            address = listener.getsockname()
        (CONTROL / "threads").write_text("1\n")
        try:
            flags = INSECURE_PORT | NO_SUBTREE_CHECK | FSID
            for cache, entry in (
                ("auth.unix.ip", f"nfsd 127.0.0.1 {NEVER} tester"),
                ("nfsd.export", f"tester {self.root} {NEVER} {flags} 0 0 0"),
                ("nfsd.fh", f"tester 1 \\x00000000 {NEVER} {self.root}"),
            ):
                (CACHES / cache / "channel").write_text(f"{entry}\n")
            request = words(1, 0, 2, NFS_PROGRAM, 4, COMPOUND, 0, 0, 0, 0)
            request += opaque(b"") + words(0, len(operations)) + b"".join(operations)
            with socket.create_connection(address, timeout=60) as client:
                client.sendall(words(LAST_FRAGMENT | len(request)) + request)
                reply = client.recv(32, socket.MSG_WAITALL)
            # A reply to call 1, accepted, with no verifier and no error.
            self.assertEqual(reply[4:], words(1, 1, 0, 0, 0, 0, 0))
        finally:
            (CONTROL / "threads").write_text("0\n")

    def test_a_chmod_survives_a_cut(self):
        path = self.root / "file"
        write_synced(path, b"text")
        self.remount()
        mode = bytes(16) + words(2, 0, 1 << MODE - 32) + opaque(words(0o600))
        self.call(words(PUTROOTFH), words(LOOKUP) + opaque(b"file"), words(SETATTR) + mode)
        cut_power(self.root)
        self.remount()
        self.assertEqual(path.stat().st_mode & 0o777, 0o600)

    def test_a_commit_is_durable_where_syncs_are_only_ordered(self):
        run("mount", "-o", "remount,fsync=ordered", self.root)
        (self.root / "file").write_bytes(b"text")
        self.call(words(PUTROOTFH), words(LOOKUP) + opaque(b"file"), words(COMMIT, 0, 0, 0))
        cut_power(self.root)
        self.remount()
        self.assertEqual((self.root / "file").read_bytes(), b"text")
