#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Lets dracut's initramfs find, check, roll back and mount a root on ssdfs_rs.
# dracut sets the variables.
# shellcheck disable=SC2154

check() { require_binaries ssdfsctl fsck.ssdfs_rs; }

depends() { echo udev-rules; }

# On failure, dracut keeps the image that it would have replaced.
installkernel() {
	/usr/share/ssdfs-rs-tools/check-module "$kernel" || return
	modinfo -k "$kernel" ssdfs_rs &>/dev/null || return 0
	hostonly='' instmods -c ssdfs_rs || return
	# blkid cannot name the type, so mount tries each file system that is loaded.
	mkdir -p "$initdir/etc/cmdline.d"
	echo rd.driver.pre=ssdfs_rs >"$initdir/etc/cmdline.d/90-ssdfs_rs.conf"
}

install() {
	inst_multiple ssdfsctl fsck.ssdfs_rs
	inst_rules 61-ssdfs_rs.rules
	inst_hook pre-mount 90 "$moddir/boot.sh"
	if dracut_module_included systemd; then
		inst_simple "$moddir/boot.conf" "$systemdsystemunitdir/dracut-pre-mount.service.d/ssdfs_rs.conf"
		inst_script "$moddir/list-volumes" /usr/libexec/ssdfs_rs-list-volumes
		inst_simple "$moddir/fsck.conf" \
			"$systemdsystemunitdir/systemd-fsck-root.service.d/ssdfs_rs.conf"
	fi
}
