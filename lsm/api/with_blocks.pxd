from libc.stdint cimport uint64_t

from lsm.api.methods cimport Handle
from lsm.state.pins cimport Pin

cdef class CommitBlock(Handle):
    pass

cdef class SnapshotBlock(Handle):
    cdef readonly object _store, _name
    cdef readonly uint64_t _seq

cdef class BlockOpener(Handle):
    pass

cdef object _access_of(Handle handle)
cdef SnapshotBlock snapshot_of(Handle owner, object store, Pin pin, object name)
cdef CommitBlock begin(Handle owner, object isolation, object sync)
cdef object run_once(Handle owner, object fn, object isolation, object sync)
