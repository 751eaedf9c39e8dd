from libc.stdint cimport uint64_t

from lsm.memtable.ops cimport Op

cdef Py_ssize_t count_ops(Op* op, unsigned char* end) noexcept
cdef Py_ssize_t check_record(unsigned char* record, size_t size, uint64_t last_seq) except -1
cdef tuple epoch_in(unsigned char* record, uint64_t last_seq)
