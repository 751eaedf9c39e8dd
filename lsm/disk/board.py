"""The board: memory that all the handles of a store map, at the start of the file LOCK.

    notes (64 bytes)   see `lock_file`
    header             where the log ends, the newest manifest, the time, and the locks
    seats              one for each writable handle, with the snapshots that it has registered

The log and the manifest are the truth, and the board only says where to look. Whoever opens the
store when no one has a seat wipes it, so nothing here is trusted after a crash. Counters only rise.

A lock is a word that holds its owner's token. A token names a seat and one stay in it, so a waiter
can ask the kernel whether the owner is alive: see `seats`.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, NamedTuple

import cython
from cython import NULL, address, bint, cast, double, p_uchar, pointer, size_t, sizeof
from cython.cimports.cpython.exc import PyErr_CheckSignals, PyErr_SetFromErrno
from cython.cimports.cpython.unicode import PyUnicode_DATA, PyUnicode_GET_LENGTH, PyUnicode_KIND
from cython.cimports.libc.math import INFINITY
from cython.cimports.libc.stdint import uint32_t, uint64_t
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.lsm.base.hooks import IS_SIMULATED, invariant, simulated_wait, simulated_wake
from cython.cimports.lsm.disk.board import (
    COMMIT,
    FILE_NAME,
    FIRST_POSTS,
    LAYOUT,
    NOTES,
    POSTS,
    WAITERS,
    Header,
    Post,
    Seat,
    add,
    load,
    load32,
    raise_time,
    raise_to,
    sleep_on,
    store,
    swap32,
    wake,
)
from cython.cimports.posix import mman
from cython.cimports.posix.unistd import pwrite
from cython.cimports.sstable.entry import slice_of, trailing_zeros

if TYPE_CHECKING:
    from lsm.base.process import generation
else:
    from cython.cimports.lsm.base.process import generation

HEADER_START: int = NOTES
FIRST_SEAT: int = 512
SEAT_SIZE: int = sizeof(Seat)
SMALL_SEAT_SIZE: int = sizeof(Seat) - (POSTS - FIRST_POSTS) * sizeof(Post)
COMMIT_LOCK: int = COMMIT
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


class Occupant(NamedTuple):
    token: int
    pid: int
    beat: int
    writing_since: int
    size: int  # how much of the seat has ever been used


def blank_header() -> bytes:
    header = cython.declare(Header)
    memset(address(header), 0, sizeof(Header))
    header.pid = os.getpid()
    header.news = int.from_bytes(os.urandom(7))
    header.time = header.watermark_time = -INFINITY
    header.commit_time = INFINITY
    return bytes(cast(p_uchar, address(header))[: sizeof(Header)]).ljust(FIRST_SEAT - NOTES, b"\0")


def pid_in(header: bytes) -> int:
    header = header.ljust(sizeof(Header), b"\0")
    return int(cast(pointer[Header], slice_of(header).data).pid)


def blank_seat(token: uint32_t) -> bytes:
    seat = cython.declare(Seat)
    memset(address(seat), 0, sizeof(Seat))
    seat.token, seat.pid = token, os.getpid()
    return bytes(cast(p_uchar, address(seat))[: sizeof(Seat)])


def occupant_of(content: bytes) -> Occupant:
    """`content` is a seat, or the start of one."""
    content = content.ljust(sizeof(Seat) - POSTS * sizeof(Post), b"\0")
    seat = cast(pointer[Seat], slice_of(content).data)
    size = sizeof(Seat) - (POSTS - min(seat.posts_used, POSTS)) * sizeof(Post)
    return Occupant(seat.token, seat.pid, seat.beat, seat.writing_since, size)


def posts_in(content: bytes) -> list[Posted]:
    content = content.ljust(sizeof(Seat), b"\0")
    found = []
    i: size_t
    for i in range(POSTS):
        post = address(cast(pointer[Seat], slice_of(content).data).posts[i])
        if post.seq_after:
            name: bytes = post.file[: min(post.size, FILE_NAME)]
            file = "..." * post.is_cut + name.decode(_ENCODINGS.get(post.width, "ascii"), "replace")
            origin = f"{file}:{post.line}" if file else "unknown"
            flags, firm = (bool(post.is_feed), bool(post.is_named)), bool(post.is_firm)
            found.append(Posted(post.seq_after - 1, post.time, post.created, *flags, origin, firm))
    return found


class Board:
    """Maps the header and, for a writer, the seat that starts at `seat_offset`.

    `fd` must hold no lock, since a mapping keeps its file's locks, also in a forked child. With
    `lock_fd`, the file has only a small seat, and is lengthened through that when there is need.
    """

    def __init__(self, fd: cython.int, seat_offset: size_t = 0, lock_fd: cython.int = -1) -> None:
        self.seat_offset, self.lock_fd = seat_offset, lock_fd
        self.room: size_t = POSTS if lock_fd < 0 else FIRST_POSTS
        self.size = seat_offset + sizeof(Seat) if seat_offset else FIRST_SEAT
        protection: cython.int = mman.PROT_READ | (mman.PROT_WRITE if seat_offset else 0)
        mapping = mman.mmap(NULL, self.size, protection, mman.MAP_SHARED, fd, 0)
        if mapping == mman.MAP_FAILED:
            PyErr_SetFromErrno(OSError)
        self.mapping = mapping
        self.header = cast(pointer[Header], cast(p_uchar, mapping) + NOTES)
        self.seat = cast(pointer[Seat], cast(p_uchar, mapping) + seat_offset)
        self.token: uint32_t = self.seat.token if seat_offset else 0
        self.generation = generation()
        self.born = generation()[0]
        self.free_posts: uint64_t = (cast(uint64_t, 1) << (POSTS - 1)) - 1
        self.claims: size_t = 0

    if TYPE_CHECKING:
        users: list[int]  # of each post

    def __dealloc__(self) -> None:
        if self.mapping != NULL:
            mman.munmap(self.mapping, self.size)

    def is_ours(self) -> bint:
        """False once the seat has been left, and in the child of a fork."""
        return self.token != 0 and self.generation[0] == self.born

    def leave(self) -> None:
        """Let go of the file. Blank memory takes its place, for any call that is still running."""
        self.token = 0
        flags: cython.int = mman.MAP_PRIVATE | mman.MAP_ANONYMOUS | mman.MAP_FIXED
        mman.mmap(self.mapping, self.size, mman.PROT_READ | mman.PROT_WRITE, flags, -1, 0)

    # The header.

    @property
    def publishes(self) -> bool:
        return bool(load(address(self.header.layout)) == LAYOUT)

    def publish(self) -> None:
        store(address(self.header.layout), LAYOUT)
        self.make_news()

    @property
    def news(self) -> int:
        return load(address(self.header.news))

    @property
    def expected_manifest(self) -> int:
        return load(address(self.header.expected_manifest))

    @property
    def commit_time(self) -> float:
        return self.header.commit_time

    @property
    def head(self) -> int:
        return load(address(self.header.head))

    @property
    def manifest(self) -> int:
        return load(address(self.header.manifest))

    @property
    def failure(self) -> int:
        return load(address(self.header.failure))

    def note_commit_time(self, time: double) -> cython.int:
        if self.header.commit_time != time:  # a store would take the cache line from the others
            self.header.commit_time = time
        return 0

    def expect_manifest(self, number: uint64_t) -> None:
        raise_to(address(self.header.expected_manifest), number)

    def announce_manifest(self, number: uint64_t) -> None:
        raise_to(address(self.header.manifest), number)
        self.make_news()

    def make_news(self) -> None:
        add(address(self.header.news), 1)

    def announce_failure(self, code: uint64_t) -> None:
        raise_to(address(self.header.failure), code)
        self.make_news()

    def take_number(self) -> int:
        return add(address(self.header.next_file), 1)

    # Each of these returns what the counter has become, so zero only reads it.

    def raise_next_file(self, number: uint64_t) -> int:
        return raise_to(address(self.header.next_file), number)

    def raise_head(self, position: uint64_t) -> int:
        return raise_to(address(self.header.head), position)

    def raise_synced(self, seq: uint64_t) -> int:
        return raise_to(address(self.header.synced_seq), seq)

    def raise_seen(self, seq: uint64_t) -> int:
        return raise_to(address(self.header.seen), seq)

    def raise_watermark(self, seq: uint64_t) -> int:
        return raise_to(address(self.header.watermark), seq)

    def raise_watermark_time(self, time: double) -> float:
        return raise_time(address(self.header.watermark_time), time)

    @property
    def favoured(self) -> tuple[int, float]:
        return load32(address(self.header.favoured)), self.header.favoured_until

    def end_favour(self, token: uint32_t) -> None:
        swap32(address(self.header.favoured), token, 0)

    def check_words(self) -> cython.void:
        if not IS_SIMULATED or not self.is_ours():
            return
        now, before = self.header, address(self.last_checked)
        if before.layout:
            invariant(now.head >= before.head, "the head never falls")
            invariant(now.manifest >= before.manifest, "the manifest's number never falls")
            invariant(now.next_file >= before.next_file, "no file number is given twice")
            invariant(now.synced_seq >= before.synced_seq, "what was synced stays so")
            invariant(now.watermark >= before.watermark, "the watermark never falls")
            invariant(now.seen >= before.seen, "what a collector has seen stays seen")
            invariant(now.time >= before.time, "the time never falls")
        before[0] = now[0]

    # Locks.

    def holder(self, lock: cython.int) -> int:
        return load32(address(self.header.locks[lock])) & ~cast(uint32_t, WAITERS)

    def try_lock(self, lock: cython.int) -> bint:
        self.check_words()
        word = address(self.header.locks[lock])
        return self.is_ours() and load32(word) == 0 and swap32(word, 0, self.token)

    def unlock(self, lock: cython.int) -> cython.int:
        """Does nothing unless this handle holds it."""
        return self.free(lock, self.token) if self.is_ours() else 0

    def free(self, lock: cython.int, token: uint32_t) -> cython.int:
        self.check_words()
        word = address(self.header.locks[lock])
        if not swap32(word, token, 0) and swap32(word, token | WAITERS, 0):
            if IS_SIMULATED:
                simulated_wake(lock)
            wake(word)
        return 0

    def sleep(self, lock: cython.int, nanoseconds: cython.long) -> cython.void:
        word = address(self.header.locks[lock])
        held: uint32_t = load32(word)
        if held and swap32(word, held, held | WAITERS):
            if IS_SIMULATED:
                simulated_wait(lock, nanoseconds * 1e-9)
            else:
                sleep_on(word, held | WAITERS, nanoseconds)

    def wait(self, lock: cython.int, seconds: double) -> None:
        """Until the lock is released, or for that part of a second."""
        with cython.nogil:
            self.sleep(lock, cast(cython.long, seconds * 1e9))
        PyErr_CheckSignals()

    # The seat.

    def beat(self) -> None:
        if self.is_ours():
            self.seat.beat += 1

    @property
    def writing_since(self) -> int:
        return load(address(self.seat.writing_since)) if self.is_ours() else 0

    def begin_writing(self) -> None:
        """Before it takes the numbers of new files."""
        self.claims += 1
        if self.claims == 1 and self.is_ours():
            raise_to(address(self.seat.writing_since), load(address(self.header.next_file)))

    def end_writing(self) -> None:
        self.claims -= 1
        if self.claims == 0 and self.is_ours():
            store(address(self.seat.writing_since), 0)

    def post(self, pin: pointer[Post], file: str | None) -> cython.int:
        """Show a snapshot to the other handles. Returns its place."""
        place: cython.int = trailing_zeros(self.free_posts) if self.free_posts else POSTS - 1
        self.free_posts &= ~(cast(uint64_t, 1) << place)
        self.users[place] += 1
        if not self.is_ours() or not self.has_room(place):
            return place
        post = address(self.seat.posts[place])
        self.seat.posts_used = max(self.seat.posts_used, cast(uint64_t, place + 1))
        if self.users[place] > 1:
            post.time = min(post.time, pin.time)
            store(address(post.seq_after), min(post.seq_after, pin.seq_after))
            return place
        post.time, post.created, post.line = pin.time, pin.created, pin.line
        post.is_feed = pin.is_feed or place == POSTS - 1  # so it holds every later state too
        post.is_named = pin.is_named and place != POSTS - 1
        post.size = post.is_cut = post.is_firm = 0
        if file is not None:
            post.width = PyUnicode_KIND(file)
            whole: size_t = post.width * PyUnicode_GET_LENGTH(file)
            post.size, post.is_cut = min(whole, FILE_NAME), whole > FILE_NAME
            memcpy(post.file, cast(p_uchar, PyUnicode_DATA(file)) + whole - post.size, post.size)
        store(address(post.seq_after), pin.seq_after)
        return place

    def has_room(self, place: cython.int) -> bint:
        blank = cython.declare(Post)
        while self.room <= cast(size_t, place):
            memset(address(blank), 0, sizeof(Post))
            at: size_t = self.seat_offset + sizeof(Seat) - (POSTS - self.room) * sizeof(Post)
            if pwrite(self.lock_fd, address(blank), sizeof(Post), at) != sizeof(Post):
                return False
            self.room += 1
        return True

    def affirm(self, place: cython.int) -> cython.void:
        if self.is_ours() and place != POSTS - 1:
            self.seat.posts[place].is_firm = True

    def withdraw(self, place: cython.int) -> cython.void:
        self.users[place] -= 1
        if self.users[place] == 0:
            if place != POSTS - 1:
                self.free_posts |= cast(uint64_t, 1) << place
            if self.is_ours() and cast(size_t, place) < self.room:
                store(address(self.seat.posts[place].seq_after), 0)
