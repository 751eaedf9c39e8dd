cimport cython
from libc.stdint cimport uint32_t, uint64_t

from lsm.disk.board cimport Board

cdef enum:
    POSTS = 7  # in a seat, after a head of the same size
    FILE_NAME = 204

cdef struct Post:
    uint64_t seq_after  # zero in a free place
    double time, created
    uint32_t line
    uint32_t is_firm    # it has passed its own check
    unsigned char is_feed, is_named
    unsigned char width, size, is_cut  # of the file's name
    unsigned char unused[3]
    uint64_t next_free  # this and `users` are the owner's own
    uint32_t users
    unsigned char file[FILE_NAME]

@cython.final
cdef class Posts:
    cdef Board board
    cdef object seats
    cdef unsigned char* mapping
    cdef size_t span, first_seat, first_free, taken, tidy_below
    cdef list offsets
    cdef bint is_ready(self) noexcept
    cdef void free_places(self, size_t offset) noexcept
    cdef int make_room(self) except -1
    cdef Post* at(self, size_t place) noexcept
    cdef size_t post(self, Post* pin, str file) noexcept
    cdef void share(self, size_t place) noexcept
    cdef void affirm(self, size_t place) noexcept
    cdef void withdraw(self, size_t place) noexcept
