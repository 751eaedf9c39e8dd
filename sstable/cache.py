"""The cache of expanded blocks, bounded in bytes.

Blocks are packed into slabs, and each table points straight at its cached blocks, so a hit is
one load. When the cache is full the oldest slab is reused. Its blocks that were read since its
last turn move to its front and stay, which makes the policy CLOCK.

A full cache takes a block only if it is missed twice in a short while. Any other would push out
a block that is as likely to be read, and cost a trip to memory for each of its bytes.

The GIL is the lock. A block is valid until the next `allocate`; to keep one longer, hold its slab.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import NULL, bint, cast, p_void, pointer, size_t
from cython.cimports.cpython.ref import Py_REFCNT
from cython.cimports.libc.stdint import uint8_t
from cython.cimports.libc.string import memmove
from cython.cimports.sstable.block import Block, Handle, footprint
from cython.cimports.sstable.memory import HUGE_PAGE

if TYPE_CHECKING:
    from sstable.memory import Region

FIRST_SLAB = cython.declare(size_t, 16 << 10)
MAX_LOANS = cython.declare(cython.Py_ssize_t, 32)
MAX_LOANED_BYTES = cython.declare(size_t, 8 << 20)


@cython.no_gc
@cython.cclass
class Slab:
    def __init__(self, size: size_t) -> None:
        self.region = Region(size)
        self.used: size_t = 0
        self.live: size_t = 0
        self.cached = False

    def evict(self, spared: size_t) -> cython.void:
        """Drop every block but `spared` bytes of those that were read lately."""
        at: size_t = 0
        end: size_t = self.used
        self.used = self.live = 0
        while at < end:
            block = cast(pointer[Block], self.region.data + at)
            size: size_t = block.size
            at += size
            if block.home == NULL:
                continue
            if block.referenced and self.used + size <= spared:
                moved = cast(pointer[Block], memmove(self.region.data + self.used, block, size))
                moved.referenced = False
                moved.home[0] = moved
                self.used += size
                self.live += 1
            else:
                block.home[0] = NULL
                block.home = NULL


@cython.no_gc
@cython.cclass
class BlockCache:
    def __init__(self, capacity: size_t) -> None:
        self.capacity = capacity
        self.size: size_t = 0
        self.hits: size_t = 0
        self.misses: size_t = 0
        self.slabs: list[Slab] = []  # oldest first
        self.filling: Slab | None = None
        self.on_loan: list[Slab] = []  # for one block each that is not cached
        self.slab_size: size_t = min(capacity // 8, HUGE_PAGE)
        self.era: uint8_t = 1  # goes round from 1 to 255, a step for each quarter of the capacity
        self.missed: size_t = 0  # bytes, in this era

    def note_miss(self, handle: pointer[Handle], in_passing: bint) -> bint:
        """Whether to keep the block. One read `in_passing` is kept if it was ever read before."""
        before: uint8_t = handle.missed_in
        now: uint8_t = self.era
        handle.missed_in = now
        self.missed += footprint(handle)
        if self.missed > self.capacity // 4:
            self.era, self.missed = now % 255 + 1, 0
        if in_passing:
            return before != 0
        has_room: bint = self.size + self.slab_size <= self.capacity
        return has_room or (before != 0 and (now + 255 - before) % 255 <= 1)

    def allocate(self, size: size_t, to_keep: bint) -> pointer[Block]:
        """Room for a block. Nothing finds it until `admit`."""
        slab = self.filling
        if not to_keep or size > self.capacity // 8:
            slab = self.lend_slab(size)
        elif size > self.slab_size // 4:
            slab = self.take_slab(size, size)
        elif slab is None or slab.used + size > slab.region.size:
            # Slabs double in size, so that a small store takes little memory.
            wanted: size_t = min(self.slab_size, max(self.size, FIRST_SLAB, size))
            slab = self.filling = None
            slab = self.filling = self.take_slab(wanted, size)
        block = cast(pointer[Block], slab.region.data + slab.used)
        slab.used += size
        block.home = NULL
        block.slab = cast(p_void, slab)
        block.size = size
        block.referenced = False
        return block

    def lend_slab(self, size: size_t) -> Slab:
        """The same few go round, so they cost no page fault and stay in the processor's cache."""
        slab: Slab
        total: size_t = size
        for slab in self.on_loan:
            if size <= slab.region.size <= 4 * size and Py_REFCNT(slab) == 2:  # the list, and we
                slab.used = 0
                return slab
            total += slab.region.size
        if total > MAX_LOANED_BYTES or len(self.on_loan) == MAX_LOANS:
            self.on_loan = []
        slab = Slab(size + size // 4)
        self.on_loan.append(slab)
        return slab

    def take_slab(self, size: size_t, needed: size_t) -> Slab:
        """A slab of about `size` bytes, of which `needed` are free."""
        slab: Slab
        while self.size + size > self.capacity:
            slab = self.slabs.pop(0)
            unshared = Py_REFCNT(slab) == 1
            if unshared and size <= slab.region.size <= size + size // 4:
                slab.evict(min(slab.region.size - needed, slab.region.size * 3 // 4))
                self.slabs.append(slab)
                return slab
            slab.evict(0)
            slab.cached = False
            self.size -= slab.region.size
            if slab is self.filling:
                self.filling = None
        slab = Slab(size)
        self.slabs.append(slab)
        slab.cached = True
        self.size += size
        return slab

    def admit(self, block: pointer[Block], home: pointer[pointer[Block]]) -> cython.void:
        """Does nothing if its room was only lent, or a finalizer has just cached its twin."""
        if cast(Slab, block.slab).cached and home[0] == NULL:
            cast(Slab, block.slab).live += 1
            block.home = home
            home[0] = block

    def forget(self, block: pointer[Block]) -> cython.void:
        """The block's table is gone. A slab goes with its last block."""
        slab: Slab = cast(Slab, block.slab)
        block.home = NULL
        slab.live -= 1
        if slab.live == 0 and slab is not self.filling:
            self.slabs.remove(slab)
            slab.cached = False
            self.size -= slab.region.size
