from lsm.memtable.ops cimport Op

cdef Py_ssize_t count_ops(Op* op, unsigned char* end) noexcept
