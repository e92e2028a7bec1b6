# SPDX-License-Identifier: GPL-2.0

obj-m := ssdfs_rs.o
ssdfs_rs-y := fs/ssdfs_rs/ssdfs_rs.o rust/helpers.o

# Only the compiler flags that change what a header declares or how it is laid
# out: libclang rejects many of the others when the compiler is GCC.
bindgen-cflags = -Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
	-include $(srctree)/include/linux/compiler_types.h \
	$(filter -D% -O% -std=% -m32 -m64 -fms-% -fshort-wchar -funsigned-char \
		-mfentry -fcf-protection%,$(KBUILD_CPPFLAGS) $(KBUILD_CFLAGS)) \
	$(basename_flags) $(modname_flags) -DMODULE -D__BINDGEN__ -fno-builtin -w \
	--target=$(shell $(CC) $(CLANG_FLAGS) -dumpmachine)

quiet_cmd_bindgen = BINDGEN $@
      cmd_bindgen = mkdir -p $(dir $@); \
	$(BINDGEN) $< $(shell grep '^--' $(src)/rust/bindgen_parameters) -o $@ \
		-- $(bindgen-cflags); \
	sed -Ei -e 's/pub fn fs_helper_(\w+)/\#[link_name = "fs_helper_\1"] pub fn \1/' \
		-e 's/pub const FS_HELPER_/pub const /' $@

targets += rust/bindings_generated.rs
$(obj)/rust/bindings_generated.rs: $(src)/rust/helpers.c $(src)/rust/bindgen_parameters FORCE
	$(call if_changed_dep,bindgen)

export FS_BINDINGS := $(abspath $(obj))/rust/bindings_generated.rs
$(obj)/fs/ssdfs_rs/ssdfs_rs.o: $(obj)/rust/bindings_generated.rs

# Rust is the helpers' only caller, so they have no prototypes.
CFLAGS_rust/helpers.o := -Wno-missing-prototypes -Wno-missing-declarations
