cimport cython

from lsm.access.direct cimport Access
from lsm.state.partition cimport Lens
from lsm.state.scan cimport Shape

@cython.final
cdef class PairCursor:
    cdef Access state
    cdef Lens lens, plain
    cdef object owner, scan
    cdef bytes key, low, high
    cdef Shape shape
    cdef int heading, past_end
    cdef bint busy
    cdef object move(self, int heading, bytes origin)
    cdef object next_pair(self, Access state, int heading, bytes origin)

cdef PairCursor open_cursor(Access state, Lens lens, object owner)
