from sstable.entry cimport Slice
from sstable.memory cimport Buffer

cdef extern from "Python.h":
    bint PyUnicode_IS_COMPACT_ASCII(object)
    void* PyUnicode_DATA(object)
    Py_ssize_t PyUnicode_GET_LENGTH(object)
    object PyUnicode_New(Py_ssize_t, Py_UCS4)

cdef enum:
    NAME_SLOTS = 512

cdef Buffer borrow_buffer()
cdef bytes finish(Buffer out)
cdef str text_of(Slice utf8)
cdef object name_of(Slice utf8)

cdef inline unsigned char* room(Buffer out, size_t size) except NULL:
    """`Buffer.extend`, without a call where there is space."""
    if out.size + size >= out.capacity:
        return out.extend(size)
    out.size += size
    return out.data + out.size - size

cdef inline int add_byte(Buffer out, unsigned char byte) except -1:
    room(out, 1)[0] = byte
    return 0

cdef inline Slice ascii_of(object text) noexcept:
    """The characters of a string for which PyUnicode_IS_COMPACT_ASCII holds."""
    cdef Slice characters
    characters.data = <unsigned char*>PyUnicode_DATA(text)
    characters.size = PyUnicode_GET_LENGTH(text)
    return characters
