cimport cython
from libc.stdint cimport uint64_t

from lsm.memtable.arena cimport Memtable, Version
from sstable.memory cimport Region
from sstable.stream cimport Stream

cdef struct Item:
    uint64_t head
    Version* first

@cython.final
cdef class SortedStream(Stream):
    cdef Memtable memtable
    cdef Region items
    cdef Version* version
    cdef size_t position

@cython.final
cdef class CommitStream(Stream):
    cdef Memtable memtable
    cdef size_t offset
    cdef uint64_t since, through

cdef Region sorted_items(Memtable memtable, bint frozen)
cdef void sort_keys(Memtable memtable, Item* items, Item* spare) noexcept nogil
cdef void sort_items(Item* items, Item* spare, size_t count, int depth) noexcept nogil
cdef void sort_by_head(Item* items, Item* spare, size_t count) noexcept nogil
cdef int compare_items(const void* a, const void* b) noexcept nogil
