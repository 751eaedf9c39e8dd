cimport cython

from sstable.entry cimport Slice
from sstable.file cimport TableFile
from sstable.memory cimport Buffer
from sstable.parts cimport Part
from sstable.unpack cimport Unpacker

# The stretch of a value that a read asks for, with the bounds of a Python slice.
cdef struct Cut:
    Py_ssize_t start, stop
    size_t size      # set by the read: of the whole value
    bint as_parts    # if it can, the read gives the value's parts instead. If not, it clears this

@cython.final
cdef class ValueReader:
    cdef dict files
    cdef Buffer listed
    cdef object unknown
    cdef Unpacker unpacker  # borrowed: never replaced
    cdef bint lists(self, Slice parts) noexcept
    cdef TableFile file_of(self, Part* piece)
    cdef bytes fetch(self, Part* first, Part* end)
    cdef bytes expand(self, Part* piece)
    cpdef bytes read(self, bytes parts, size_t start=*, size_t stop=*)

cdef Part* end_of_run(Part* piece, Part* end, size_t wanted) noexcept


cdef inline void fit(Cut* cut, size_t size) noexcept:
    """Turn the bounds into offsets within a value of `size` bytes."""
    cdef Py_ssize_t length = size
    cut.size = size
    cut.start = max(cut.start + length, 0) if cut.start < 0 else min(cut.start, length)
    cut.stop = max(cut.stop + length, 0) if cut.stop < 0 else min(cut.stop, length)
    cut.stop = max(cut.start, cut.stop)
