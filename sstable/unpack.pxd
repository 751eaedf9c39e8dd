from sstable.entry cimport Slice

cdef extern from "<dlfcn.h>":
    void* RTLD_DEFAULT

ctypedef void* (*CreateContext)() noexcept nogil
ctypedef size_t (*Decompress)(void*, void*, size_t, const void*, size_t) noexcept nogil

cdef bytes unpack(Slice frame, size_t size)
