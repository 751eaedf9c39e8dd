"""Loads the checked build of each module that has one. `make checked` compiles them."""

import sys
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import spec_from_file_location

from tests.helpers import ROOT

FOLDER = ROOT / "build" / "checked"


class _Finder:
    @staticmethod
    def find_spec(name, path=None, target=None):
        relative = name.replace(".", "/")
        module = FOLDER / f"{relative}{EXTENSION_SUFFIXES[0]}"
        if not module.exists():
            return None
        if (ROOT / f"{relative}.py").stat().st_mtime > module.stat().st_mtime:
            sys.exit(f"{module} is out of date: run `make checked`")
        return spec_from_file_location(name, module)


def install():
    if "lsm.base" in sys.modules or _Finder.find_spec("lsm.disk.board") is None:
        sys.exit("the simulator needs a process of its own, and `make checked`")
    sys.meta_path.insert(0, _Finder)
