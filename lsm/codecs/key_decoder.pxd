from libc.stdint cimport uint64_t

from sstable.entry cimport Slice

ctypedef object (*Reader)(Slice*)

cdef Reader reader_behind(object load) except? NULL
cdef object read_whole(Slice rest, Reader read)
cdef unsigned char* take(Slice* rest, size_t size) except NULL
cdef uint64_t number_at(unsigned char* digits, size_t size, unsigned char flip) noexcept
cdef object read_int(Slice* rest)
cdef object read_float(Slice* rest)
cdef object read_date(Slice* rest)
cdef object read_datetime(Slice* rest)
cdef object read_uuid(Slice* rest)
cdef object read_escaped(Slice* rest, bint is_text)
cdef object read_element(Slice* rest, int depth)
cdef bint has_element(Slice* rest) noexcept
cdef tuple read_elements(Slice* rest, int depth)
cdef object read_tuple(Slice* rest)
