# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Appended to xfstests' common files: what it knows of other file systems, for this one.

# For tests that fill a volume with one repeated byte, which would take a hundred times its size.
_require_no_compress() { export MOUNT_OPTIONS="$MOUNT_OPTIONS -o compress=none"; }

# A test asks for a small volume in order to fill it.
_try_scratch_mkfs_sized() {
	local size=$1
	[[ ${2:-4096} == 4096 ]] || _notrun "$FSTYP has only 4096-byte blocks"
	((size <= $(blockdev --getsize64 "$SCRATCH_DEV"))) || _notrun "Scratch device too small"
	_require_no_compress
	# shellcheck disable=SC2086
	mkfs.ssdfs_rs $MKFS_OPTIONS "${@:3}" "$SCRATCH_DEV" "$size"
}

_scratch_mkfs_blocksized() {
	[[ $1 == 4096 ]] || _notrun "$FSTYP has only 4096-byte blocks"
	_scratch_mkfs
}

_small_fs_size_mb() { echo $(($1 < 32 ? 32 : $1)); }

_require_names_are_bytes() { :; }

_label_get_max() { echo 64; }

_require_label_get_max() {
	blkid --list-filesystems | grep -qx "$FSTYP" || _notrun "blkid cannot read a label of $FSTYP"
}

# What fits in one extended attribute.
_acl_get_max() { echo $(((65536 - 4) / 8)); }

# Holds SEEK_HOLE and SEEK_DATA to more than the kernel's fallback.
_fstyp_has_non_default_seek_data_hole() { :; }

_filesystem_timestamp_range() { echo "$((1 << 63)) $(((1 << 63) - 1))"; }

# Two volumes with one UUID can be mounted together.
_require_duplicate_fsid() { :; }

# The features have ext4's names. Every volume is made with quotas, as tests of those expect.
_scratch_mkfs_encrypted() { _scratch_mkfs -O encrypt; }
_scratch_mkfs_sized_encrypted() { MKFS_OPTIONS="$MKFS_OPTIONS -O encrypt" _scratch_mkfs_sized "$@"; }
_scratch_mkfs_verity() { _scratch_mkfs -O verity; }
_scratch_mkfs_encrypted_verity() { _scratch_mkfs -O encrypt,verity; }
_has_casefold_kernel_support() { [[ -e /sys/fs/$FSTYP/features/casefold ]]; }
_scratch_mkfs_casefold() { _scratch_mkfs -O casefold "$@"; }
_scratch_mkfs_casefold_strict() { _scratch_mkfs_casefold -E encoding_flags=strict; }
_scratch_mount_casefold() { _scratch_mount; }
_scratch_mount_casefold_strict() { _scratch_mount; }

_require_quota() {
	grep -qF "$FSTYP" "$QUOTA_PROG" || _notrun "quota-tools does not know $FSTYP"
}

_require_fsverity_corruption() { _notrun "a block of $FSTYP cannot be found by FIEMAP and changed"; }
