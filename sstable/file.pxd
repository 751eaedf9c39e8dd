cimport cython
from libc.stdint cimport uint32_t, uint64_t

cdef extern from *:
    """
    #include <fcntl.h>
    #include <stdint.h>
    #include <sys/uio.h>
    static inline ssize_t pread_if_cached(int fd, void *out, size_t size, off_t offset) {
    #ifdef RWF_NOWAIT
        struct iovec into = {out, size};
        return preadv2(fd, &into, 1, offset, RWF_NOWAIT);
    #else
        return -1;
    #endif
    }
    #ifdef __linux__
    #include <sys/vfs.h>
    static inline uint32_t magic_of(int fd) {
        struct statfs found;
        return fstatfs(fd, &found) ? 0 : found.f_type;
    }
    #else
    #define magic_of(fd) 0
    #endif
    #ifdef SYNC_FILE_RANGE_WRITE
    #define write_behind(fd, offset, size) sync_file_range(fd, offset, size, SYNC_FILE_RANGE_WRITE)
    #else
    #define write_behind(fd, offset, size) 0
    #endif
    """
    int write_behind(int fd, uint64_t offset, uint64_t size) noexcept nogil
    uint32_t magic_of(int fd) noexcept nogil
    ssize_t pread_if_cached(int fd, void* out, size_t size, long long offset) nogil

@cython.final
cdef class Descriptor:
    cdef int number

@cython.final
cdef class TableFile:
    cdef readonly object path
    cdef object files
    cdef Descriptor descriptor
    cdef object __weakref__
    cdef Descriptor reopen(self)
    cpdef bytes read(self, uint64_t offset, size_t size)
    cpdef object damaged(self, uint64_t offset, str reason)
