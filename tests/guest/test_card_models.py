# SPDX-License-Identifier: GPL-2.0
# vm: none stock
"""The benchmark's models of SD cards, on traces whose cost can be worked out by hand."""

import importlib
import sys
import unittest
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "bench"))
cards = importlib.import_module("cards")
traces = importlib.import_module("traces")

Kind, Request, PAGE = cards.Kind, cards.Request, cards.PAGE
BLOCK, UNIT = 4096, 256 * PAGE
FLUSH, START = Request(Kind.FLUSH), Request(Kind.START)


def write(offset, length=PAGE):
    return Request(Kind.WRITE, offset, length)


def discard(offset, length):
    return Request(Kind.DISCARD, offset, length)


def pages(card, *trace):
    return card.replay(trace) / PAGE


class Paged(unittest.TestCase):
    def test_programs_each_page_that_a_write_touches(self):
        self.assertEqual(pages(cards.Paged(), write(0, BLOCK), write(BLOCK, BLOCK)), 2)
        self.assertEqual(pages(cards.Paged(), write(PAGE - BLOCK, 2 * BLOCK)), 2)
        self.assertEqual(pages(cards.Paged(), write(PAGE, 3 * PAGE)), 3)

    def test_a_cache_packs_blocks_from_anywhere(self):
        scattered = [write(nth * UNIT, BLOCK) for nth in range(9)]
        self.assertEqual(pages(cards.Cached(), *scattered), 3)
        self.assertEqual(pages(cards.Cached(), *[write(0, BLOCK)] * 9), 1)

    def test_a_cache_is_padded_when_it_must_be_durable(self):
        first, second = write(0, BLOCK), write(BLOCK, BLOCK)
        forced = Request(Kind.FORCED_WRITE, 0, BLOCK)
        self.assertEqual(pages(cards.Cached(), first, FLUSH, FLUSH, second), 2)
        self.assertEqual(pages(cards.Cached(), forced, second), 2)

    def test_the_set_up_is_not_counted(self):
        self.assertEqual(pages(cards.Cached(), write(0, PAGE + BLOCK), START, write(0)), 1)


class Hybrid(unittest.TestCase):
    def test_whole_pages_in_order_are_never_copied(self):
        self.assertEqual(pages(cards.Hybrid(1), write(0, 2 * UNIT), write(0, 2 * UNIT)), 1024)

    def test_a_write_that_ends_within_a_page_costs_a_merge(self):
        trace = write(0, PAGE + BLOCK), write(PAGE + BLOCK, 2 * PAGE - BLOCK)
        self.assertEqual(pages(cards.Hybrid(1), *trace), 4 + 3)

    def test_an_update_copies_what_else_the_unit_holds(self):
        filled = write(0, UNIT), START
        self.assertEqual(pages(cards.Hybrid(1), *filled, write(0)), 1 + 255)
        self.assertEqual(pages(cards.Hybrid(1), *filled, write(PAGE)), 1 + 256)

    def test_only_whole_pages_are_discarded(self):
        trace = write(0, UNIT), START, discard(BLOCK, 11 * PAGE), write(100 * PAGE)
        self.assertEqual(pages(cards.Hybrid(1), *trace), 1 + 246)

    def test_a_discarded_unit_starts_anew(self):
        trace = write(PAGE), discard(0, UNIT), write(0)
        self.assertEqual(pages(cards.Hybrid(1), *trace), 2)

    def test_a_full_log_is_merged(self):
        self.assertEqual(pages(cards.Hybrid(1), *[write(0)] * 512), 512 + 2)

    def test_more_streams_than_open_units_thrash(self):
        turns = [write(unit * UNIT + PAGE) for unit in range(3)] * 10
        trace = write(0, 3 * UNIT), START, *turns
        self.assertEqual(pages(cards.Hybrid(3), *trace), 30 + 3 * 256)
        self.assertEqual(pages(cards.Hybrid(2), *trace), 30 + 30 * 256)

    def test_the_least_recent_unit_is_closed(self):
        a, b, c = (write(unit * UNIT + PAGE) for unit in range(3))
        self.assertEqual(pages(cards.Hybrid(2), a, b, a, c, a), 5 + 3)


class Traces(unittest.TestCase):
    def test_the_kernels_lines_become_requests(self):
        events = [
            "block_rq_issue: 254,16 DS 1048576 () 0 + 2048 be,0,4 [mkfs]",
            f"tracing_mark_write: {traces.MARK}",
            "block_rq_issue: 254,16 RA 4096 () 8 + 8 be,0,4 [cat]",
            "block_rq_issue: 254,16 WSM 8192 () 16 + 16 be,0,4 [sync]",
            "block_rq_issue: 254,16 FF 0 () 0 + 0 none,0,0 [kworker/0:1H]",
            "block_rq_issue: 254,16 WFS 4096 () 32 + 8 be,0,4 [sync]",
        ]
        found = traces.parse(f"  python3-99  [000] .....  1.5: {it}" for it in events)
        forced = Request(Kind.FORCED_WRITE, PAGE, BLOCK)
        self.assertEqual(
            list(found), [discard(0, 1 << 20), START, write(8192, 8192), FLUSH, forced]
        )
