# SPDX-License-Identifier: GPL-2.0
"""QEMU's command line."""

import os
import subprocess
from pathlib import Path

from .kernels import KERNELS
from .options import Disk, Options
from .paths import CACHE, CHECKOUT, VM

# A cheap SD card.
THROTTLE = {"iops-write": 100, "bps-write": 20_000_000, "iops-read": 2000, "bps-read": 80_000_000}
ZONES = (
    "zoned=on,zoned.zone_size=4M,zoned.zone_capacity=3M,zoned.max_open=12,zoned.max_active=14,"
    "logical_block_size=4096,physical_block_size=4096"
)
KVM = ["-accel", "kvm", "-cpu", "host"]
MACHINES = {
    "amd64": ["qemu-system-x86_64", "-machine", "q35,sata=off,smbus=off,i8042=off,vmport=off"],
    "arm64": ["qemu-system-aarch64", "-machine", "virt,gic-version=3"],
}
TCG = {
    # Wider vector units and SSE4.2's CRC are slower to emulate than to do without. Carry-less
    # multiplication has to go too, as btrfs-progs takes it to imply SSE4.2.
    "amd64": ["-accel", "tcg", "-cpu", "Westmere,+rdrand,-sse4.2,-pclmulqdq"],
    # The Raspberry Pi 5's. It has 16 KiB pages, and no pointer authentication to emulate.
    "arm64": ["-accel", "tcg", "-cpu", "cortex-a76"],
}
ARCH_ARGUMENTS = {
    "amd64": "console=ttyS0 reboot=t no_timer_check tsc=reliable",
    "arm64": "console=ttyAMA0",
}
KERNEL_ARGUMENTS = (
    "loglevel=5 printk.time=1 panic=-1 oops=panic sysrq_always_enabled"
    " mitigations=off cryptomgr.notests norandmaps"
    # Setting an emulated timer at every switch of task costs more than a steady tick.
    " highres=off nohz=off"
    # Clearing each new page is slow, and would hide a page that is shown without being filled.
    " init_on_alloc=0 psi=0"
    # Matches none of the kernel's own suites; guest/init opens it up for the module's.
    " kunit.filter_glob=none"
)
# QEMU 10.0 can abort if the memory map changes under a second emulated processor, as it does while
# Linux probes PCI. guest/init starts the others once the devices are set up.
ONE_CPU_AT_FIRST = "maxcpus=1"
# Each instruction takes a nanosecond, and an idle guest skips to its next timer.
COUNT_INSTRUCTIONS = ["-icount", "shift=0,sleep=off"]
# A profiler then gets its samples more often than once a tick.
FINE_TIMERS = "highres=on"
PROBE_SECONDS = 10


def quoted(path: Path) -> str:
    return str(path).replace(",", ",,")


def machine(kernel: str, binds: list[Path], *arguments: str) -> list[str]:
    arch = KERNELS[kernel].name
    return [
        str(VM / "enter"),
        *(word for path in binds for word in ("--bind", str(path))),
        # QEMU must not outlive a runner that is killed.
        *("setpriv", "--pdeathsig", "KILL"),
        *(*MACHINES[arch], "-nodefaults", "-no-reboot", "-display", "none"),
        *("-kernel", str(CACHE / "boot" / kernel / "vmlinuz")),
        *("-append", " ".join((ARCH_ARGUMENTS[arch], KERNEL_ARGUMENTS, *arguments))),
    ]


def kvm_boots(kernel: str) -> bool:
    """/dev/kvm can open and yet hang a guest, so try it, once for each boot of the host."""
    if not KERNELS[kernel].is_native or not os.access("/dev/kvm", os.R_OK | os.W_OK):
        return False
    boot_id = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    verdict = CACHE / "stamps" / f"kvm-{boot_id}"
    if not verdict.exists():
        limit = ["timeout", "--signal=KILL", str(PROBE_SECONDS)]
        probe = machine(kernel, []) + KVM + ["-m", "256M", "-smp", "2", "-serial", "stdio"]
        console = subprocess.run(
            limit + probe, stdin=subprocess.DEVNULL, capture_output=True, check=False
        ).stdout
        # Without a root to mount, that is as far as a kernel gets.
        verdict.write_text("yes" if b"Unable to mount root" in console else "no")
    return verdict.read_text() == "yes"


def disk_arguments(name: str, disk: Disk, image: Path) -> list[str]:
    # The guest still sends flushes; the host's page cache survives a killed QEMU.
    drive = f"file={quoted(image)},id={name},if=none,format=raw,cache=unsafe,discard=unmap"
    if "ro" in disk.flags:
        drive += ",readonly=on"
    if "slow" in disk.flags:
        drive += "".join(f",throttling.{limit}={rate}" for limit, rate in THROTTLE.items())
    controller = f"nvme,id={name}-nvme,serial={name}"
    namespace = f"nvme-ns,bus={name}-nvme,drive={name},nsid=1"
    if "zoned" in disk.flags:
        devices = [controller, f"{namespace},{ZONES}"]
    elif "fdp" in disk.flags:
        devices = [
            f"nvme-subsys,id={name}-subsys,nqn={name},fdp=on,fdp.nruh=8,fdp.nrg=1,fdp.runs=4M",
            f"{controller},subsys={name}-subsys",
            f"{namespace},fdp.ruhs=0-7",
        ]
    else:
        devices = [f"virtio-blk-pci,drive={name},serial={name},werror=report"]
    return ["-drive", drive, *(word for device in devices for word in ("-device", device))]


def export(tag: str, path: Path, *, writable: bool = False) -> list[str]:
    spec = f"local,path={quoted(path)},mount_tag={tag},security_model=none,multidevs=remap"
    return ["-virtfs", spec if writable else spec + ",readonly=on"]


def command(options: Options, run: Path, images: list[Path], *, terminal: bool) -> list[str]:
    """The guest of one run, whose files are in the folder `run`."""
    boot = CACHE / "boot" / options.kernel
    binds = [disk.backing for disk in options.disks if isinstance(disk.backing, Path)]
    if options.share:
        binds.append(options.share)
    arguments = [f"kunit.enable={options.kunit:d}", ONE_CPU_AT_FIRST]
    if options.count_instructions:
        words = machine(options.kernel, binds, *arguments, FINE_TIMERS)
        words += TCG[options.arch.name] + COUNT_INSTRUCTIONS
    else:
        words = machine(options.kernel, binds, *arguments)
        words += KVM if kvm_boots(options.kernel) else TCG[options.arch.name]
    words += ["-smp", str(options.cpus), "-m", f"{options.mem >> 20}M"]
    words += ["-initrd", str(boot / "initrd"), "-pidfile", str(run / "pid")]

    # The multiplexer turns an escape on the way in into a break, for SysRq.
    words += ["-chardev", f"pipe,id=console,mux=on,path={quoted(run / 'console')}"]
    words += ["-serial", "chardev:console"]

    root = f"file={quoted(options.arch.cache / 'guest.img')},id=root,if=none,format=raw,snapshot=on"
    words += ["-drive", root, "-device", "virtio-blk-pci,drive=root", "-device", "virtio-serial"]
    if terminal:
        words += ["-chardev", "stdio,id=user,signal=off", "-device", "virtconsole,chardev=user"]
    else:
        # A file never pushes back, so nothing is still queued when the guest ends.
        words += ["-chardev", f"file,id=user,append=on,path={quoted(run / 'output')}"]
        words += ["-device", "virtserialport,chardev=user,name=output"]

    words += export("run", run / "guest", writable=True)
    words += export("boot", boot) + export("testers", options.arch.cache / "testers")
    words += export("src", CHECKOUT)
    if options.share:
        words += export("share", options.share, writable=True)
    for index, image in enumerate(images):
        words += disk_arguments(f"disk{index}", options.disks[index], image)
    return words
