cimport cython
from libc.stdint cimport uint64_t

from lsm.state.conflicts cimport Commit, Watch
from lsm.base.locks cimport Hold, Lock
from lsm.state.pins cimport Pin
from lsm.access.direct cimport Access
from lsm.access.write_set cimport Pending, WriteSet
from sstable.memory cimport Buffer
from sstable.run cimport Run

@cython.final
cdef class TransactionAccess(Access):
    cdef Pin pin
    cdef Watch watch
    cdef readonly WriteSet pending
    cdef set reads
    cdef list scanned
    cdef bint sync, serializable
    cdef readonly bint lost
    cdef Lock lock  # borrowed: never replaced, once made
    cpdef int check_open(self) except -1
    cdef int take_turn(self) except -1
    cdef Hold exclusively(self)
    cdef object try_commit(self, Buffer record, size_t count, bint appends, uint64_t checked)
    cdef int release(self) except -1
    cdef int validate(self, Watch watch, WriteSet pending, uint64_t since) except -1
    cdef bint collides(self, Commit commit, WriteSet pending, object ranges, uint64_t since) except -1
    cdef bint collides_with_range(self, bytes start, bytes stop, WriteSet pending, object ranges) except -1
    cdef bint collides_with_tables(self, WriteSet pending, object ranges, uint64_t since) except -1
    cdef bint collides_with_run(self, Run run, WriteSet pending, object ranges, uint64_t since) except -1

cdef object value_after(Pending own, bytes base, double now)
