"""A buffer is stored as its bytes, unless those are addresses."""

import array
import ctypes

import numpy as np
import pytest


def record(*fields, base=ctypes.Structure, **attributes):
    return type("Record", (base,), {**attributes, "_fields_": list(fields)})


NUMBER, TEXT = ("number", ctypes.c_int), ("text", ctypes.c_char_p)

POINTERS = {
    "objects": np.array(["a", "b"], dtype=object),
    "a view of objects": memoryview(np.array(["a", "b"], dtype=object))[::2],
    "an object field": np.zeros(2, dtype=[("a", "i4"), ("b", "O")]),
    "a nested object field": np.zeros(2, dtype=[("a", [("b", "O", (2,))])]),
    "strings of any length": np.array(["a" * 40], dtype=np.dtypes.StringDType()),
    "py_object": (ctypes.py_object * 2)("a", "b"),
    "char pointer": ctypes.c_char_p(b"a"),
    "wide char pointer": ctypes.c_wchar_p("a"),
    "void pointer": ctypes.c_void_p(1),
    "typed pointer": ctypes.pointer(ctypes.c_int(1)),
    "function pointer": ctypes.CFUNCTYPE(None)(),
    "structure": record(("text", ctypes.c_wchar_p), ("d", ctypes.c_double))(),
    "packed structure": record(NUMBER, TEXT, _pack_=1, _layout_="ms")(),
    "derived structure": record(NUMBER, base=record(TEXT))(),
    "unions": (record(NUMBER, ("to", ctypes.POINTER(ctypes.c_int)), base=ctypes.Union) * 2)(),
}
PLAIN = {
    "integers": array.array("q", [1, 2]),
    "complex numbers": np.array([1j, 2]),
    "fields named as pointers are": np.ones(2, dtype=[("O", "u1"), ("P&z", "c8"), ("Z", "f8")]),
    "strings of one length": np.array(["ab", "c"]),
    "characters": ctypes.create_string_buffer(b"OP"),
    "structure": record(("O", ctypes.c_int), ("z", ctypes.c_ubyte))(1, 2),
    "union": record(NUMBER, ("P", ctypes.c_double), base=ctypes.Union)(1),
}


@pytest.mark.parametrize("name", POINTERS)
def test_pointers_are_refused(db, name):
    data = POINTERS[name]
    with pytest.raises(TypeError, match="a value must be bytes-like"):
        db.put(b"k", data)
    with pytest.raises(TypeError, match="a key must be bytes-like"):
        db.put(data, b"v")
    with pytest.raises(TypeError, match="a value must be bytes-like"):
        db.ingest([(b"k", data)])
    assert db.seq == 0


@pytest.mark.parametrize("name", PLAIN)
def test_plain_data_is_stored(db, name):
    data = PLAIN[name]
    db[data] = data
    assert list(db.scan()) == [(bytes(memoryview(data)),) * 2]


def test_a_released_view_says_so(db):
    view = memoryview(b"v")
    view.release()
    with pytest.raises(ValueError, match="released"):
        db[b"k"] = view
