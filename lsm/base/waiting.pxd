cimport cython

cdef extern from *:
    """
    static __thread void* lsm_attempt __attribute__((unused));
    static __thread double lsm_busy_since __attribute__((unused));
    """
    void* current_attempt "lsm_attempt"
    double busy_since "lsm_busy_since"

cdef extern from "Python.h":
    void* PyEval_GetFrame()

@cython.final
@cython.no_gc
cdef class Attempt:
    cdef readonly object result, unsynced, full
    cdef readonly bint is_done, is_turn_over
    cdef void* frame
    cdef bint has_committed
    cdef double turn_began

cdef Attempt applying_attempt()
cpdef int before_wait() except -1
cpdef int before_wait_for_room(object tip) except -1
cdef void note_commit() noexcept
cdef bint puts_off_sync(object tip) except -1
cdef void* set_aside(void* attempt) noexcept
cpdef object current_writer()
