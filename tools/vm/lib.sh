# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Paths and helpers shared by the scripts in this folder.

# The Linux series that the module is tested on, newest first.
# shellcheck disable=SC2034
readonly SERIES=(7.3 7.2 6.12)
# Those that xfstests and pjdfstest expect.
# shellcheck disable=SC2034
readonly GUEST_USERS=(fsgqa fsgqa2 123456-fsgqa tests pjdfstest)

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

# describe_kernel NAME: sets $series, $flavour and $against from the table of kernels, $arch, and
# $kdir, the folder that modules are built against.
# shellcheck disable=SC2034
describe_kernel() {
	local name names=()
	while read -r name series flavour against; do
		if [[ $name == "$1" ]]; then
			arch=${flavour%%-*} kdir=$cache/kernels/$1/build
			[[ $1 != stock && $1 != debug ]] || kdir=$cache/$1
			return
		fi
		names+=("$name")
	done < <(grep '^[^#]' "$vm/kernels")
	die "there is no kernel '$1'; the kernels are ${names[*]}"
}

# describe_arch ARCH: for one of Debian's architectures, sets Rust's $target, the $prefix of the
# cross compiler, and $cross, the variables that Kbuild needs.
# shellcheck disable=SC2034
describe_arch() {
	case $1 in
	amd64) target=x86_64-unknown-linux-gnu prefix='' cross=() ;;
	arm64)
		target=aarch64-unknown-linux-gnu prefix=aarch64-linux-gnu-
		cross=(ARCH=arm64 "CROSS_COMPILE=$prefix")
		;;
	armhf)
		target=armv7-unknown-linux-gnueabihf prefix=arm-linux-gnueabihf-
		cross=(ARCH=arm "CROSS_COMPILE=$prefix")
		;;
	*) die "the architecture is amd64, arm64 or armhf, not '$1'" ;;
	esac
}

# debian_arch [ARCH]: Debian's name for an architecture that may have Kbuild's; else the host's.
debian_arch() {
	local name=${1:-$(uname -m)}
	case $name in
	x86 | x86_64) echo amd64 ;;
	aarch64) echo arm64 ;;
	arm | armv[78]l) echo armhf ;;
	*) echo "$name" ;;
	esac
}

is_native() { [[ $(debian_arch "$1") == "$(debian_arch "")" ]]; }

# tools_folder [ARCH]: where the tools for that architecture are built.
tools_folder() {
	if is_native "$1"; then echo "$build/bin"; else echo "$build/bin-$(debian_arch "$1")"; fi
}

# cross_cargo ARCH COMMAND ARGUMENT...: the build root's cargo, making programs for ARCH.
cross_cargo() {
	local target prefix cross
	describe_arch "$1"
	"$vm/enter" cargo "$2" --target "$target" --config "target.$target.linker='${prefix}gcc'" "${@:3}"
}

# private_apt FOLDER ARCH...: from here on, apt keeps its lists and downloads in FOLDER, and acts
# for an empty system of the first ARCH. That needs neither root nor a lock.
private_apt() {
	mkdir -p "$1"/{lists,archives}/partial
	touch "$1/status"
	export APT_CONFIG=$1/apt.conf
	cat >"$APT_CONFIG" <<-END
		Dir::State "$1";
		Dir::State::status "$1/status";
		Dir::Cache "$1";
		APT::Architecture "$2";
		APT::Architectures { $(printf '"%s"; ' "${@:2}")};
		APT::Sandbox::User "root";
		Acquire::Languages "none";
	END
	apt-get update
}
