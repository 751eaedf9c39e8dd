cimport cython
from cpython.object cimport PyObject
from libc.stdint cimport uint64_t

from lsm.disk.posts cimport Posts

cdef extern from "Python.h":
    ctypedef struct PyFrameObject
    ctypedef struct PyCodeObject:
        PyObject* co_filename
    PyFrameObject* PyEval_GetFrame()
    PyFrameObject* PyFrame_GetBack(PyFrameObject*)
    PyCodeObject* PyFrame_GetCode(PyFrameObject*)
    int PyFrame_GetLasti(PyFrameObject*)
    int PyCode_Addr2Line(PyCodeObject*, int)

cdef enum:
    KNOWN_LINES = 64

cdef class Pins

@cython.final
cdef class Pin:
    cdef public uint64_t seq
    cdef public double time
    cdef public double created
    cdef public object name, place, pid, view
    cdef public bint warned
    cdef public bint is_feed, is_view, is_firm
    cdef double current_until
    cdef uint64_t highest
    cdef object file
    cdef int line
    cdef size_t post
    cdef Pins pins
    cdef void* previous
    cdef void* next
    cpdef object affirm(self)
    cdef int note_caller(self) except -1

@cython.final
cdef class Pins:
    cdef void* last
    cdef readonly uint64_t watermark
    cdef readonly double watermark_time
    cdef public uint64_t history_limit, agreed
    cdef bint interval, keeps_history, oldest_is_stale, any_current
    cdef readonly bint keeps_all, is_shared, hold_views
    cdef readonly Posts posts  # borrowed: set once
    cdef uint64_t oldest
    cdef size_t feeds
    cdef void add(self, Pin pin) noexcept
    cdef void remove(self, Pin pin) noexcept
    cdef int make_room(self) except -1
    cdef void post(self, Pin pin, Pin twin) noexcept
    cdef void withdraw(self, Pin pin) noexcept
    cpdef uint64_t limit(self, uint64_t last_seq) noexcept
    cpdef uint64_t advance(self, uint64_t last_seq) noexcept
    cdef uint64_t pinned_through(self) noexcept
    cdef void note_commit(self, double time) noexcept
    cdef Pin find(self, uint64_t seq)
    cdef Pin find_current_since(self, double time)

cdef Pin new_pin()
cdef int line_of(PyCodeObject* code, int instruction) except? -1
