"""The check is run on a planted module, where `# unsafe` marks each line that it must report."""

import subprocess
import sys

import pytest

from tests.lint.borrows import check

HEADER = """
cimport cython

cdef class Part:
    cdef object hook
    cdef Part inner
    cdef char* data
    cdef int count
    cdef int call_out(self) except -1
    cdef int relay(self) except -1
    cdef int add(self) except -1 nogil
    cdef int pause(self) except -1
    cdef int drop(self) except -1
    cdef int overridden(self) except -1
    cdef Part get(self)

cdef class Special(Part):
    pass

cdef class Base:
    cdef Part swapped, fixed
    cdef public Part exposed
    cdef Part confined  # borrowed: one thread has it
    cdef dict table
    cdef int set_up(self) except -1

@cython.final
cdef class Owner(Base):
    cdef int deep(self) except -1 nogil

cdef int take(Part part) except -1
cdef int peek(Part part) except -1 nogil
cdef int fill(char* data, object hook) except -1
cdef int reset(Part part, Base owner) except -1 nogil
"""
SOURCE = """
import cython

class Part:
    def call_out(self):
        self.hook()
        return self.count

    def relay(self):
        return self.call_out()

    def add(self):
        if self.count < 0:
            with cython.gil:
                raise OverflowError("too many")
        if self.count > 9:
            with cython.gil:
                raise MemoryError
        self.count += 1
        return 0

    def pause(self):
        with cython.nogil:
            self.count += 1
        return 0

    def drop(self):
        self.hook = None
        return self.count

    def overridden(self):
        return 0

    def get(self):
        if self.count:
            raise ValueError("in use")
        inner = self.inner
        return inner

class Special(Part):
    def overridden(self):
        return self.call_out()

def take(part):
    return part.call_out()

def peek(part):
    return part.count

def fill(data, hook):
    hook()
    return data[0]

def reset(part, owner):
    with cython.gil:
        owner.confined = None
    return part.count

class Base:
    def __init__(self):
        self.set_up()

    def set_up(self):
        self.fixed = Part()
        return 0

    def swap(self):
        self.swapped, self.confined, self.table = Part(), Part(), {}

def make():
    made: Base = Base.__new__(Base)
    made.fixed = Part()
    return made

def make_of(kind):
    made: Base = kind.__new__(kind)
    made.fixed = Part()
    return made

def finish(made: Base):
    made.fixed = Part()  # borrowed: no one else has it yet

class Owner(Base):
    def deep(self):
        self.fixed.add()
        return peek(self.swapped)  # unsafe

    def use(self, key, other: Base):
        self.swapped.call_out()  # unsafe
        self.swapped.relay()  # unsafe
        self.swapped.pause()  # unsafe
        self.swapped.drop()  # unsafe
        self.swapped.overridden()  # unsafe
        self.swapped.inner.call_out()  # unsafe
        self.exposed.call_out()  # unsafe
        other.swapped.call_out()  # unsafe
        fill(self.swapped.data, key)  # unsafe
        self.table[key] = 1  # unsafe
        with cython.nogil:
            self.swapped.add()  # unsafe
            reset(self.confined, self)  # unsafe
            self.deep()
        self.swapped.add()
        self.swapped.get()
        self.fixed.call_out()
        self.confined.call_out()
        self.swapped.call_out()  # borrowed: the hook does nothing
        take(self.swapped)
        held = self.swapped
        held.call_out()
"""


def test_it_reports_the_unsafe_lines_and_no_others(tmp_path):
    pytest.importorskip("Cython")
    folder, output = tmp_path / "package/inner", tmp_path / "build/cython/package/inner"
    folder.mkdir(parents=True)
    output.mkdir(parents=True)
    (folder.parent / "__init__.py").touch()
    (folder / "__init__.py").touch()
    (folder / "planted.pxd").write_text(HEADER)
    (folder / "planted.py").write_text(SOURCE)
    with pytest.raises(SystemExit, match="make build"):
        check(tmp_path)

    cython = [sys.executable, "-m", "cython", "-3", "-X", "auto_pickle=False,infer_types=True"]
    subprocess.run([*cython, "package/inner/planted.py", "-o", output], cwd=tmp_path, check=True)
    lines = SOURCE.splitlines()
    reported = [lines[finding.line - 1] for finding in check(tmp_path)]
    assert reported == [line for line in lines if line.endswith("# unsafe")]
