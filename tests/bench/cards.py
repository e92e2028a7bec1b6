# SPDX-License-Identifier: GPL-2.0
"""Models of SD cards, which count the pages that a card would program for a trace of requests.

They follow published descriptions of cards. None has been compared with a real one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from enum import Enum
from typing import NamedTuple

# A card programs no less than a page, and erases no less than an allocation unit.
PAGE = 16 << 10
UNIT_PAGES = (4 << 20) // PAGE
# What a card with a cache maps.
BLOCK = 4 << 10


class Kind(Enum):
    WRITE = "write"
    # A write that has to be in flash when it ends (force unit access).
    FORCED_WRITE = "forced-write"
    DISCARD = "discard"
    FLUSH = "flush"
    # Not a request: the workload's set-up ends here.
    START = "start"


class Request(NamedTuple):
    kind: Kind
    offset: int = 0
    length: int = 0

    def touched(self, size: int) -> range:
        """The numbers of the pages or blocks, of `size` bytes, that it has any part of."""
        return range(self.offset // size, -(-(self.offset + self.length) // size))

    def covered(self, size: int) -> range:
        """Likewise, those that it has all of."""
        return range(-(-self.offset // size), (self.offset + self.length) // size)


class Card(ABC):
    """A blank card, which counts the pages that it programs."""

    def __init__(self) -> None:
        self.programmed = 0

    @abstractmethod
    def write(self, request: Request) -> None: ...

    def discard(self, request: Request) -> None:  # noqa: B027
        """Forgets the contents of a range."""

    def flush(self) -> None:  # noqa: B027
        """Makes all writes durable."""

    def finish(self) -> None:
        """Does the work that was put off, so that it counts against the writes that caused it."""
        self.flush()

    def replay(self, trace: Iterable[Request]) -> int:
        """Returns the bytes programmed for the requests after the last `START`."""
        for request in trace:
            match request.kind:
                case Kind.WRITE:
                    self.write(request)
                case Kind.FORCED_WRITE:
                    self.write(request)
                    self.flush()
                case Kind.DISCARD:
                    self.discard(request)
                case Kind.FLUSH:
                    self.flush()
                case Kind.START:
                    self.finish()
                    self.programmed = 0
        self.finish()
        return self.programmed * PAGE


class Paged(Card):
    """Puts any page anywhere, and has so much room that it never has to clean.

    Writing any part of a page programs all of it.
    """

    def write(self, request: Request) -> None:
        self.programmed += len(request.touched(PAGE))


class Cached(Card):
    """A paged card that gathers blocks from anywhere in a cache of one page.

    The page is programmed when it is full, or padded at a flush.
    """

    def __init__(self) -> None:
        super().__init__()
        self.blocks: set[int] = set()

    def write(self, request: Request) -> None:
        for block in request.touched(BLOCK):
            self.blocks.add(block)
            if len(self.blocks) == PAGE // BLOCK:
                self.flush()

    def flush(self) -> None:
        self.programmed += bool(self.blocks)
        self.blocks.clear()


class Hybrid(Card):
    """Maps whole allocation units, except for a few that are open.

    An open unit has a spare one as its log, to which its pages are appended as they come. It is
    closed when the log is full, or another has to open. A log that holds the unit's first pages in
    their order becomes the unit, once the later pages are copied to it. After any other, all that
    the unit holds is merged into a third.
    """

    def __init__(self, open_units: int) -> None:
        super().__init__()
        self.open_units = open_units
        # The pages in each open unit's log. The least recently written unit is first.
        self.logs: dict[int, list[int]] = {}
        self.stored: set[int] = set()

    def write(self, request: Request) -> None:
        for page in request.touched(PAGE):
            self.append(page)

    def append(self, page: int) -> None:
        unit = page // UNIT_PAGES
        if unit not in self.logs and len(self.logs) == self.open_units:
            self.close(next(iter(self.logs)))
        log = self.logs[unit] = self.logs.pop(unit, [])
        log.append(page)
        self.stored.add(page)
        self.programmed += 1
        if len(log) == UNIT_PAGES:
            self.close(unit)

    def close(self, unit: int) -> None:
        log, pages = self.logs.pop(unit), range(unit * UNIT_PAGES, (unit + 1) * UNIT_PAGES)
        is_in_order = log == list(pages[: len(log)])
        copied = pages[len(log) :] if is_in_order else pages
        self.programmed += len(self.stored.intersection(copied))

    def discard(self, request: Request) -> None:
        self.stored.difference_update(request.covered(PAGE))
        for unit in request.covered(UNIT_PAGES * PAGE):
            self.logs.pop(unit, None)

    def finish(self) -> None:
        for unit in list(self.logs):
            self.close(unit)


CARDS: dict[str, Callable[[], Card]] = {
    "Paged, with a cache": Cached,
    "Paged": Paged,
    "Hybrid, 6 open": lambda: Hybrid(6),
    "Hybrid, 2 open": lambda: Hybrid(2),
}
