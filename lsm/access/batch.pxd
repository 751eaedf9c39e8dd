cimport cython

from lsm.state.partition cimport Partition
from lsm.access.direct cimport Access
from sstable.memory cimport Buffer

@cython.final
cdef class BatchAccess(Access):
    cdef Buffer record
    cdef size_t count, size
    cdef bint sync, needs_folding
    cdef readonly bint finished
    cdef set partitions
    cdef Partition last_partition

cdef int refuse_sync(object sync) except -1
