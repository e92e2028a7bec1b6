# SPDX-License-Identifier: GPL-2.0
"""The table in tools/vm/kernels, and where the files of each architecture are."""

from dataclasses import dataclass
from pathlib import Path

from .paths import BUILD, CACHE, VM


@dataclass(frozen=True)
class Arch:
    name: str

    @property
    def is_native(self) -> bool:
        return self.name == "amd64"

    @property
    def cache(self) -> Path:
        """Holds the guests' root image, and the testers."""
        return CACHE if self.is_native else CACHE / self.name

    @property
    def tools(self) -> Path:
        return BUILD / ("bin" if self.is_native else f"bin-{self.name}")


def read_table() -> dict[str, Arch]:
    lines = (VM / "kernels").read_text().splitlines()
    rows = (line.split() for line in lines if line and not line.startswith("#"))
    return {name: Arch(flavour.partition("-")[0]) for name, _, flavour, _ in rows}


KERNELS = read_table()
