cimport cython
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from sstable.entry cimport Entry, Slice, key_of
from sstable.memory cimport Buffer

cdef struct Delta:
    size_t offset
    uint64_t until   # zero if no one reads the state that it made
    size_t origin    # the delta that began its value; the count of deltas stands for the base
    double expires

@cython.final
cdef class Deltas:
    cdef Buffer records, entries, result
    cdef size_t count, suffix_bytes, parts_bytes, open_part
    cdef Delta* at(self, size_t number) noexcept nogil
    cdef Entry* entry(self, size_t number) noexcept nogil
    cdef int push(self, Entry* entry, uint64_t until) except -1 nogil
    cdef void clear(self) noexcept nogil
    cdef bint fit_with(self, Entry* base) noexcept nogil
    cdef size_t next_read(self, size_t number) noexcept nogil
    cdef void trace(self, Entry* base) noexcept nogil
    cdef Entry* whole_value(self, size_t number, Entry* base) except NULL nogil
    cdef Entry* joined(self, size_t first, size_t stop) except NULL nogil
    cdef Entry* concatenate(
        self, size_t first, size_t stop, int kind, double time, Entry* base
    ) except NULL nogil
    cdef int add_content(self, Entry* entry, bint as_parts) except -1 nogil
    cdef int add_inline(self, Slice data) except -1 nogil


cdef inline Entry* make_entry(
    Buffer scratch, Slice key, uint64_t seq, int kind, size_t value_size
) except NULL nogil:
    """An entry that takes over `scratch`, its value still to be filled."""
    scratch.size = 0
    cdef Entry* entry = <Entry*>scratch.extend(sizeof(Entry) + key.size + value_size)
    entry.seq = seq
    entry.kind = kind
    entry.follows = entry.apart = False
    entry.key_size = key.size
    entry.value_size = value_size
    memcpy(key_of(entry).data, key.data, key.size)
    return entry
