# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Paths and helpers shared by the scripts in this folder.

# The one Linux series whose interfaces the module is written for.
# shellcheck disable=SC2034
readonly SERIES=7.3

vm=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
checkout=$(realpath "$vm/../..")
cache=$(realpath -m "${SSDFS_CACHE:-$HOME/.cache/ssdfs_rs}")
# shellcheck disable=SC2034
build=$checkout/build
# shellcheck disable=SC2034
root=$cache/root

say() { echo "ssdfs_rs: $*" >&2; }

die() {
	say "$@"
	exit 1
}

as_root() {
	if ((EUID == 0)); then
		"$@"
	else
		sudo "$@"
	fi
}

# Holds FILE locked until the calling (sub)shell exits; says WHAT if it must wait.
lock() {
	local file=$1 what=$2 fd
	mkdir -p "${file%/*}"
	exec {fd}>"$file"
	flock --nonblock "$fd" || {
		say "waiting for another run ($what)"
		flock "$fd"
	}
}
