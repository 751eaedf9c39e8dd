cimport cython
from libc.stdint cimport uint64_t

from lsm.codecs.key_decoder cimport Reader
from sstable.entry cimport Slice

@cython.final
cdef class Partition:
    cdef readonly object name, number, keys, values
    cdef readonly bytes prefix, end
    cdef public uint64_t dropped
    cpdef int check_live(self) except -1

@cython.final
cdef class Lens:
    cdef readonly Partition partition
    cdef readonly object key_codec, value_codec
    cdef object encode_key, decode_key, encode_value, decode_value
    cdef Reader read_key
    cpdef bytes key_in(self, object key)
    cpdef bytes value_in(self, object value)
    cpdef object key_out(self, bytes key)
    cdef object key_from(self, Slice key)
    cpdef object value_out(self, bytes value)
    cpdef bytes stored(self, object key, bytes default)
    cpdef tuple prefix_bounds(self, object prefix)

cdef bytes as_bytes(object data, str role, Py_ssize_t limit)
cpdef bytes prefix_end(bytes prefix)
