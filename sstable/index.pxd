cimport cython
from libc.stdint cimport uint64_t

from sstable.block cimport Block, Handle
from sstable.entry cimport Slice
from sstable.header cimport COMPRESSED, LAST, RAW, TRAINED, Header, make_header
from sstable.keyindex cimport KeyIndex
from sstable.memory cimport Buffer
from sstable.varint cimport Input

# A record's traits. Any other bit is refused, and so is free for a later format.
cdef enum:
    COUNTABLE = 1
    EXPIRES = 2

@cython.final
cdef class BlockIndex:
    cdef Buffer handle_memory, bound_memory
    cdef Handle* handles
    cdef KeyIndex bounds
    cdef Slice preamble
    cdef size_t count, header_size
    cdef bint has_spills
    cdef uint64_t entries
    cdef double live_until
    cdef bint parse(
        self, Slice records, size_t count, uint64_t data_size, uint64_t stamp, size_t version
    ) except -1
    cdef bint is_headed(self, size_t number, unsigned char* stored) noexcept nogil
    cdef size_t locate(self, Slice key, uint64_t seq) noexcept nogil
    cdef bint fits(self, size_t number, Block* block) noexcept nogil

cdef double get_live_until(Input* source) noexcept
cdef int append_record(Buffer out, Handle* handle, Slice bound) except -1


cdef inline Header header_of(Handle* handle, bint trained, bint last) noexcept nogil:
    cdef int flags = RAW
    if handle.stored_size < handle.encoded_size:
        flags = TRAINED if trained else COMPRESSED
    if last:
        flags |= LAST
    return make_header(handle.offset - sizeof(Header), handle.stored_size, flags, handle.checksum)

cdef inline bint spills(BlockIndex index, size_t number) noexcept nogil:
    """In most tables no block does, which spares a cache miss on the handle."""
    return index.has_spills and index.handles[number].spills
