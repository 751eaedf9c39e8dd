from sstable.entry cimport Slice

ctypedef void* (*CreateContext)() noexcept nogil
ctypedef size_t (*Decompress)(void*, void*, size_t, const void*, size_t) noexcept nogil

cdef bytes unpack(Slice frame, size_t size)
