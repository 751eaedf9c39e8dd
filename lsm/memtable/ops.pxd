# A commit as the log holds it: its sequence number (8 bytes), then its operations, range deletes
# first. Each is an Op, the key with its keyspace prefix, then the value as a table would hold it.
# Where a key occurs twice, the later operation wins. A range delete's value is its stop key.
#
# A record with sequence number zero notes an epoch: a time (8 bytes) and the last commit then (8).

from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memcpy

from sstable.entry cimport STAMP_SIZE, Slice, after, is_stamped, slice_at
from wal.frame cimport Frame

cdef enum:
    DELETE_RANGE = 6
    DROP_KEYSPACE = 7

cdef enum:
    SEQ_SIZE = 8
    RECORD_HEAD = 24  # room for the log's frame, and the sequence number
    MAX_COMMIT = 1 << 30  # of keys and values
    MAX_RECORD = 3 << 29

cdef extern from *:
    """
    #include <stdint.h>
    typedef struct __attribute__((packed)) {
        uint8_t kind : 7, apart : 1;
        uint32_t key_size, value_size;
    } Op;
    """
    ctypedef struct Op:
        uint8_t kind
        uint8_t apart  # only for a touch: it logs the parts of a value that is already in files
        uint32_t key_size
        uint32_t value_size

# An operation whose parts are still where the caller has them.
cdef struct Write:
    int kind
    Slice prefix, key, value
    double time


cdef inline Slice op_key(Op* op) noexcept nogil:
    return slice_at(<unsigned char*>(op + 1), op.key_size)

cdef inline Slice op_value(Op* op) noexcept nogil:
    return slice_at(<unsigned char*>(op + 1) + op.key_size, op.value_size)

cdef inline Slice op_content(Op* op) noexcept nogil:
    return after(op_value(op), STAMP_SIZE if is_stamped(op.kind) else 0)

cdef inline Op* next_op(Op* op) noexcept nogil:
    return <Op*>(<unsigned char*>(op + 1) + op.key_size + op.value_size)

cdef inline size_t encoded_size(Write* write) noexcept nogil:
    cdef size_t stamp = STAMP_SIZE if is_stamped(write.kind) else 0
    return sizeof(Op) + write.prefix.size + write.key.size + stamp + write.value.size

cdef inline void encode_op(Write* write, unsigned char* out) noexcept nogil:
    cdef Op* op = <Op*>out
    op.kind = write.kind
    op.apart = False
    op.key_size = write.prefix.size + write.key.size
    op.value_size = write.value.size
    out = join_key(write.prefix, write.key, out + sizeof(Op))
    if is_stamped(write.kind):
        memcpy(out, &write.time, STAMP_SIZE)
        out += STAMP_SIZE
        op.value_size += STAMP_SIZE
    memcpy(out, write.value.data, write.value.size)

cdef inline unsigned char* join_key(Slice prefix, Slice key, unsigned char* out) noexcept nogil:
    if prefix.size == 1:
        out[0] = prefix.data[0]
    else:
        memcpy(out, prefix.data, prefix.size)
    memcpy(out + prefix.size, key.data, key.size)
    return out + prefix.size + key.size
