cimport cython

@cython.final
cdef class Clock:
    cdef object source
    cdef readonly double latest
    cpdef double now(self) except? -1
