# SPDX-License-Identifier: GPL-2.0

obj-m := ssdfs_rs.o
ssdfs_rs-y := rust/helpers.o rust/trace.o

generated := $(obj)/rust/generated
bindings := $(generated)/bindings.rs
probed := $(generated)/probed
targets += rust/generated/bindings.rs rust/generated/probed.h
clean-files := rust/generated
export FS_BINDINGS := $(abspath $(bindings))

# Rust is the helpers' only caller, so they have no prototypes.
ccflags-y := -I$(generated) -Wno-missing-prototypes -Wno-missing-declarations

quiet_cmd_probe = PROBE   $@
      cmd_probe = mkdir -p $(@D); bash $< $@ $(probed).cfg $(CC) $(c_flags)

$(probed).h: $(src)/rust/compat/probe $(src)/rust/compat/probes.c FORCE
	$(call if_changed_dep,probe)

CFLAGS_rust/trace.o := -I$(src)/include

$(obj)/rust/helpers.o $(obj)/rust/trace.o: $(probed).h

# Only the compiler flags that change what a header declares or how it is laid
# out: libclang rejects many of the others when the compiler is GCC.
bindgen-cflags = -Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) -I$(generated) \
	-include $(srctree)/include/linux/compiler_types.h \
	$(filter -D% -O% -std=% -m32 -m64 -fms-% -fshort-wchar -funsigned-char \
		-mfentry -fcf-protection%,$(KBUILD_CPPFLAGS) $(KBUILD_CFLAGS)) \
	$(basename_flags) $(modname_flags) -DMODULE -D__BINDGEN__ -fno-builtin -w \
	--target=$(shell $(CC) $(CLANG_FLAGS) -dumpmachine)

# Whether to carry a stand-in for the kernel's Rust crates. STAND_IN=y or n overrides the probe.
ifeq ($(and $(CONFIG_RUST),$(wildcard $(objtree)/rust/libkernel.rmeta)),)
STAND_IN ?= y
else ifndef STAND_IN
STAND_IN := $(shell out=$$(mktemp -d); \
	$(RUSTC) $(KBUILD_RUSTFLAGS) --cap-lints=allow --sysroot=/dev/null -L $(objtree)/rust \
		--extern kernel --extern zerocopy_derive --crate-type rlib --emit=metadata \
		--out-dir $$out $(src)/rust/compat/crates.rs 2>/dev/null && echo n || echo y; \
	rm -r $$out)
endif

ifeq ($(STAND_IN),y)
include $(src)/rust/compat/stand_in/Kbuild.include
else
ssdfs_rs-y += fs/ssdfs_rs/ssdfs_rs.o
rustflags-y := @$(probed).cfg

quiet_cmd_bindgen = BINDGEN $@
      cmd_bindgen = \
	$(BINDGEN) $< $(shell grep '^--' $(src)/rust/bindgen_parameters) -o $@ \
		-- $(bindgen-cflags); \
	sed -Ei -e 's/pub fn fs_helper_(\w+)/\#[link_name = "fs_helper_\1"] pub fn \1/' \
		-e 's/pub const FS_HELPER_/pub const /' $@

$(bindings): $(src)/rust/helpers.c $(src)/rust/bindgen_parameters $(probed).h FORCE
	$(call if_changed_dep,bindgen)

$(obj)/fs/ssdfs_rs/ssdfs_rs.o: $(bindings)
endif
