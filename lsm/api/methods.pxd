from lsm.memtable.ops cimport Write
from lsm.state.partition cimport Lens
from lsm.state.scan cimport Shape
from lsm.access.direct cimport Access
from lsm.values.reader cimport Cut

cdef enum:
    SHORT_KEY = 256

cdef class Handle:
    cdef readonly Access _access
    cdef readonly Lens _lens
    cdef readonly object _owner
    cdef object fetch(self, Access access, object key, Cut* cut)
    cdef Py_ssize_t length_of(self, object key) except -2
    cdef tuple bounds(self, object start, object stop, object prefix)
    cdef double expiry_after(self, object ttl) except? -1
    cdef object open_scan(self, object start, object stop, object prefix, bint reverse, Shape shape)
    cdef object submit(self, int kind, bytes key, bytes value, double time, object sync)
    cdef bint submit_after(
        self, object seq, int kind, bytes key, bytes value, bint apart, double time, object sync
    ) except -1
    cdef bytes read_to_touch(self, bytes key, Cut* cut)

# A class that derives from both has one table of C methods, so neither may add to it.
cdef class ReadMethods(Handle):
    pass

cdef class WriteMethods(Handle):
    pass

cdef Write write_of(bytes prefix, int kind, bytes key, bytes value, double time) noexcept

cdef extern from "Python.h":
    Py_ssize_t clamped_index "PyNumber_AsSsize_t"(object number, void* error) except? -1
