cimport cython
from libc.stdint cimport uint64_t

from lsm.state.tip cimport Tip
from lsm.state.joins cimport Joined
from lsm.state.partition cimport Lens
from lsm.state.pins cimport Pin
from lsm.state.range_deletes cimport Stretch, Tombstone
from lsm.state.view cimport View
from sstable.cursor cimport Cursor
from sstable.entry cimport Entry, Slice
from sstable.run cimport Run

cdef enum Shape:
    ITEMS, KEYS, VALUES

@cython.final
cdef class TreeScan:
    cdef Tip tip
    cdef View view  # borrowed: `busy` puts off its release
    cdef Pin pin
    cdef Lens lens
    cdef object owner
    cdef bytes start, stop
    cdef list cursors  # borrowed: likewise
    cdef Shape shape
    cdef Slice limit
    cdef int direction
    cdef size_t prefix_size, live, dead, dead_reported
    cdef bint plain, started, busy, closing, broken, has_ranges
    cdef Stretch stretch
    cdef Tombstone cover
    cdef bint stretch_known, leapt
    cdef size_t streak
    cdef bytes streak_origin
    cdef Joined joined
    cdef Entry* entry_of(self, Py_ssize_t at) noexcept
    cdef int begin(self) except -1
    cdef int open_cursors(self, bytes origin, Run omitted) except -1
    cdef int add_cursor(self, Cursor cursor, bytes origin) except -1
    cdef inline bint is_before(self, Slice key, Slice edge) noexcept
    cdef bint has_value(self, Entry* entry) except -1
    cdef int pass_dead(self, Entry* entry, bint hidden) except -1
    cdef bytes gap_edge(self, Slice key)
    cdef int end_streak(self, Entry* live) except -1
    cdef int reorder(self, Py_ssize_t at) except -1
    cdef inline int leave_key(self) except -1
    cdef int leave_shared_key(self) except -1
    cdef uint64_t floor_at(self, Slice key) except? 0
    cdef int jump(self) except -1
    cdef Entry* next_entry(self) except? NULL
    cdef inline object next_item(self)
    cdef object assemble(self, Entry* entry)
    cdef object decode(self, Slice stored_key, object value)
    cdef int report_dead(self, Slice reached) except -1
    cdef void release(self) noexcept

cdef TreeScan open_scan(
    Tip tip, Pin pin, Lens lens, bytes start, bytes stop, bint reverse, Shape shape, object owner
)
