cimport cython

from sstable.entry cimport Slice

cdef extern from "<dlfcn.h>":
    void* RTLD_DEFAULT

ctypedef void* (*CreateContext)() noexcept nogil
ctypedef void* (*CreateDigest)(const void*, size_t) noexcept nogil
ctypedef size_t (*FreeDigest)(void*) noexcept nogil
ctypedef size_t (*Decompress)(void*, void*, size_t, const void*, size_t, void*) noexcept nogil

@cython.final
cdef class Unpacker:
    cdef object dictionary
    cdef void* digest
    cdef bytes unpack(self, Slice frame, size_t size)
