cimport cython

from lsm.base.threads cimport Bell

@cython.final
cdef class Lock:
    cdef int rank
    cdef object owner  # borrowed: an integer, only compared and hashed
    cdef size_t generation
    cdef Bell freed
    cdef object take_outer, release_outer
    cpdef Hold hold(self, bint everywhere=*)
    cpdef bint is_mine(self) except -1
    cdef int wait(self, object task) except -1
    cdef bint is_out_of_order(self, object task, Lock but) except -1
    cdef bint waits_for(self, object task) except -1
    cdef int free(self) except -1

@cython.final
cdef class Hold:
    cdef Lock lock
    cdef int release(self) except -1

cdef bint holds_any(object task) except -1
cdef int run_deferred(object task) except -1
