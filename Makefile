# SPDX-License-Identifier: GPL-2.0
# Entry points for people. The kernel's build system reads Kbuild instead.

KERNEL ?= stock
FUZZ_SECONDS ?= 300
PREFIX ?= /usr/local
RUSTC ?= rustc

KDIR_OUT = $(CURDIR)/build/module-kdir

.PHONY: help demo shell test test-kernels soak-guest xfstests fuzz bench lint module tools kdir install deb clean
.DEFAULT_GOAL := $(if $(KDIR),kdir,help)

help:
	@echo 'make demo       format, fill and check a volume in a guest on the stock kernel'
	@echo 'make shell      get a shell in that guest, with a volume at /mnt'
	@echo 'make test       run the host tests, KUnit and the guest selftests'
	@echo 'make test-kernels  run the selftests and fsx on each kernel in tools/vm/kernels'
	@echo 'make soak-guest run the long guest tests (SSDFS_KILLS=200)'
	@echo 'make xfstests   run a built xfstests tree in guests (XFSTESTS=DIR, TESTS, FS, KERNEL, GUESTS)'
	@echo 'make fuzz       mount mutated images under libFuzzer (FUZZ_SECONDS=300)'
	@echo 'make bench      time it beside ext4, f2fs, btrfs and xfs in guests (RUNS=3)'
	@echo 'make lint       run rustfmt, clippy, the shape checks, shellcheck, ruff and mypy'
	@echo 'make module     build the module for guests (KERNEL=stock, or another of tools/vm/kernels)'
	@echo 'make tools      build mkfs.ssdfs_rs, fsck.ssdfs_rs and ssdfsctl in build/bin (ARCH)'
	@echo 'make KDIR=DIR   build ./ssdfs_rs.ko for the kernel that was built in DIR'
	@echo 'make install    install the tools, and with KDIR the module (DESTDIR, PREFIX)'
	@echo 'make deb        build the DKMS and tools packages in build/deb (ARCH=arm64 or armhf)'
	@echo 'make clean      remove what was built here, and keep the cache'

demo:
	@tools/vm/demo

shell:
	@tools/vm/setup root
	@tools/vm/run --kernel $(KERNEL) --disk 1G --stdin -- /src/tools/vm/guest/shell

test:
	@tools/vm/setup root
	@tests/guest/run --cargo

test-kernels:
	@tools/vm/setup root
	@tests/guest/run --every-kernel

soak-guest:
	@tools/vm/setup root
	@tests/guest/run --soak

xfstests:
	$(if $(XFSTESTS),,$(error name a built xfstests tree: make xfstests XFSTESTS=DIR))
	@set -f; tests/xfstests/run --kernel $(KERNEL) $(FS:%=--fs %) $(GUESTS:%=--guests %) \
		$(AGAIN:%=--again %) '$(XFSTESTS)' $(TESTS)

fuzz:
	@tests/fuzz/run -max_total_time=$(FUZZ_SECONDS)

bench:
	@tests/bench/run $(RUNS:%=--runs %)

lint:
	@tools/vm/lint

module:
	@tools/vm/build module $(KERNEL)

tools:
	@tools/vm/build tools
	$(if $(ARCH),@tools/vm/build tools $(ARCH))

kdir:
	+@RUSTC='$(RUSTC)' tools/vm/kbuild '$(KDIR)' '$(KDIR_OUT)'
	cp '$(KDIR_OUT)/ssdfs_rs.ko' .

install: tools $(if $(KDIR),kdir)
	packaging/install '$(DESTDIR)' '$(PREFIX)' $(ARCH)
ifdef KDIR
	$(MAKE) -C '$(KDIR)' M='$(KDIR_OUT)' INSTALL_MOD_PATH='$(abspath $(DESTDIR))' \
		INSTALL_MOD_STRIP=1 modules_install
endif

deb: tools
	@packaging/deb $(ARCH)

clean:
	rm -rf build target ssdfs_rs.ko rust/generated
	rm -f Module.symvers modules.order ssdfs_rs.mod ssdfs_rs.mod.c
	rm -f $(foreach folder,. rust rust/compat/stand_in fs/ssdfs_rs,$(addprefix $(folder)/,*.o .*.o .*.cmd .*.d))
