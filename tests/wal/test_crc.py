"""Both loaders of `crc32c`: by its extension, and by its package where that is laid out anew."""

import random
from importlib import import_module

import crc32c
import pytest

from tests.helpers import ROOT, output_of

loaders = pytest.mark.parametrize("loader", ["wal.crc", "sstable.crc"])
LOAD = """
    function = __import__(sys.argv[1], fromlist=["crc32c"]).crc32c
    print(hex(function(b"123456789", 0, 0)), "crc32c" in sys.modules)
"""


def test_the_twins_are_alike():
    first, second = ((ROOT / top / "crc.py").read_text() for top in ("wal", "sstable"))
    assert first.replace("`sstable.crc`", "`wal.crc`") == second


@loaders
def test_it_agrees_with_the_package(loader):
    data = random.Random(1).randbytes(100_000)
    for function in import_module(loader).crc32c, import_module(loader)._from_extension():
        for size in 0, 1, 7, 4096, len(data):
            assert function(data[:size], 5, 0) == crc32c.crc32c(data[:size], 5)


@loaders
def test_the_package_is_not_loaded_and_still_can_be(loader):
    later = "    import crc32c\n    print(crc32c.crc32c(b'a') == function(b'a'))"
    assert output_of(LOAD + later, loader) == "0xe3069283 False\nTrue"


@loaders
@pytest.mark.parametrize(
    "change",
    [
        "PathFinder.find_spec = lambda name, *rest: None if first(name) else find(name, *rest)",
        "on_load(lambda module: delattr(module, 'crc32c'))",
        "on_load(lambda module: setattr(module, 'crc32c', lambda data: 0))",
        "on_load(lambda module: setattr(module, 'crc32c', lambda *arguments: 0))",
        "on_load(lambda module: __import__('a module that is not there'))",
    ],
    ids=["moved", "renamed", "other arguments", "other sum", "needs its package"],
)
def test_a_changed_extension_is_left_to_its_package(loader, change):
    setup = f"""
    from importlib.machinery import ExtensionFileLoader, PathFinder

    find, execute = PathFinder.find_spec, ExtensionFileLoader.exec_module

    def first(name):
        return name == "crc32c._crc32c" and "crc32c" not in sys.modules

    def on_load(spoil):
        def exec_module(self, module):
            execute(self, module)
            if first(module.__name__):
                spoil(module)

        ExtensionFileLoader.exec_module = exec_module

    {change}
    """
    assert output_of(setup + LOAD, loader) == "0xe3069283 True"
