# SPDX-License-Identifier: GPL-2.0
"""The record of outcomes, which a later run resumes from, and its summary."""

import json
import threading
from collections import defaultdict
from dataclasses import asdict, dataclass
from pathlib import Path

PASSED, FAILED, NOT_RUN, EXCLUDED = "passed", "failed", "not run", "excluded"
UNFINISHED = "unfinished"


@dataclass(frozen=True)
class Result:
    test: str
    outcome: str
    reason: str
    seconds: int
    commit: str


class Results:
    """One line of JSON for each result. A test's last line counts."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "results.jsonl"
        self.lock = threading.Lock()
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        self.latest = {row["test"]: Result(**row) for row in map(json.loads, lines)}

    def outcome(self, test: str) -> str | None:
        return self.latest[test].outcome if test in self.latest else None

    def add(self, result: Result) -> None:
        with self.lock, self.path.open("a") as file:
            file.write(json.dumps(asdict(result)) + "\n")
            self.latest[result.test] = result
            line = f"{result.test} {result.outcome:10} {result.seconds:4} s  {result.reason}"
            print(line.rstrip(), flush=True)

    def summary(self, tests: list[str]) -> str:
        results = [self.latest[test] for test in sorted(tests) if test in self.latest]
        lines = []
        for outcome in (EXCLUDED, NOT_RUN, UNFINISHED, FAILED):
            by_reason = defaultdict(list)
            for result in results:
                if result.outcome == outcome:
                    by_reason[result.reason].append(result.test.removeprefix("generic/"))
            if by_reason:
                lines.append(f"{outcome.capitalize()}:")
            for reason, names in sorted(by_reason.items(), key=lambda item: -len(item[1])):
                lines.append(f"  {' '.join(names)}: {reason}")
        if results:
            lines.append("Commits: " + " ".join(sorted({result.commit for result in results})))
        counts = [
            f"{sum(result.outcome == outcome for result in results)} {outcome}"
            for outcome in (PASSED, FAILED, UNFINISHED, NOT_RUN, EXCLUDED)
        ]
        if left := len(tests) - len(results):
            counts.append(f"{left} still to run")
        return "\n".join([*lines, ", ".join(counts)])
