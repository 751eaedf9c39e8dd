"""Posts: how a writable handle shows each of its snapshots to the other handles.

A seat has room for a few, and a handle takes as many seats as it needs. A post's place is its
offset in the file LOCK. Zero stands for none.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import cython
from cython import NULL, address, cast, p_uchar, pointer, size_t, sizeof
from cython.cimports.cpython.exc import PyErr_SetFromErrno
from cython.cimports.cpython.unicode import PyUnicode_DATA, PyUnicode_GET_LENGTH, PyUnicode_KIND
from cython.cimports.libc.string import memcpy
from cython.cimports.lsm.base.hooks import invariant
from cython.cimports.lsm.disk.board import store, store32
from cython.cimports.lsm.disk.posts import FILE_NAME, POSTS, Post
from cython.cimports.posix import mman
from cython.cimports.sstable.entry import slice_of

if TYPE_CHECKING:
    from lsm.disk.board import Board

SEAT_SIZE: int = (1 + POSTS) * sizeof(Post)
_ENCODINGS = {1: "latin-1", 2: "utf-16-le", 4: "utf-32-le"}


class Posted(NamedTuple):
    """A snapshot that another handle has registered."""

    seq: int
    time: float
    created: float
    is_feed: bool
    is_named: bool  # a view of a named snapshot
    origin: str
    is_firm: bool


def seats_with_posts(content: bytes) -> list[int]:
    """Where they start in `content`, which is a row of seats."""
    posts = cast(pointer[Post], slice_of(content).data)
    count: size_t = len(content) // sizeof(Post)
    found: set[int] = set()
    i: size_t
    for i in range(count):
        if i % (1 + POSTS) and posts[i].seq_after:
            found.add(i // (1 + POSTS) * SEAT_SIZE)
    return sorted(found)


def posts_in(seat: bytes) -> list[Posted]:
    found = []
    i: size_t
    for i in range(1, len(seat) // sizeof(Post)):
        post = cast(pointer[Post], slice_of(seat).data) + i
        if post.seq_after:
            name: bytes = post.file[: min(post.size, FILE_NAME)]
            file = "..." * post.is_cut + name.decode(_ENCODINGS.get(post.width, "ascii"), "replace")
            origin = f"{file}:{post.line}" if file else "unknown"
            flags, firm = (bool(post.is_feed), bool(post.is_named)), bool(post.is_firm)
            found.append(Posted(post.seq_after - 1, post.time, post.created, *flags, origin, firm))
    return found


class Posts:
    """One handle's posts. `take_seat` finds it another seat, and hands that to `add_seat`."""

    def __init__(self, board: Board, take_seat: Callable[[Posts], object]) -> None:
        self.board = board
        self.take_seat: Callable[[Posts], object] | None = take_seat
        self.mapping: p_uchar = NULL
        self.span: size_t = 0
        self.first_free: size_t = 0  # of a list through `next_free`

    def __dealloc__(self) -> None:
        if self.mapping != NULL:
            mman.munmap(self.mapping, self.span)

    def leave(self) -> None:
        """Let go of the file, once the board has."""
        self.take_seat = None
        if self.mapping != NULL:
            mman.munmap(self.mapping, self.span)
        self.mapping, self.span, self.first_free = NULL, 0, 0

    def add_seat(self, fd: cython.int, offset: size_t) -> None:
        """`fd` must hold no lock, as for a `Board`."""
        if not self.board.is_ours():
            return
        end: size_t = offset + SEAT_SIZE
        if end > self.span:
            protection: cython.int = mman.PROT_READ | mman.PROT_WRITE
            mapping = mman.mmap(NULL, 2 * end, protection, mman.MAP_SHARED, fd, 0)
            if mapping == mman.MAP_FAILED:
                PyErr_SetFromErrno(OSError)
            if self.mapping != NULL:
                mman.munmap(self.mapping, self.span)
            self.mapping, self.span = cast(p_uchar, mapping), 2 * end
        place: size_t = end - sizeof(Post)
        while place > offset:
            self.at(place).next_free, self.first_free = self.first_free, place
            place -= sizeof(Post)

    def make_room(self) -> cython.int:
        """For one `post`, which must come before any foreign code runs."""
        take_seat = self.take_seat
        while not self.first_free and take_seat is not None and self.board.is_ours():
            if not take_seat(self):
                break
        return 0

    def at(self, place: size_t) -> pointer[Post]:
        return cast(pointer[Post], self.mapping + place)

    def post(self, pin: pointer[Post], file: str | None) -> size_t:
        place = self.first_free
        if not place or not self.board.is_ours():
            return 0
        post = self.at(place)
        invariant(post.users == 0, "a free post stands for no snapshot")
        self.first_free, post.users = post.next_free, 1
        post.time, post.created, post.line = pin.time, pin.created, pin.line
        post.is_feed, post.is_named = pin.is_feed, pin.is_named
        post.size = post.is_cut = post.is_firm = 0
        if file is not None:
            post.width = PyUnicode_KIND(file)
            whole: size_t = post.width * PyUnicode_GET_LENGTH(file)
            post.size, post.is_cut = min(whole, FILE_NAME), whole > FILE_NAME
            memcpy(post.file, cast(p_uchar, PyUnicode_DATA(file)) + whole - post.size, post.size)
        store(address(post.seq_after), pin.seq_after)
        return place

    def share(self, place: size_t) -> cython.void:
        if self.board.is_ours():
            self.at(place).users += 1

    def affirm(self, place: size_t) -> cython.void:
        if self.board.is_ours():
            store32(address(self.at(place).is_firm), True)

    def withdraw(self, place: size_t) -> cython.void:
        if self.board.is_ours():
            post = self.at(place)
            post.users -= 1
            if post.users == 0:
                store(address(post.seq_after), 0)
                post.next_free, self.first_free = self.first_free, place
