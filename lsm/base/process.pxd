cimport cython

cdef extern from "Python.h":
    int PyGC_Disable()
    int PyGC_Enable()
    int Py_AtExit(void (*)() noexcept nogil)
    void* PyInterpreterState_Get()
    void* PyInterpreterState_Main()

cdef extern from "<pthread.h>":
    int pthread_atfork(
        void (*)() noexcept nogil, void (*)() noexcept nogil, void (*)() noexcept nogil
    )

# Descriptors, in a form that C can go through where no Python may run.
cdef struct Listed:
    int fd  # -1 in a free place
    Listed* next

@cython.final
cdef class Descriptor:
    cdef int number
    cdef Listed* listed
    cdef object __weakref__
    cdef void shut(self) noexcept

@cython.final
cdef class Closer:
    cdef public object target
    cdef object __weakref__

@cython.final
cdef class Bracket:
    cdef object enter, leave
    cdef bint entered
    cdef int end(self) except -1

@cython.final
cdef class Uninterrupted:
    cdef bint was_enabled

cdef size_t* generation() noexcept
cdef Listed* enlist(Listed** first, int fd) except NULL
cdef void before_fork() noexcept nogil
cdef void in_child() noexcept nogil
cdef void at_the_very_end() noexcept nogil
