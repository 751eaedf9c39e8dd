"""The board: memory that all the handles of a store map, at the start of the file LOCK.

    notes (64 bytes)   see `lock_file`
    header             where the log ends, the newest manifest, the time, and the locks
    seats              at least one for each writable handle: see `seats` and `posts`

The log and the manifest are the truth, and the board only says where to look. Whoever opens the
store when no one has a seat wipes it, so nothing here is trusted after a crash.

Another process can stop or die between any two accesses. So each word only rises, or has one
writer at a time, and no fact takes two words to tell.

A lock is a word that holds its owner's token. A token names a seat and one stay in it, so a waiter
can ask the kernel whether the owner is alive.
"""

from __future__ import annotations

import os
from enum import IntEnum
from typing import TYPE_CHECKING

import cython
from cython import NULL, address, bint, cast, double, p_uchar, pointer, size_t, sizeof
from cython.cimports.cpython.exc import PyErr_CheckSignals, PyErr_SetFromErrno
from cython.cimports.libc.math import INFINITY
from cython.cimports.libc.stdint import uint32_t, uint64_t
from cython.cimports.libc.string import memset
from cython.cimports.lsm.base.hooks import IS_SIMULATED, invariant, simulated_wait, simulated_wake
from cython.cimports.lsm.disk.board import (
    COMMIT,
    EPOCHS,
    LAYOUT,
    NOTES,
    WAITERS,
    Header,
    SeatHead,
    add,
    load,
    load32,
    load_time,
    news_in,
    raise_time,
    raise_to,
    sleep_on,
    store,
    store32,
    store_time,
    swap,
    swap32,
    wake,
)
from cython.cimports.posix import mman
from cython.cimports.sstable.entry import slice_of

from sstable.record import NamedTuple

if TYPE_CHECKING:
    from lsm.base.process import generation
else:
    from cython.cimports.lsm.base.process import generation

HEADER_START: int = NOTES
FIRST_SEAT: int = NOTES + sizeof(Header)
COMMIT_LOCK: int = COMMIT
LIFETIMES: int = 1 << 56


class Round(IntEnum):
    """Upkeep that one handle does for all, once in each epoch."""

    OF_WRITERS = 0  # among the handles that have just written
    OF_BYSTANDERS = 1  # among the rest


class Origin(NamedTuple):
    """Whom a board is for."""

    pid: int
    directory: tuple[int, int]  # its device and inode
    lifetime: int | None  # None on a board of another layout


class Occupant(NamedTuple):
    token: int
    pid: int
    beat: int
    writing_since: int
    favoured_until: float


def blank_header(origin: Origin) -> bytes:
    header = cython.declare(Header)
    memset(address(header), 0, sizeof(Header))
    header.pid, (header.device, header.inode), header.lifetime = origin
    header.news = header.lifetime  # so that a reader notices the wipe
    header.time = header.watermark_time = -INFINITY
    header.commit_time = INFINITY
    return bytes(cast(p_uchar, address(header))[: sizeof(Header)])


def origin_of(content: bytes) -> Origin:
    content = content.ljust(sizeof(Header), b"\0")
    header = cast(pointer[Header], slice_of(content).data)
    lifetime = header.lifetime % LIFETIMES if header.layout == LAYOUT else None
    return Origin(header.pid, (header.device, header.inode), lifetime)


def seat_head(token: uint32_t) -> bytes:
    seat = cython.declare(SeatHead)
    memset(address(seat), 0, sizeof(SeatHead))
    seat.token, seat.pid = token, os.getpid()
    return bytes(cast(p_uchar, address(seat))[: sizeof(SeatHead)])


def occupant_of(content: bytes) -> Occupant:
    """`content` is a seat, or the start of one."""
    content = content.ljust(sizeof(SeatHead), b"\0")
    seat = cast(pointer[SeatHead], slice_of(content).data)
    return Occupant(seat.token, seat.pid, seat.beat, seat.writing_since, seat.favoured_until)


def _check_of(time: float, seq: int) -> int:
    return hash((time, seq)) & (LIFETIMES - 1)


def private_board() -> Board:
    """For a handle that has no other writer to agree with. It has the only seat."""
    board: Board = Board(-1, FIRST_SEAT)
    board.header.time = board.header.watermark_time = -INFINITY
    board.header.commit_time = INFINITY
    board.token = 2
    board.publish()
    return board


class Board:
    """Maps the header and, for a writer, the head of the seat at `seat_offset`.

    `fd` must hold no lock, since a mapping keeps its file's locks, also in a forked child.
    """

    def __init__(self, fd: cython.int, seat_offset: size_t = 0) -> None:
        self.size = seat_offset + sizeof(SeatHead) if seat_offset else FIRST_SEAT
        protection: cython.int = mman.PROT_READ | (mman.PROT_WRITE if seat_offset else 0)
        flags: cython.int = mman.MAP_SHARED if fd >= 0 else mman.MAP_PRIVATE | mman.MAP_ANONYMOUS
        mapping = mman.mmap(NULL, self.size, protection, flags, fd, 0)
        if mapping == mman.MAP_FAILED:
            PyErr_SetFromErrno(OSError)
        self.mapping = mapping
        self.header = cast(pointer[Header], cast(p_uchar, mapping) + NOTES)
        self.seat = cast(pointer[SeatHead], cast(p_uchar, mapping) + seat_offset)
        self.token: uint32_t = self.seat.token if seat_offset else 0
        self.generation = generation()
        self.born = generation()[0]
        self.claims: size_t = 0

    if TYPE_CHECKING:
        last_checked: Header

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

    def check_words(self) -> cython.void:
        if not IS_SIMULATED or not self.is_ours():
            return
        now, before = self.header, address(self.last_checked)
        if before.layout:
            invariant(now.lifetime == before.lifetime, "no one wipes a board that is in use")
            invariant(now.head >= before.head, "the head never falls")
            invariant(now.manifest >= before.manifest, "the manifest's number never falls")
            invariant(now.next_file >= before.next_file, "no file number is given twice")
            invariant(now.synced_seq >= before.synced_seq, "what was synced stays so")
            invariant(now.watermark >= before.watermark, "the watermark never falls")
            invariant(now.seen >= before.seen, "what a collector has seen stays seen")
            invariant(now.time >= before.time, "the time never falls")
        before[0] = now[0]

    # The header.

    @property
    def publishes(self) -> bool:
        """Whether `head` or `news` will change with the store."""
        return bool(0 < load(address(self.header.layout)) <= LAYOUT)

    def publish(self) -> None:
        store(address(self.header.layout), LAYOUT)

    @property
    def news(self) -> int:
        return news_in(self.header)

    def make_news(self) -> None:
        add(address(self.header.news), 1)

    @property
    def expected_manifest(self) -> int:
        return load(address(self.header.expected_manifest))

    @property
    def head(self) -> int:
        return load(address(self.header.head))

    @property
    def manifest(self) -> int:
        return load(address(self.header.manifest))

    @property
    def failure(self) -> int:
        return load(address(self.header.failure))

    @property
    def committer(self) -> int:
        return load32(address(self.header.committer))

    @property
    def commit_time(self) -> float:
        return load_time(address(self.header.commit_time))

    def note_commit(self, time: double) -> cython.int:
        """For the one handle that may make the next commit."""
        store32(address(self.header.committer), self.token)
        store_time(address(self.header.commit_time), time)
        return 0

    def expect_manifest(self, number: uint64_t) -> None:
        raise_to(address(self.header.expected_manifest), number)

    def announce_manifest(self, number: uint64_t) -> None:
        raise_to(address(self.header.manifest), number)

    def announce_failure(self, code: uint64_t) -> None:
        raise_to(address(self.header.failure), code)

    def take_number(self) -> int:
        return add(address(self.header.next_file), 1)

    # Each of these returns what the counter has become, so zero only reads it.

    def raise_next_file(self, number: uint64_t) -> int:
        return raise_to(address(self.header.next_file), number)

    def raise_head(self, position: uint64_t) -> int:
        return raise_to(address(self.header.head), position)

    def raise_synced(self, seq: uint64_t) -> int:
        return raise_to(address(self.header.synced_seq), seq)

    def raise_named_log(self, number: uint64_t) -> int:
        return raise_to(address(self.header.named_log), number)

    def raise_seen(self, seq: uint64_t) -> int:
        return raise_to(address(self.header.seen), seq)

    def raise_watermark(self, seq: uint64_t) -> int:
        return raise_to(address(self.header.watermark), seq)

    def raise_watermark_time(self, time: double) -> float:
        return raise_time(address(self.header.watermark_time), time)

    def rounds(self, kind: Round) -> int:
        return load(address(self.header.rounds[cast(cython.int, kind)]))

    def take_round(self, kind: Round, rounds: uint64_t) -> bool:
        """False if another handle has taken one since there had been so many."""
        return bool(swap(address(self.header.rounds[cast(cython.int, kind)]), rounds, rounds + 1))

    # Epochs, from handles that must not take a lock to log them.

    @property
    def epochs_posted(self) -> int:
        return load(address(self.header.epochs_posted))

    def post_epoch(self, time: double, seq: uint64_t) -> None:
        check: uint64_t = _check_of(time, seq)
        place = address(self.header.epochs[load(address(self.header.epochs_posted)) % EPOCHS])
        store_time(address(place.time), time)
        store(address(place.seq), seq)
        store(address(place.check), check)
        add(address(self.header.epochs_posted), 1)

    def posted_epochs(self) -> list[tuple[float, int]]:
        """The last few, less any that two handles wrote over each other."""
        found = []
        i: size_t
        for i in range(EPOCHS):
            place = address(self.header.epochs[i])
            time, seq = load_time(address(place.time)), load(address(place.seq))
            if load(address(place.check)) == _check_of(time, seq):
                found.append((time, seq))
        return found

    # A transaction that keeps losing.

    @property
    def favoured(self) -> int:
        return load32(address(self.header.favoured))

    def try_favour(self, until: double) -> bint:
        """Have other handles' commits wait for ours, unless they wait for another's."""
        if not self.is_ours() or load32(address(self.header.favoured)):
            return False
        store_time(address(self.seat.favoured_until), until)
        return swap32(address(self.header.favoured), 0, self.token)

    def end_favour(self, token: uint32_t) -> cython.int:
        if self.is_ours():
            swap32(address(self.header.favoured), token, 0)
        return 0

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
            add(address(self.seat.beat), 1)

    @property
    def writing_since(self) -> int:
        return load(address(self.seat.writing_since)) if self.is_ours() else 0

    def begin_writing(self) -> None:
        """Before it takes the numbers of new files."""
        self.claims += 1
        if self.claims == 1 and self.is_ours():
            raise_to(address(self.seat.writing_since), load(address(self.header.next_file)))

    def end_all_writing(self) -> None:
        if self.is_ours():
            store(address(self.seat.writing_since), 0)

    def end_writing(self) -> None:
        self.claims -= 1
        if self.claims == 0 and self.is_ours():
            store(address(self.seat.writing_since), 0)
