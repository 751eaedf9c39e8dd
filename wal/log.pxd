cimport cython

from wal.segment cimport Segment

@cython.final
cdef class Log:
    cdef set adopted
    cdef object files, log_id
    cdef readonly object next_number
    cdef readonly list segments
    cdef readonly size_t syncs
    cdef public object witness
    cdef int sync_segment(self, Segment segment, bint witnessed) except -1
