from libc.stdint cimport uint64_t

from sstable.entry cimport Slice
from sstable.memory cimport Buffer

cdef int write_number(Buffer out, uint64_t number, size_t size) except -1
cdef int write_bytes(Buffer out, bytes data) except -1
cdef int write_escaped(Buffer out, unsigned char tag, Slice text) except -1
cdef int write_int(Buffer out, object number) except -1
cdef int write_long_int(Buffer out, object number) except -1
cdef int write_float(Buffer out, double number) except -1
cdef int write_date(Buffer out, object day) except -1
cdef int write_datetime(Buffer out, object moment) except -1
cdef int write_elements(Buffer out, tuple elements, int depth) except -1
cdef bint write_plain_element(Buffer out, object element, int depth) except -1
