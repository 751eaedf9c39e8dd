# What precedes each block in a file, so that blocks can be found and checked with no index.
# A header is valid only at its own offset: a value that holds a table is never taken for one.

from libc.stdint cimport uint16_t, uint32_t, uint64_t

from sstable.entry cimport fold_multiply

cdef packed struct Header:
    uint32_t seal  # the CRC-32C of the block, XOR the header's offset
    uint32_t shape  # the block's size, then three bits: LAST and the form
    uint16_t mark  # of the shape and the offset, so that a search tries few checksums

cdef enum:
    RAW = 0
    COMPRESSED = 1
    TRAINED = 2  # compressed with the table's dictionary
    DICTIONARY = 3  # no entries, but that dictionary, compressed
    LAST = 4  # of its table


cdef inline uint16_t mark_of(uint32_t shape, uint64_t offset) noexcept nogil:
    return fold_multiply(fold_multiply(offset + 1) ^ shape) >> 48

cdef inline Header make_header(
    uint64_t offset, size_t size, uint32_t flags, uint32_t checksum
) noexcept nogil:
    cdef Header header
    header.seal = checksum ^ <uint32_t>offset
    header.shape = size << 3 | flags
    header.mark = mark_of(header.shape, offset)
    return header

cdef inline size_t size_after(Header* header) noexcept nogil:
    return header.shape >> 3

cdef inline int form_of(Header* header) noexcept nogil:
    return header.shape & 3

cdef inline bint is_marked(Header* header, uint64_t offset) noexcept nogil:
    return header.mark == mark_of(header.shape, offset) and size_after(header) > 0

cdef inline bint is_sealed(Header* header, uint64_t offset, uint32_t checksum) noexcept nogil:
    return header.seal == checksum ^ <uint32_t>offset
