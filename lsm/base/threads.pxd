cimport cython

cdef extern from "Python.h":
    """
    static __thread int in_own_thread __attribute__((unused));
    """
    bint in_own_thread
    ctypedef void* PyThread_type_lock
    int PY_LOCK_ACQUIRED
    PyThread_type_lock PyThread_allocate_lock()
    void PyThread_free_lock(PyThread_type_lock)
    int PyThread_acquire_lock_timed(PyThread_type_lock, long long microseconds, int interruptible) nogil
    void PyThread_release_lock(PyThread_type_lock)
    unsigned long PyThread_get_thread_ident()
    unsigned long PyThread_start_new_thread(void (*)(void*) noexcept nogil, void*)

@cython.final
cdef class Bell:
    cdef PyThread_type_lock lock
    cdef bint rung
    cpdef int ring(self) noexcept
    cpdef bint wait(self, double seconds) except -1

cpdef double monotonic() noexcept
cdef bint nap(double seconds) noexcept nogil
cpdef object current_task()
cpdef bint is_green() except -1
cdef void run_native(void* work) noexcept nogil
