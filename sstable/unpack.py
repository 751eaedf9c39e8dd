"""Decompresses one block for a reader, and keeps the GIL if the block is small.

Every call in `zstandard` lets go of the GIL, which beside a busy thread turns two microseconds
into a switch interval. But the package also ships zstd as a shared library, for its cffi backend,
and small blocks go straight to that. Where that cannot be used, they go the way of large ones.
"""

from __future__ import annotations

import os
from importlib.util import find_spec
from typing import Any

import cython
from cython import NULL, cast, p_void, size_t
from cython.cimports.cpython.bytes import PyBytes_FromStringAndSize
from cython.cimports.posix.dlfcn import RTLD_LOCAL, RTLD_NOW, dlopen, dlsym
from cython.cimports.sstable.entry import Slice, slice_of, to_bytes
from cython.cimports.sstable.unpack import (
    RTLD_DEFAULT,
    CreateContext,
    CreateDigest,
    Decompress,
    FreeDigest,
)

from sstable.compression import Dictionary, decompress

SMALL_BLOCK = cython.declare(size_t, 256 << 10)

_decompress = cython.declare(Decompress, NULL)
_create_digest = cython.declare(CreateDigest, NULL)
_free_digest = cython.declare(FreeDigest, NULL)
_context = cython.declare(p_void, NULL)  # one is enough, under the GIL


def _link() -> Any:
    global _decompress, _create_digest, _free_digest, _context
    spec = find_spec("zstandard._cffi")
    if spec is None or spec.origin is None:
        return False
    # Another zstd in the process's global scope would take over the library's calls to itself.
    if dlsym(RTLD_DEFAULT, b"ZSTD_versionNumber") or dlsym(RTLD_DEFAULT, b"ZSTD_createDCtx"):
        return False
    path: bytes = os.fsencode(spec.origin)
    library = dlopen(path, RTLD_NOW | RTLD_LOCAL)  # now, before one is loaded later
    if library != NULL:
        create = cast(CreateContext, dlsym(library, b"ZSTD_createDCtx"))
        _decompress = cast(Decompress, dlsym(library, b"ZSTD_decompress_usingDDict"))
        _create_digest = cast(CreateDigest, dlsym(library, b"ZSTD_createDDict"))
        _free_digest = cast(FreeDigest, dlsym(library, b"ZSTD_freeDDict"))
        if create and _decompress and _create_digest and _free_digest:
            _context = create()
    return _context != NULL


KEEPS_GIL = _link()


@cython.no_gc
@cython.cclass
class Unpacker:
    """For the blocks of one table. `digest` is its dictionary, as the library wants it."""

    def __init__(self, dictionary: Dictionary | None) -> None:
        self.dictionary = dictionary
        self.digest: p_void = NULL
        if dictionary is not None and _context != NULL:
            content: bytes = dictionary.as_bytes()
            self.digest = _create_digest(slice_of(content).data, len(content))
            if self.digest == NULL:
                raise MemoryError

    def __dealloc__(self) -> None:
        if self.digest != NULL:
            _free_digest(self.digest)

    def unpack(self, frame: Slice, size: size_t) -> bytes | None:
        """The content of a frame, or None if it is not a frame of `size` bytes."""
        if size > SMALL_BLOCK or _context == NULL:
            return decompress(to_bytes(frame), size, self.dictionary)
        content: bytes = PyBytes_FromStringAndSize(NULL, size)
        out = slice_of(content).data
        made: size_t = _decompress(_context, out, size, frame.data, frame.size, self.digest)
        return content if made == size else None
