# SPDX-License-Identifier: GPL-2.0
"""The user's xfstests tree: which tests it has, and a copy of it adapted to the guest."""

import fnmatch
import re
import shutil
from pathlib import Path

HERE = Path(__file__).resolve().parent
UNUSED = shutil.ignore_patterns(".git", "*.o", "autom4te.cache", "local.config", "results", "tests")
# Each defines some of the functions that ours replace.
COMMON_FILES = ("rc", "attr", "casefold", "encrypt", "quota", "verity")
FIND_PROGRAM = '_find_program() { hash "$2" 2>/dev/null; export "$1=${BASH_CMDS[$2]}"; }\n'


class TreeError(Exception):
    """The tree cannot give what was asked of it."""


def groups_by_test(tree: Path) -> dict[str, list[str]]:
    listing = tree / "tests/generic/group.list"
    if not listing.exists() or not (tree / "ltp/fsstress").exists():
        raise TreeError(f"{tree} is not a built xfstests tree")
    rows = (line.partition("#")[0].split() for line in listing.read_text().splitlines())
    return {f"generic/{row[0]}": row[1:] for row in rows if row}


def select(tree: Path, words: list[str]) -> list[str]:
    """Each word is a group, a test or a pattern of tests. Their order is kept."""
    known = groups_by_test(tree)
    chosen: list[str] = []
    for word in words:
        name = word.removeprefix("generic/")
        found = [test for test, groups in known.items() if name in groups]
        found = found or fnmatch.filter(known, f"generic/{name}")
        if not found:
            raise TreeError(f"{word} is neither a generic test nor a group")
        chosen += found
    return list(dict.fromkeys(chosen))


def exclusions(fstyp: str) -> dict[str, str]:
    """The tests that are not tried on this file system, each with its reason."""
    listing = HERE / f"{fstyp}.exclude"
    lines = listing.read_text().splitlines() if listing.exists() else []
    rows = (line.split(maxsplit=1) for line in lines if line and not line.startswith("#"))
    return {test: reason for test, reason in rows}


def substitute(path: Path, pattern: str, replacement: str) -> None:
    text, count = re.subn(pattern, replacement, path.read_text(), flags=re.MULTILINE)
    if not count:
        raise TreeError(f"this xfstests is too old or too new: {path.name} lacks {pattern}")
    path.write_text(text)


def stage(tree: Path, copy: Path, fstyp: str) -> None:
    """Copies the tree and adapts its harness. Tests and their expected output stay as they are."""
    shutil.copytree(tree, copy, symlinks=True, ignore=UNUSED)
    shutil.copytree(tree / "tests/generic", copy / "tests/generic")
    copy.chmod(0o755)
    substitute(copy / "check", r"^_stash_test_status\(\)\s*\{", r'\g<0> _report_to_runner "$@"')
    substitute(copy / "check", r"^_run_seq\(\)\s*\{", r"\g<0> echo >/run/progress")

    # Each test looks for a hundred programs, and under emulation a subshell for each is slow.
    config = copy / "common/config"
    substitute(config, r'^export (\w+)="?\$\(type -P ([\w.-]+)\)"?$', r"_find_program \1 \2")
    config.write_text(FIND_PROGRAM + config.read_text())

    for common, ours in (("rc", "hooks.sh"), *((it, f"{fstyp}.sh") for it in COMMON_FILES)):
        if (HERE / ours).exists():
            with (copy / "common" / common).open("a") as file:
                file.write((HERE / ours).read_text())
