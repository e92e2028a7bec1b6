# SPDX-License-Identifier: GPL-2.0
"""Where things are; lib.sh says the same for the shell scripts."""

import os
from pathlib import Path

VM = Path(__file__).resolve().parents[1]
CHECKOUT = VM.parents[1]
BUILD = CHECKOUT / "build"
CACHE = Path(os.environ.get("SSDFS_CACHE") or Path.home() / ".cache/ssdfs_rs").resolve()
