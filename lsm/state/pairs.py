"""The tuples that scans return, refilled once the caller has let go of them, as `zip` does.

Making and freeing a tuple costs as much as finding its pair. A ring of them serves a loop that
drops each pair and a caller that collects a page at a time alike.
"""

from __future__ import annotations

import cython
from cython import Py_ssize_t, bint, cast
from cython.cimports.cpython.list import PyList_GET_ITEM
from cython.cimports.cpython.ref import Py_INCREF, Py_XDECREF, _Py_REFCNT
from cython.cimports.cpython.tuple import PyTuple_GET_ITEM, PyTuple_SET_ITEM
from cython.cimports.cpython.version import PY_VERSION_HEX

RING_SIZE = cython.declare(Py_ssize_t, 64)
LARGEST_KEPT = cython.declare(Py_ssize_t, 1024)  # bytes, since the ring outlives every store

_ring = cython.declare(list, [(b"", b"")] * RING_SIZE)
_latest = cython.declare(Py_ssize_t, 0)


def make_pair(key: bytes, value: bytes) -> tuple[bytes, bytes]:
    global _latest
    # Since 3.14 a tuple caches its hash, and cannot be refilled.
    if PY_VERSION_HEX >= 0x030E0000 or len(key) + len(value) > LARGEST_KEPT:
        return key, value
    # A loop holds only its latest pair, so two that stay in the processor's cache will do.
    step_back: bint = _latest & 1 and _Py_REFCNT(PyList_GET_ITEM(_ring, _latest - 1)) == 1
    _latest = _latest - 1 if step_back else (_latest + 1) & (RING_SIZE - 1)
    if _Py_REFCNT(PyList_GET_ITEM(_ring, _latest)) != 1:
        made = _ring[_latest] = key, value
        return made
    pair: tuple[bytes, bytes] = cast(tuple, PyList_GET_ITEM(_ring, _latest))
    old_key, old_value = PyTuple_GET_ITEM(pair, 0), PyTuple_GET_ITEM(pair, 1)
    Py_INCREF(key)
    Py_INCREF(value)
    PyTuple_SET_ITEM(pair, 0, key)
    PyTuple_SET_ITEM(pair, 1, value)
    Py_XDECREF(old_key)
    Py_XDECREF(old_value)
    return pair
