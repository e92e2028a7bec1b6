# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Appended to xfstests' common/rc for every file system: the runner's side of a test.

# Called by check with a test's name and outcome.
_report_to_runner() {
	if [[ $2 == fail ]]; then
		mkdir -p "/share/${1%/*}"
		cp "$RESULT_BASE/$1".* "/share/${1%/*}"
	fi
	printf '\n@@ %s %s\n' "$2" "$1"
	[[ $2 != fail ]] || _start_afresh &>/dev/null || _restart_guest
}

# What a failed test leaves behind must not fail the next one.
_start_afresh() {
	umount "$SCRATCH_MNT" "$TEST_DIR"
	dmsetup remove_all
	losetup --detach-all
	_scratch_mkfs && _test_mkfs
}

_restart_guest() {
	echo "@@ restart"
	# Lets the line above leave the guest.
	sleep 2
	echo b >/proc/sysrq-trigger
}

# As xfstests' own, without its four programs: every test calls it several times.
_fs_type() {
	local source type
	while read -r source _ type _; do
		if [[ $source == "$1" ]]; then
			echo "$type"
			return
		fi
	done </proc/self/mounts
}
