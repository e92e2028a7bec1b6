# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=sh disable=SC2154
# Read by dracut before it mounts the root: counts the boot, and rolls back if that is due.

if ssdfsctl identify "${root#block:}" >/dev/null 2>&1; then
	ssdfsctl snapshot boot "${root#block:}"
fi
