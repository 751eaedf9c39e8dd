cimport cython
from libc.stdint cimport uint64_t

from lsm.state.conflicts cimport Commit, Watch
from lsm.base.locks cimport Hold, Lock
from lsm.state.pins cimport Pin
from lsm.state.spans cimport Spans
from lsm.access.direct cimport Access
from lsm.access.write_set cimport Pending, WriteSet
from lsm.values.reader cimport Cut
from sstable.entry cimport Slice
from sstable.memory cimport Buffer
from sstable.run cimport Run

@cython.final
cdef class TransactionAccess(Access):
    cdef Pin pin
    cdef Watch watch
    cdef readonly WriteSet pending
    cdef set reads
    cdef readonly list scanned
    cdef bint sync
    cdef readonly bint lost, serializable
    cdef Lock lock  # borrowed: never replaced, once made
    cdef int await_writes(self) except -1
    cpdef Hold exclusively(self)
    cdef Pending look_up(self, bytes key)
    cdef bytes cut_appended(self, Slice key, Pending own, Cut* cut)
    cdef object try_commit(self, Buffer record, size_t count, bint appends, uint64_t checked)
    cdef int release(self) except -1
    cdef int validate(self, Watch watch, WriteSet pending, uint64_t since) except -1
    cdef bint collides(self, Commit commit, WriteSet pending, Spans ranges, uint64_t since) except -1
    cdef bint collides_with_range(self, bytes start, bytes stop, WriteSet pending, Spans ranges) except -1
    cdef bint collides_with_tables(self, WriteSet pending, Spans ranges, uint64_t since) except -1
    cdef bint collides_with_run(self, Run run, WriteSet pending, Spans ranges, uint64_t since) except -1

cdef bytes stretch_of(object value, Py_ssize_t start, Py_ssize_t stop)
