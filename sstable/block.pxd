from libc.math cimport INFINITY
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from sstable.entry cimport EXPIRING, MAX_KEY, MAX_VALUE, PUT, Entry, Slice
from sstable.entry cimport equal, key_of, prefetch_entry, time_of

cdef enum:
    BLOCK_SIZE = 4096           # a block is closed at this many encoded bytes,
    MAX_BLOCK_ENTRIES = 512     # or entries,
    MAX_EXPANDED = 32 << 10     # or bytes in memory, so that every entry starts below 64 KiB
    MAX_ENTRY_OVERHEAD = 32
    MAX_ENCODED = MAX_VALUE + MAX_KEY + 2 * MAX_EXPANDED

# What the index knows of a block.
cdef struct Handle:
    uint64_t offset         # after its header
    uint64_t last_seq
    uint64_t max_seq
    double live_until       # before this time each entry is a key of its own, with a value
    uint32_t stored_size    # in the file: less than encoded_size if it is compressed
    uint32_t encoded_size
    uint32_t expanded_size  # of its entries in memory
    uint32_t checksum
    uint32_t entries_before  # in the table, modulo 2 ** 32
    uint16_t count
    uint8_t spills          # its last key has more versions in the next block
    uint8_t missed_in       # the cache's `era` when it was last read from the file, or zero

# A block in memory: this header, a hash table of its keys, the entries' offsets, the entries.
cdef struct Block:
    Block** home  # the table's pointer to it while it is cached
    void* slab
    uint32_t size
    uint16_t count
    uint16_t slot_mask
    uint8_t referenced
    uint8_t hashed  # the hash table is filled

cdef unsigned char* encode_entry(
    unsigned char* out, Entry* entry, Entry* previous, size_t shared
) noexcept nogil
cdef bint expand_block(Slice encoded, Handle* handle, uint64_t stamp, Block* block) noexcept nogil
cdef void tag_placeholders(Block* block, double time, uint64_t seq) noexcept nogil
cdef bint measure_block(Slice encoded, Handle* handle) noexcept nogil
cdef void hash_block(Block* block) noexcept nogil
cdef size_t search_block(Block* block, Slice key, uint64_t seq) noexcept nogil


cdef inline double live_until(Entry* entry, bint follows) noexcept nogil:
    """Until when the entry counts as one key, with no need to look at any other."""
    if follows or (entry.kind != PUT and entry.kind != EXPIRING):
        return -INFINITY
    return INFINITY if entry.kind == PUT else time_of(entry)

cdef inline bint is_possible(uint64_t encoded, uint64_t expanded, uint64_t count) noexcept nogil:
    """Whether a block can have these sizes, and so many entries."""
    return (
        encoded <= MAX_ENCODED
        and expanded <= encoded + MAX_KEY + 2 * MAX_EXPANDED
        and 0 < count <= MAX_BLOCK_ENTRIES
    )

cdef inline size_t slot_count(size_t entries) noexcept nogil:
    cdef size_t slots = 2
    while slots <= entries + entries // 4:
        slots *= 2
    return slots

cdef inline size_t footprint(Handle* handle) noexcept nogil:
    cdef size_t tables = 4 * slot_count(handle.count) + 2 * handle.count
    return (sizeof(Block) + tables + handle.expanded_size + 63) & ~<size_t>63

cdef inline uint32_t* slots_of(Block* block) noexcept nogil:
    return <uint32_t*>(block + 1)

cdef inline uint16_t* offsets_of(Block* block) noexcept nogil:
    return <uint16_t*>(slots_of(block) + block.slot_mask + 1)

cdef inline Entry* entry_at(Block* block, size_t position) noexcept nogil:
    return <Entry*>(<unsigned char*>block + offsets_of(block)[position])

cdef inline Entry* probe_block(Block* block, Slice key, uint64_t key_hash) noexcept nogil:
    """The first version of `key` in the block. A slot is 16 bits of hash and an offset."""
    cdef uint32_t* slots = slots_of(block)
    cdef size_t at = key_hash & block.slot_mask
    cdef Entry* entry
    while slots[at]:
        if slots[at] >> 16 == key_hash >> 48:
            entry = <Entry*>(<unsigned char*>block + (slots[at] & 0xFFFF))
            prefetch_entry(entry)
            if equal(key_of(entry), key):
                return entry
        at = (at + 1) & block.slot_mask
    return NULL
