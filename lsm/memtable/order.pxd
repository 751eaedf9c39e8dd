cimport cython
from libc.stdint cimport uint32_t, uint64_t

from lsm.memtable.arena cimport Memtable, Version
from sstable.cursor cimport Cursor
from sstable.entry cimport Slice
from sstable.memory cimport Buffer

cdef enum:
    LEAF_SIZE = 127

cdef struct Leaf:
    uint32_t count
    uint32_t refs[LEAF_SIZE]

cdef struct Place:
    Py_ssize_t leaf, slot

@cython.final
cdef class KeyOrder:
    cdef Buffer leaf_memory, directory
    cdef size_t count
    cdef Py_ssize_t leaf_count
    cdef Leaf* leaf(self, Py_ssize_t number) noexcept
    cdef Leaf* add_leaf(self, Py_ssize_t number) except NULL
    cdef int take_in_new_keys(self, Memtable memtable) except -1
    cdef int rebuild(self, Memtable memtable) except -1
    cdef int insert(self, Memtable memtable, uint32_t ref) except -1
    cdef Place lower_bound(self, Memtable memtable, Slice key) noexcept

@cython.final
cdef class MemtableCursor(Cursor):
    cdef Memtable memtable
    cdef KeyOrder order
    cdef Place place
    cdef size_t order_count
    cdef int settle(self, bint arrived) except -1
