# SPDX-License-Identifier: GPL-2.0
"""Random operations for several processes at once.

Each process checks a folder of its own against a model. In a folder that they share no outcome can
be predicted, so there they only race, for lockdep and fsck to judge.
"""

import errno
import mmap
import os
import random
import time
from collections.abc import Callable
from pathlib import Path

from volume import PAGE, drop_caches, noise

NAMES, FOLDERS, MAX_SIZE = 24, 3, 256 << 10
LOST_RACES = {
    *(errno.ENOENT, errno.EEXIST, errno.ENOTEMPTY, errno.EISDIR, errno.ENOTDIR),
    *(errno.EINVAL, errno.EPERM, errno.ELOOP),
}

# Hard links are two paths with one bytearray.
Model = dict[Path, bytearray]


class Worker:
    def __init__(self, root: Path, seed: int) -> None:
        self.dice = random.Random(seed)
        self.home, self.shared = root / f"worker-{seed}", root / "shared"
        self.model: Model = {}
        self.shared.mkdir(exist_ok=True)
        for folder in range(FOLDERS):
            (self.home / str(folder)).mkdir(parents=True)

    def any_path(self) -> Path:
        name = self.dice.randrange(NAMES)
        return self.home / str(name % FOLDERS) / f"{name}-".ljust(name * 10, "n")

    def any_length(self) -> int:
        return self.dice.randint(1, self.dice.choice((60, PAGE, MAX_SIZE // 4, MAX_SIZE)))

    def any_data(self, limit: int = MAX_SIZE // 4) -> bytes:
        length = min(limit, self.any_length())
        data = noise(self.dice.random(), length)
        return self.dice.choice((data, data, data.hex().encode()[:length], bytes(length)))

    def write(self, path: Path) -> None:
        contents, data = self.model[path], self.any_data()
        start = self.dice.choice((min(len(contents), MAX_SIZE), self.any_length()))
        with path.open("r+b") as file:
            file.seek(start)
            file.write(data)
        contents.extend(bytes(max(0, start - len(contents))))
        contents[start : start + len(data)] = data

    def write_mapped(self, path: Path) -> None:
        if contents := self.model[path]:
            start = self.dice.randrange(len(contents))
            data = self.any_data(min(len(contents) - start, 8 * PAGE))
            with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
                mapping[start : start + len(data)] = contents[start : start + len(data)] = data

    def truncate(self, path: Path) -> None:
        size, contents = self.any_length(), self.model[path]
        os.truncate(path, size)
        contents[:] = contents[:size].ljust(size, b"\0")

    def read(self, path: Path) -> None:
        assert path.read_bytes() == self.model[path], f"{path} differs from its model"

    def read_from_device(self, path: Path) -> None:
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        self.read(path)

    def unlink(self, path: Path) -> None:
        with path.open("rb") as file:
            path.unlink()
            assert file.read() == self.model.pop(path), f"{path} differs once unlinked"

    def rename(self, path: Path) -> None:
        target = self.any_path()
        path.rename(target)
        if self.model.get(target) is not self.model[path]:
            self.model[target] = self.model.pop(path)

    def link(self, path: Path) -> None:
        if (target := self.any_path()) not in self.model:
            os.link(path, target)
            self.model[target] = self.model[path]

    def copy(self, path: Path) -> None:
        if (target := self.any_path()) not in self.model:
            with path.open("rb") as source, target.open("wb") as copy:
                while os.copy_file_range(source.fileno(), copy.fileno(), MAX_SIZE):
                    pass
            self.model[target] = self.model[path].copy()

    def list_folder(self, path: Path) -> None:
        expected = [other for other in self.model if other.parent == path.parent]
        assert sorted(path.parent.iterdir()) == sorted(expected), f"{path.parent} differs"

    def race(self, _: Path) -> None:
        a, b = (
            self.shared.joinpath(*self.dice.choices("abc", k=self.dice.randint(1, 2))) for _ in "ab"
        )
        operations: list[Callable[[], object]] = [
            *(a.mkdir, a.rmdir, a.unlink, a.read_bytes),
            lambda: a.write_bytes(self.any_data()),
            lambda: a.rename(b),
            lambda: os.link(a, b),
            lambda: os.listdir(a),
            lambda: os.truncate(a, self.any_length()),
            lambda: os.setxattr(a, "user.race", self.any_data(2000)),
        ]
        for operation in self.dice.choices(operations, k=4):
            try:
                operation()
            except OSError as error:
                if error.errno not in LOST_RACES:
                    raise

    def step(self) -> None:
        path = self.any_path()
        if self.dice.randrange(400) == 0:
            drop_caches()
        if path not in self.model:
            self.model[path] = bytearray(self.any_data())
            path.write_bytes(self.model[path])
            return
        operations = [
            *(self.write, self.write, self.write_mapped, self.truncate, self.read),
            *(self.read_from_device, self.unlink, self.rename, self.link, self.copy),
            *(self.list_folder, self.race, self.race),
        ]
        self.dice.choice(operations)(path)


def work(root: Path, seed: int, steps: int, seconds: float) -> tuple[int, Model]:
    """Takes at least that many steps and seconds. Returns the steps, and what the files hold."""
    worker, taken, end = Worker(root, seed), 0, time.monotonic() + seconds
    while taken < steps or time.monotonic() < end:
        worker.step()
        taken += 1
    return taken, worker.model
