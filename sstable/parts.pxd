# How an entry that is `apart` holds its value: as a sequence of parts, in the value's order.
#
# A part is a Part, which says where a piece of the value lies in a file of values. Or, with file
# zero, it is a Part and then the bytes themselves, as after an append. So two values are joined by
# joining their parts.

from libc.stdint cimport uint32_t, uint64_t

from sstable.entry cimport MAX_APART_VALUE, Entry, Slice, content_of, holds_value, slice_at

cdef enum:
    PIECE_SIZE = 64 << 10  # the most that is checked, and compressed, as one

cdef packed struct Part:
    uint64_t file
    uint32_t offset
    uint32_t stored    # in the file: less than `size` if it is one zstd frame
    uint32_t size
    uint32_t checksum  # of what is stored


cdef inline Part* first_part(Slice parts) noexcept nogil:
    return <Part*>parts.data

cdef inline Part* end_of(Slice parts) noexcept nogil:
    return <Part*>(parts.data + parts.size)

cdef inline Slice bytes_within(Part* part) noexcept nogil:
    return slice_at(<unsigned char*>(part + 1), 0 if part.file else part.size)

cdef inline Part* next_part(Part* part) noexcept nogil:
    return end_of(bytes_within(part))

cdef inline Part inline_part(size_t size) noexcept nogil:
    cdef Part part
    part.file = part.offset = part.stored = part.checksum = 0
    part.size = size
    return part

cdef inline size_t parts_size(Slice parts) noexcept nogil:
    cdef size_t size = 0
    cdef Part* part = first_part(parts)
    while part < end_of(parts):
        size += part.size
        part = next_part(part)
    return size

cdef inline size_t value_length(Entry* entry) noexcept nogil:
    """Of the value as its writer gave it."""
    if entry.apart:
        return parts_size(content_of(entry))
    return content_of(entry).size if holds_value(entry.kind) else 0

cdef inline bint are_parts(Slice parts) noexcept nogil:
    """Whether the functions above may be used on these bytes."""
    cdef size_t left
    cdef Part* part = first_part(parts)
    while part < end_of(parts):
        left = <unsigned char*>end_of(parts) - <unsigned char*>part
        if left < sizeof(Part) or bytes_within(part).size > left - sizeof(Part):
            return False
        if part.file and not 0 < part.stored <= part.size <= PIECE_SIZE:
            return False
        part = next_part(part)
    return parts_size(parts) <= MAX_APART_VALUE
