from cpython.object cimport PyObject

from sstable.entry cimport Slice

cdef extern from *:
    """
    #pragma GCC diagnostic push
    #pragma GCC diagnostic ignored "-Wdeprecated-declarations"
    static inline void forget_hash(PyObject* bytes) {
    #if PY_VERSION_HEX < 0x030E0000
        ((PyBytesObject*)bytes)->ob_shash = -1;
    #endif
    }
    #pragma GCC diagnostic pop
    """
    void forget_hash(PyObject* bytes) noexcept

cdef tuple make_pair(Slice key, Slice value)
cdef int refill(tuple[bytes, bytes] pair, Py_ssize_t at, Slice content) except -1
