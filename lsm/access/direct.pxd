cimport cython
from libc.stdint cimport uint64_t

from lsm.state.tip cimport Tip
from lsm.memtable.ops cimport Write
from lsm.state.partition cimport Lens, Partition
from lsm.state.pins cimport Pin
from lsm.state.scan cimport Shape
from lsm.values.reader cimport Cut
from sstable.entry cimport Slice

cdef class Access:
    cdef readonly Tip tip
    cpdef Tip current(self)
    cpdef int check_open(self) except -1
    cdef object read(self, Partition partition, Slice key, Cut* cut)
    cpdef object scan(
        self, Lens lens, bytes start, bytes stop, bint reverse, Shape shape, object owner
    )
    cpdef object count_keys(self, Lens lens, bytes start, bytes stop)
    cpdef object expiry(self, Partition partition, bytes key)
    cdef Access detached(self, Partition partition)
    cdef Access frozen(self, Partition partition)
    cdef object write(self, Partition partition, Write* write, object sync)
    cdef bint write_after(
        self, uint64_t seq, Partition partition, Write* write, bint apart, object sync
    ) except -1

@cython.final
cdef class PresentAccess(Access):
    cdef object renew
    cdef size_t born
    cdef Pin pin_live(self, Tip tip, Partition partition)

@cython.final
cdef class PastAccess(Access):
    cdef readonly Pin pin
