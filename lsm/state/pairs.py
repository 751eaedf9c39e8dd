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
from cython.cimports.libc.string import memcpy
from cython.cimports.lsm.state.pairs import forget_hash
from cython.cimports.sstable.entry import Slice, slice_of, to_bytes

RING_SIZE = cython.declare(Py_ssize_t, 64)
LARGEST_KEPT = cython.declare(Py_ssize_t, 1024)  # bytes, since the ring outlives every store

_ring = cython.declare(list, [(b"", b"")] * RING_SIZE)
_latest = cython.declare(Py_ssize_t, 0)


def make_pair(key: Slice, value: Slice) -> tuple[bytes, bytes]:
    global _latest
    # Since 3.14 a tuple caches its hash, and cannot be refilled.
    if PY_VERSION_HEX >= 0x030E0000 or key.size + value.size > LARGEST_KEPT:
        return to_bytes(key), to_bytes(value)
    # A loop holds only its latest pair, so two that stay in the processor's cache will do.
    step_back: bint = _latest & 1 and _Py_REFCNT(PyList_GET_ITEM(_ring, _latest - 1)) == 1
    _latest = _latest - 1 if step_back else (_latest + 1) & (RING_SIZE - 1)
    if _Py_REFCNT(PyList_GET_ITEM(_ring, _latest)) != 1:
        made = _ring[_latest] = to_bytes(key), to_bytes(value)
        return made
    pair: tuple[bytes, bytes] = cast(tuple, PyList_GET_ITEM(_ring, _latest))
    refill(pair, 0, key)
    refill(pair, 1, value)
    return pair


def refill(pair: tuple[bytes, bytes], at: Py_ssize_t, content: Slice) -> cython.int:
    """Bytes that only the pair refers to are refilled too, if they have the right size."""
    old = PyTuple_GET_ITEM(pair, at)
    if _Py_REFCNT(old) == 1 and slice_of(cast(bytes, old)).size == content.size:
        memcpy(slice_of(cast(bytes, old)).data, content.data, content.size)
        forget_hash(old)
    else:
        new = to_bytes(content)
        Py_INCREF(new)
        PyTuple_SET_ITEM(pair, at, new)
        Py_XDECREF(old)
    return 0
