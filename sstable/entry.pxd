# One version of one key as it lies in memory, and the inline functions on keys.
# Memtables, cached blocks and merges all hold this form: the header, the key, then the value.

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize, PyBytes_GET_SIZE
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

cdef extern from *:
    uint64_t swap_bytes "__builtin_bswap64"(uint64_t) noexcept nogil
    int trailing_zeros "__builtin_ctzll"(uint64_t) noexcept nogil
    void prefetch "__builtin_prefetch"(const void*) noexcept nogil
    ctypedef unsigned long long uint128 "__uint128_t"
    const uint64_t NEVER "((uint64_t)INT64_MAX)"  # a sequence number that no commit reaches

cdef enum:
    PUT = 1
    DELETE = 2
    APPEND = 3    # value: write time, suffix
    EXPIRING = 4  # value: expiry time, bytes
    TOO_OLD = 5   # stands for dropped versions; value: the newest of their sequence numbers
    EXPIRED = 64  # stands for a value that has expired; value: its expiry, and `last_delta_of`
    APART = 128   # added to the kind, where an entry is given to Python as a row

cdef enum:
    STAMP_SIZE = 8
    EXPIRED_SIZE = 16
    MAX_USER_KEY = 65535
    MAX_USER_VALUE = 256 << 20
    MAX_APART_VALUE = 0x7FFFFFFF  # a revert puts back whole what appends have made
    MAX_KEY = MAX_USER_KEY + 16  # room for a keyspace prefix
    MAX_VALUE = MAX_USER_VALUE + STAMP_SIZE

cdef struct Slice:
    unsigned char* data
    size_t size

# In C, for the bit fields. Its size is part of the file format: see `Handle.expanded_size`.
cdef extern from *:
    """
    #include <stdint.h>
    typedef struct __attribute__((packed)) {
        uint64_t seq;
        uint32_t value_size, key_size;
        uint8_t kind, follows : 1, apart : 7;
    } Entry;
    """
    ctypedef struct Entry:
        uint64_t seq
        uint32_t value_size
        uint32_t key_size
        uint8_t kind
        uint8_t follows  # in a table: the entry before this one has the same key
        uint8_t apart    # its content is not the value but the value's parts: see `parts.pxd`


cdef inline Slice slice_at(unsigned char* data, size_t size) noexcept nogil:
    cdef Slice made
    made.data = data
    made.size = size
    return made

cdef inline Slice slice_of(bytes owner) noexcept:
    return slice_at(<unsigned char*>PyBytes_AS_STRING(owner), PyBytes_GET_SIZE(owner))

cdef inline Slice after(Slice whole, size_t skipped) noexcept nogil:
    return slice_at(whole.data + skipped, whole.size - skipped)

cdef inline bytes to_bytes(Slice source):
    return PyBytes_FromStringAndSize(<char*>source.data, source.size)

cdef inline void prefetch_span(void* start, size_t size) noexcept nogil:
    cdef size_t at
    for at in range(0, size, 64):
        prefetch(<unsigned char*>start + at)

cdef inline void prefetch_entry(void* start) noexcept nogil:
    """Its size is not known until it arrives, so ask for the cache lines of a typical one."""
    prefetch_span(start, 192)

cdef inline uint64_t load_word(unsigned char* at) noexcept nogil:
    cdef uint64_t word
    memcpy(&word, at, 8)
    return word

cdef inline double load_time(unsigned char* at) noexcept nogil:
    cdef double time
    memcpy(&time, at, 8)
    return time


cdef inline Slice key_of(Entry* entry) noexcept nogil:
    return slice_at(<unsigned char*>(entry + 1), entry.key_size)

cdef inline Slice value_of(Entry* entry) noexcept nogil:
    return slice_at(<unsigned char*>(entry + 1) + entry.key_size, entry.value_size)

cdef inline size_t size_of(Entry* entry) noexcept nogil:
    return sizeof(Entry) + entry.key_size + entry.value_size

cdef inline bint is_stamped(int kind) noexcept nogil:
    return APPEND <= kind <= TOO_OLD

cdef inline bint holds_value(int kind) noexcept nogil:
    return kind == PUT or kind == APPEND or kind == EXPIRING

cdef inline int row_kind(Entry* entry) noexcept nogil:
    return entry.kind + (APART if entry.apart else 0)

cdef inline double time_of(Entry* entry) noexcept nogil:
    return load_time(value_of(entry).data)

cdef inline Slice content_of(Entry* entry) noexcept nogil:
    """The value as its writer gave it, or its parts. Only for a kind that `holds_value`."""
    return after(value_of(entry), STAMP_SIZE if is_stamped(entry.kind) else 0)

cdef inline uint64_t last_delta_of(Entry* entry) noexcept nogil:
    """The last commit whose append may go with the entry when it expires.

    A placeholder is absent under any clock. So a later append starts a new value, even if the
    clock has been set back to before the expiry.
    """
    if entry.kind != EXPIRED or entry.value_size < EXPIRED_SIZE:
        return NEVER
    return load_word(value_of(entry).data + STAMP_SIZE)

cdef inline bint is_absent(int kind) noexcept nogil:
    return kind == DELETE or kind == EXPIRED

cdef inline bint has_expiry(int kind) noexcept nogil:
    return kind == EXPIRING or kind == EXPIRED

cdef inline uint64_t newest_seq(Entry* entry) noexcept nogil:
    """The newest commit that the entry stands for."""
    return load_word(value_of(entry).data) if entry.kind == TOO_OLD else entry.seq

cdef inline size_t prefix_size(Slice key) noexcept nogil:
    """The length of the keyspace id that starts a stored key."""
    return min(key.size, <size_t>(5 if key.size and key.data[0] == 0xFF else 1))


cdef inline size_t shared_size(Slice a, Slice b) noexcept nogil:
    cdef size_t limit = min(a.size, b.size), at = 0
    cdef uint64_t difference
    while at + 8 <= limit:
        difference = load_word(a.data + at) ^ load_word(b.data + at)
        if difference:
            return at + (trailing_zeros(difference) >> 3)
        at += 8
    while at < limit and a.data[at] == b.data[at]:
        at += 1
    return at

cdef inline int compare(Slice a, Slice b) noexcept nogil:
    """Bytewise order. Most keys are too short to repay a call to memcmp."""
    cdef size_t at = shared_size(a, b)
    if at < a.size and at < b.size:
        return <int>a.data[at] - <int>b.data[at]
    return (a.size > b.size) - (a.size < b.size)

cdef inline bint equal(Slice a, Slice b) noexcept nogil:
    return a.size == b.size and shared_size(a, b) == a.size

cdef inline uint64_t word_from(Slice key, size_t start) noexcept nogil:
    """Eight bytes from `start` on, padded with zeros."""
    cdef uint64_t word = 0
    cdef size_t at
    if start + 8 <= key.size:
        return load_word(key.data + start)
    if start < key.size and key.size >= 8:
        return load_word(key.data + key.size - 8) >> (8 * (start + 8 - key.size))
    for at in range(start, key.size):
        word |= <uint64_t>key.data[at] << (8 * (at - start))
    return word

cdef inline uint64_t head_of(Slice key, size_t start) noexcept nogil:
    """Eight bytes from `start` on, as an integer that sorts as they do."""
    return swap_bytes(word_from(key, start))

cdef inline uint64_t fold_multiply(uint64_t word) noexcept nogil:
    cdef uint128 product = <uint128>word * 0x9E3779B97F4A7C15ULL
    return <uint64_t>product ^ <uint64_t>(product >> 64)

cdef inline uint64_t hash_key(Slice key) noexcept nogil:
    """Part of the file format: filters store its bits."""
    cdef uint64_t state = 0x243F6A8885A308D3ULL + (<uint64_t>key.size << 40)
    cdef size_t at = 0
    while at < key.size:
        state = fold_multiply(state ^ word_from(key, at))
        at += 8
    return fold_multiply(state)
