cimport cython
from libc.stdint cimport uint32_t, uint64_t

from wal.frame cimport Frame
from wal.segment cimport Segment

cdef extern from *:
    const size_t OPEN_END "0xFFFFFFFFul"

@cython.final
cdef class SegmentReader:
    cdef readonly object number, file
    cdef readonly Segment segment
    cdef readonly size_t offset, start
    cdef readonly bint ended
    cdef object read_into
    cdef bytes content
    cdef uint64_t base
    cdef int fd
    cdef uint32_t salt
    cdef unsigned char* buffer
    cdef size_t buffer_start, buffer_size, buffer_capacity, read_ahead
    cdef Frame* frame
    cdef size_t record_size
    cpdef uint64_t position(self) noexcept
    cpdef uint64_t end(self) except? 0
    cdef bint has_header(self) except -1
    cdef void look_afresh(self) noexcept
    cdef bint peek(self, size_t limit) except -1
    cdef void step(self) noexcept
    cdef size_t next_frame(self, size_t after) except? 0
    cdef size_t read(self, unsigned char* into, size_t size, size_t offset) except? 0
    cdef unsigned char* bytes_at(self, size_t size, size_t limit) except? NULL
