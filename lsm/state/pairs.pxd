cdef tuple make_pair(bytes key, bytes value)
