cimport cython

from lsm.base.locks cimport Lock

@cython.final
cdef class SyncQueue:
    cdef object sync
    cdef readonly Lock lock
    cdef list waiting
    cdef size_t rounds_begun, rounds_done
    cdef int join(self) except -1
    cdef bint await_bell(self) except -1
    cdef int lead_round(self) except -1
