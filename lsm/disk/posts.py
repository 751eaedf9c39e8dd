"""Posts: how a writable handle shows each of its snapshots to the other handles.

A seat has room for a few, and a handle takes as many seats as it needs. A post's place is its
offset in the file LOCK. Zero stands for none.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

import cython
from cython import NULL, address, bint, cast, p_uchar, pointer, size_t, sizeof
from cython.cimports.cpython.exc import PyErr_SetFromErrno
from cython.cimports.cpython.unicode import PyUnicode_DATA, PyUnicode_GET_LENGTH, PyUnicode_KIND
from cython.cimports.libc.string import memcpy
from cython.cimports.lsm.base.hooks import invariant
from cython.cimports.lsm.disk.board import store, store32
from cython.cimports.lsm.disk.posts import FILE_NAME, POSTS, Post
from cython.cimports.posix import mman
from cython.cimports.sstable.entry import slice_of
from cython.cimports.wal.segment import remap

from sstable.record import NamedTuple

if TYPE_CHECKING:
    from lsm.disk.board import Board

SEAT_SIZE: int = (1 + POSTS) * sizeof(Post)
KEPT_SEATS = cython.declare(cython.Py_ssize_t, 16)  # so few are not worth giving back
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


class SeatSource(Protocol):
    def add_to(self, posts: Posts) -> bool: ...

    def take_back_from(self, posts: Posts) -> None: ...


class Posts:
    """One handle's posts, in the seat at `offset` and in those that it gets from `seats`.

    `fd` must hold no lock, as for a `Board`.
    """

    def __init__(self, board: Board, seats: SeatSource, fd: cython.int, offset: size_t) -> None:
        self.board = board
        self.seats: SeatSource | None = seats
        self.span: size_t = offset + SEAT_SIZE
        protection: cython.int = mman.PROT_READ | mman.PROT_WRITE
        mapping = mman.mmap(NULL, self.span, protection, mman.MAP_SHARED, fd, 0)
        if mapping == mman.MAP_FAILED:
            PyErr_SetFromErrno(OSError)
        self.mapping: p_uchar = cast(p_uchar, mapping)
        self.first_seat = offset
        self.offsets: list[int] = []  # of its seats
        self.first_free: size_t = 0  # of a list through `next_free`
        self.taken: size_t = 0
        self.tidy_below: size_t = 0  # with fewer posts, it looks for seats to give back
        self.add_seat(offset)

    def __dealloc__(self) -> None:
        if self.mapping != NULL:
            mman.munmap(self.mapping, self.span)

    def leave(self) -> None:
        """Let go of the file, once the board has."""
        if self.mapping != NULL:
            mman.munmap(self.mapping, self.span)
        self.mapping, self.span, self.first_free, self.tidy_below = NULL, 0, 0, 0
        self.seats = None

    def add_seat(self, offset: size_t) -> None:
        if not self.board.is_ours():
            return
        end: size_t = offset + SEAT_SIZE
        if end > self.span:
            moved = remap(self.mapping, self.span, 2 * end)
            if moved == mman.MAP_FAILED:
                PyErr_SetFromErrno(OSError)
            self.mapping, self.span = cast(p_uchar, moved), 2 * end
        self.offsets.append(offset)
        self.free_places(offset)
        self.tidy_below = len(self.offsets) * POSTS // 4 if len(self.offsets) > KEPT_SEATS else 0

    def free_places(self, offset: size_t) -> cython.void:
        i: size_t
        for i in range(POSTS):
            place: size_t = offset + (POSTS - i) * sizeof(Post)
            if not self.at(place).users:
                self.at(place).next_free, self.first_free = self.first_free, place

    def drop_empty_seats(self) -> list[int]:
        """Returns their offsets. The lowest places of the other seats will be used first."""
        dropped: list[int] = []
        kept: list[int] = []
        offset: size_t
        if not self.board.is_ours():
            return dropped
        offsets = self.offsets
        offsets.sort()
        self.first_free = 0
        for offset in reversed(offsets):
            users: size_t = offset == self.first_seat
            for i in range(POSTS):
                users += self.at(offset + (1 + i) * sizeof(Post)).users
            if users:
                self.free_places(offset)
            (kept if users else dropped).append(offset)
        self.offsets = kept
        self.tidy_below = (self.taken + 1) // 2 if len(kept) > KEPT_SEATS else 0
        return dropped

    def tidy(self) -> None:
        """Others read every seat that is taken, so none should be kept for long with no posts."""
        seats = self.seats
        if seats is not None and self.taken < self.tidy_below and self.board.is_ours():
            seats.take_back_from(self)

    def is_ready(self) -> bint:
        return self.first_free != 0 and self.taken >= self.tidy_below

    def make_room(self) -> cython.int:
        """For one `post`, which must come before any foreign code runs."""
        self.tidy()
        seats = self.seats
        while not self.first_free and seats is not None and self.board.is_ours():
            if not seats.add_to(self):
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
        self.taken += 1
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
                self.taken -= 1
                post.next_free, self.first_free = self.first_free, place
