"""The `crc32c` function, without its package's command line and metadata, which take 50 ms to load.

`wal.crc` is a twin: the price of two packages that need nothing of each other.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import suppress
from importlib.machinery import ExtensionFileLoader, PathFinder
from importlib.util import find_spec, module_from_spec

_CHECK = 0xE3069283  # of b"123456789"


def _from_extension() -> Callable[..., int] | None:
    package = find_spec("crc32c")
    if package is None or not package.submodule_search_locations:
        return None
    spec = PathFinder.find_spec("crc32c._crc32c", package.submodule_search_locations)
    if spec is None or not isinstance(spec.loader, ExtensionFileLoader):
        return None
    extension = module_from_spec(spec)
    spec.loader.exec_module(extension)
    function: Callable[..., int] = extension.crc32c
    return function if function(b"123456789", 0, 0) == _CHECK else None


def _load() -> Callable[..., int]:
    if "crc32c" not in sys.modules:
        with suppress(ImportError, AttributeError, TypeError):  # its layout is not promised
            if function := _from_extension():
                return function
    from crc32c import crc32c

    return crc32c


crc32c = _load()
