cimport cython

from sstable.entry cimport Slice

@cython.final
cdef class Spans:
    cdef list edges  # borrowed: never replaced
    cpdef int add(self, bytes start, bytes stop) except -1
    cdef int remove_key(self, Slice key) except -1
    cdef bytes far_edge(self, Slice key, bint reverse)
    cdef Spans copy(self)
