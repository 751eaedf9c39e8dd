cimport cython

from wal.segment cimport Segment

@cython.final
cdef class Log:
    cdef set adopted
    cdef object files, log_id, io_lock, leader
    cdef list queue
    cdef readonly object next_number
    cdef readonly list segments
    cdef size_t rounds_begun, rounds_done
    cdef readonly size_t syncs
    cdef int wait_turn(self, object thread) except -1
    cdef int lead_round(self, object thread) except -1
    cdef int sync_segments(self) except -1
