# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=sh
# Read by the initramfs' init, which asks blkid and not udev where its root is and of what type.
# This answers those two questions for ssdfs_rs, and passes all others on.

blkid() {
	case "$*" in
	"-l -t UUID="*" -o device" | "-l -t LABEL="*" -o device")
		for ssdfs_link in /dev/disk/by-uuid/*; do
			if ssdfs_has "$ssdfs_link" "$3"; then
				readlink -f "$ssdfs_link"
				return
			fi
		done
		;;
	"-o value -s TYPE "*)
		if ssdfs_has "$5" TYPE=ssdfs_rs; then
			echo ssdfs_rs
			return
		fi
		;;
	esac
	command blkid "$@"
}

# ssdfs_has DEVICE KEY=VALUE
ssdfs_has() {
	ssdfsctl identify "$1" 2>/dev/null | {
		while read -r ssdfs_line; do
			[ "$ssdfs_line" != "ID_FS_$2" ] || exit 0
		done
		exit 1
	}
}
