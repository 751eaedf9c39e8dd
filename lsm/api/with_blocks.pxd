from libc.stdint cimport uint64_t

from lsm.api.methods cimport Handle
from lsm.state.pins cimport Pin

cdef class Block(Handle):
    pass

cdef class Lease(Handle):
    cdef readonly object _store, _name
    cdef readonly uint64_t _seq

cdef class Opener(Handle):
    pass

cdef object _session_of(Handle handle)
cdef Lease lease(Handle owner, object store, Pin pin)
