from libc.stdint cimport int64_t, uint64_t

from sstable.entry cimport Slice
from sstable.memory cimport Buffer

cdef extern from "Python.h":
    char* PyOS_double_to_string(double, char, int, int, int*) except NULL
    int Py_DTSF_ADD_DOT_0

cdef enum:
    MAX_DEPTH = 64

cdef bint write_value(Buffer out, object value, int depth) except -1
cdef bint write_array(Buffer out, object values, int depth) except -1
cdef bint write_object(Buffer out, dict members, int depth) except -1
cdef bint write_string(Buffer out, object text) except -1
cdef int write_quoted(Buffer out, Slice utf8) except -1
cdef int write_escape(Buffer out, unsigned char byte) except -1
cdef bint write_int(Buffer out, object number) except -1
cdef int write_digits(Buffer out, uint64_t number, size_t at_least) except -1
cdef bint write_float(Buffer out, double number) except -1
