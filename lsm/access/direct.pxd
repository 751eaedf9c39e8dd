cimport cython

from lsm.state.tip cimport Core
from lsm.memtable.ops cimport Write
from lsm.state.partition cimport Lens, Partition
from lsm.state.pins cimport Pin
from lsm.state.scan cimport Shape
from sstable.entry cimport Slice

cdef class Session:
    cdef readonly Core core
    cdef object read(self, Partition partition, Slice key)
    cdef object scan(self, Lens lens, bytes start, bytes stop, bint reverse, Shape shape, object owner)
    cdef Session frozen(self, Partition partition)
    cdef object write(self, Partition partition, Write* write, object sync)

@cython.final
cdef class Present(Session):
    pass

@cython.final
cdef class Frozen(Session):
    cdef readonly Pin pin
    cpdef int check_open(self) except -1

cdef Pin twin_of(Pin pin)
