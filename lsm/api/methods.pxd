from lsm.state.partition cimport Lens
from lsm.state.scan cimport Shape
from lsm.access.direct cimport Session

cdef enum:
    SHORT_KEY = 256

cdef class Handle:
    cdef readonly Session _session
    cdef readonly Lens _lens
    cdef readonly object _owner
    cdef object fetch(self, Session session, object key)
    cdef object open_scan(self, object start, object stop, object prefix, bint reverse, Shape shape)
    cdef object submit(self, int kind, bytes key, bytes value, double time, object sync)

cdef class Reader(Handle):
    pass

cdef class Writer(Handle):
    pass
