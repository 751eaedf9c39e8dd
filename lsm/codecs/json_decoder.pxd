cdef extern from "Python.h":
    double PyOS_string_to_double(const char*, char**, void*) except? -1.0

cdef enum:
    MAX_DEPTH = 64
    EXACT_DIGITS = 15  # in a double
    SMALL_DIGITS = 18  # in 64 bits

cdef struct Input:
    unsigned char* at
    unsigned char* end

cdef bint skip(Input* source, unsigned char byte) noexcept
cdef bint skip_word(Input* source, const char* word, size_t size) noexcept
cdef size_t skip_digits(Input* source) noexcept
cdef object read_value(Input* source, int depth)
cdef object read_array(Input* source, int depth)
cdef object read_object(Input* source, int depth)
cdef object read_string(Input* source, bint is_name)
cdef object read_escaped(Input* source, unsigned char* start)
cdef object read_number(Input* source)
