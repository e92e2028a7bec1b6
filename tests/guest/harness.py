# SPDX-License-Identifier: GPL-2.0
"""The other half of `run`: runs one suite, and appends `TEST OUTCOME` lines to a file."""

import argparse
import re
import subprocess
import sys
import time
import unittest
from collections.abc import Iterator
from pathlib import Path

DEBUGFS = Path("/sys/kernel/debug")
# kmemleak ignores objects younger than five seconds.
LEAK_AGE_SECONDS = 5.5


def record(results: Path, outcome: str, *tests: str) -> None:
    with results.open("a") as file:
        file.writelines(f"{test} {outcome}\n" for test in tests)


def cases(suite: unittest.TestSuite) -> Iterator[unittest.TestCase]:
    for test in suite:
        if isinstance(test, unittest.TestSuite):
            yield from cases(test)
        else:
            yield test


def run_unittest(results: Path, name: str, without: list[str]) -> bool:
    # Only a success is recorded, so a test that is skipped or hangs counts as failed.
    class Result(unittest.TextTestResult):
        def addSuccess(self, test: unittest.TestCase) -> None:
            super().addSuccess(test)
            record(results, "passed", test.id())

    excluded = tuple(f"{it}." for it in without)
    found = cases(unittest.defaultTestLoader.loadTestsFromName(name))
    suite = unittest.TestSuite(it for it in found if not f"{it.id()}.".startswith(excluded))
    record(results, "planned", *(test.id() for test in cases(suite)))
    runner = unittest.TextTestRunner(verbosity=2, resultclass=Result)  # type: ignore[arg-type]
    return runner.run(suite).wasSuccessful()


def collect_kunit(results: Path) -> bool:
    """The suites ran when the module was loaded; debugfs keeps their reports."""
    success = True
    for path in sorted(DEBUGFS.glob("kunit/*/results")):
        report = path.read_text()
        print(report, flush=True)
        for verdict, test, note in re.findall(r"^ +(ok|not ok) \d+ (\S+)(.*)", report, re.M):
            passed = verdict == "ok" and "SKIP" not in note
            record(results, "passed" if passed else "failed", f"kunit.{path.parent.name}.{test}")
        success &= re.search(r"^ok \d+ ", report, re.M) is not None
    return success


def leak_free() -> bool:
    kmemleak = DEBUGFS / "kmemleak"
    if not kmemleak.exists():
        return True
    # An object is reported once two scans have found it unchanged.
    for _ in range(2):
        kmemleak.write_text("scan")
    report = kmemleak.read_text()
    print(report, end="", flush=True)
    return not report


def unload() -> bool:
    """Checks that the tests left the module unused, and on the debug kernel no memory lost."""
    if (DEBUGFS / "kmemleak").exists():
        time.sleep(LEAK_AGE_SECONDS)
    # Before, while a report can name the module's functions; after, for what its statics held.
    return leak_free() and subprocess.call(["rmmod", "ssdfs_rs"]) == 0 and leak_free()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("name")
    parser.add_argument("--unload", action="store_true")
    parser.add_argument("--without", action="append", default=[], metavar="TEST")
    arguments = parser.parse_args()
    if arguments.name == "kunit":
        success = collect_kunit(arguments.results)
    else:
        success = run_unittest(arguments.results, arguments.name, arguments.without)
    if arguments.unload:
        success &= unload()
    return 0 if success else 1


if __name__ == "__main__":
    sys.exit(main())
