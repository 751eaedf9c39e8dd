cimport cython
from libc.stdint cimport uint32_t

from wal.frame cimport Frame, Window

cdef extern from *:
    """
    #include <sys/mman.h>
    #ifdef __linux__
    #define prefault(start, size) madvise(start, size, 23 /* MADV_POPULATE_WRITE, since 5.14 */)
    #define remap(start, size, wanted) mremap(start, size, wanted, MREMAP_MAYMOVE)
    #else
    #define prefault(start, size) 0
    #define remap(start, size, wanted) MAP_FAILED
    #endif
    """
    int prefault(void* start, size_t size) noexcept nogil
    void* remap(void* start, size_t size, size_t wanted) noexcept nogil

cdef extern from "Python.h":
    size_t this_thread "PyThread_get_thread_ident"()

@cython.final
cdef class Segment:
    cdef readonly object number
    cdef readonly int fd
    cdef readonly size_t size, reserved
    cdef readonly bint busy, ended
    cdef object files, write_at
    cdef Window window
    cdef unsigned char* mapping
    cdef size_t expected, last_record, synced, mapped_bytes, faulted, users, grower
    cdef size_t span, faulters, direct_from
    cdef uint32_t salt
    cdef bint named, closing
    cdef int leave(self) except -1
    cdef int grow(self, size_t needed) except -1
    cdef bint maps(self, size_t size) noexcept
    cdef void note_appended(self, size_t size, bint is_record, bint is_last) noexcept
    cdef void fault_in(self, size_t stop) noexcept
    cdef bint has_room(self, size_t size) noexcept
    cdef int append(self, Frame* frame, size_t size, bint to_sync) except -1
    cdef int put_frame(self, Frame* frame, size_t size, bint direct) except -1
    cdef int write(self, unsigned char* data, size_t size) except -1
    cdef int witness(self) except -1
    cdef int end(self) except -1
