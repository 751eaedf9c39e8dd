cimport cython
from libc.stdint cimport uint64_t

from lsm.state.clock cimport Clock
from lsm.state.gaps cimport Gaps
from lsm.state.joins cimport Joined, Joins
from lsm.state.range_deletes cimport RangeDeletes
from lsm.values.reader cimport Cut, ValueReader
from sstable.entry cimport Entry, Slice

@cython.final
cdef class View:
    cdef readonly tuple memtables  # borrowed: replaced only before the view is published
    cdef readonly RangeDeletes ranges  # borrowed: likewise
    cdef readonly ValueReader values  # borrowed: never replaced
    cdef readonly tuple runs
    cdef readonly object manifest, lease
    cdef Clock clock
    cdef readonly Gaps gaps  # borrowed: replaced only before the view is published
    cdef Joins joins  # borrowed: likewise
    cpdef View inherit(self, View earlier)
    cdef View with_memtables(self, object memtables)
    cdef Entry* find(self, Slice key, uint64_t key_hash, uint64_t seq) except? NULL
    cdef object read(self, Slice key, uint64_t seq, double time, Cut* cut)
    cdef object resolve(self, Entry* entry, uint64_t seq, uint64_t floor, double time, Cut* cut)
    cdef bytes take(self, Slice content, bint apart, Cut* cut)
    cdef bytes value_of_joined(self, Joined joined, Cut* cut)
    cdef Joined join(self, Entry* entry, uint64_t seq, uint64_t floor, bint with_value)
    cdef double expiry(self, Slice key, uint64_t seq) except? -1
    cdef bint has_expired(self, double expires, double time) except -1

cdef bytes as_parts(bytes plain)
cdef object too_old(Entry* marker, uint64_t seq)
