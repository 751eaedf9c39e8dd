cimport cython

from wal.segment cimport Segment

@cython.final
cdef class Log:
    cdef set adopted
    cdef object files
    cdef readonly list segments
    cdef readonly size_t syncs
    cdef int sync_segment(self, Segment segment, object witness) except -1
