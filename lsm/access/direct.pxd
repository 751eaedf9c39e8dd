cimport cython

from lsm.state.tip cimport Tip
from lsm.memtable.ops cimport Write
from lsm.state.partition cimport Lens, Partition
from lsm.state.pins cimport Pin
from lsm.state.scan cimport Shape
from sstable.entry cimport Slice

cdef class Access:
    cdef readonly Tip tip
    cpdef Tip current(self)
    cdef object read(self, Partition partition, Slice key)
    cdef object scan(self, Lens lens, bytes start, bytes stop, bint reverse, Shape shape, object owner)
    cdef Access frozen(self, Partition partition)
    cdef object write(self, Partition partition, Write* write, object sync)

@cython.final
cdef class PresentAccess(Access):
    cdef object renew
    cdef size_t born
    cdef Pin pin_live(self, Tip tip, Partition partition)

@cython.final
cdef class PastAccess(Access):
    cdef readonly Pin pin
    cpdef int check_open(self) except -1
