"""Waits for a commit from any thread or process, at no cost to whoever makes it.

A read-only handle cannot tell writers that it waits, so no one wakes anyone. The waiter naps
without the GIL, and between naps looks at a few words of memory: the tip's and the board's.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import address, bint, double
from cython.cimports.cpython.exc import PyErr_CheckSignals
from cython.cimports.libc.math import ceil
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.lsm.disk.board import load, news_in

from lsm.base.threads import pause

if TYPE_CHECKING:
    from lsm.base.threads import is_green, nap
    from lsm.disk.board import Board
    from lsm.state.tip import Tip
else:
    from cython.cimports.lsm.base.threads import is_green, nap

NAP = cython.declare(double, 0.002)  # seconds: a commit waits half of it, on average


class Vigil:
    def __init__(self, tip: Tip, board: Board | None) -> None:
        self.tip = tip
        self.board = board
        self.ended = False
        self.head: uint64_t = 0
        self.news: uint64_t = 0

    def note_board(self) -> bool:
        """Whether the board has changed since the last call."""
        board = self.board
        if board is None:
            return False
        head, news = load(address(board.header.head)), news_in(board.header)
        changed: bint = head != self.head or news != self.news
        self.head, self.news = head, news
        return bool(changed)

    def is_quiet(self, board: Board | None, seq: uint64_t) -> bint:
        if self.ended or self.tip.is_shut or load(address(self.tip.seq)) != seq:
            return False
        return board is None or (
            load(address(board.header.head)) == self.head and news_in(board.header) == self.news
        )

    def keep(self, seq: uint64_t, seconds: double) -> None:
        """Until the tip leaves `seq`, the board is not as noted, or for about so long."""
        board = self.board
        naps: double = ceil(seconds / NAP)
        if is_green():
            while naps > 0 and self.is_quiet(board, seq):
                pause(NAP)
                naps -= 1
            return
        length: double = min(NAP, seconds)
        with cython.nogil:
            while naps > 0 and self.is_quiet(board, seq) and nap(length):
                naps -= 1
        PyErr_CheckSignals()
