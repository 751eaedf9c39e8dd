"""An embedded, ordered key-value store: an LSM tree with snapshot-aware compaction.

>>> import lsm, tempfile
>>> with tempfile.TemporaryDirectory() as path, lsm.open(path) as db:
...     db[b"k"] = b"old"
...     with db.snapshot() as before:
...         db[b"k"] = b"new"
...         db.compact()
...         before[b"k"]
b'old'
"""

import _thread
import gc
import sys

from lsm.errors import (
    ClosedError,
    ConflictError,
    CorruptionError,
    Error,
    FormatError,
    LockedError,
    ReadOnlyError,
    ReentrantCallError,
    SnapshotTooOldError,
)

__version__ = "0.1.0"

# Unless it is forced off, a free-threaded Python turns the GIL on as it loads a compiled module.
if getattr(sys.flags, "gil", None) == 0:
    raise ImportError("lsm needs the GIL: run Python without PYTHON_GIL=0 and -X gil=0")

TYPE_CHECKING = False
if TYPE_CHECKING:
    from lsm.api.commits import Batch, Transaction
    from lsm.api.db import DB, open
    from lsm.api.keyspace import Keyspace, Version
    from lsm.api.snapshot import Snapshot
    from lsm.past.changes import Change
    from lsm.past.diff import Difference
    from lsm.past.feed import Feed
    from lsm.rescue.repair import RepairReport, repair
    from lsm.upkeep.space import SnapshotInfo, Space
    from lsm.upkeep.stats import Stats
else:
    # The engine and its libraries load at first use, so that importing costs next to nothing.
    _HOMES = {
        "api.commits": ("Batch", "Transaction"),
        "api.db": ("DB", "open"),
        "api.keyspace": ("Keyspace", "Version"),
        "api.snapshot": ("Snapshot",),
        "past.changes": ("Change",),
        "past.diff": ("Difference",),
        "past.feed": ("Feed",),
        "rescue.losses": ("LostCommits", "LostRange"),
        "rescue.repair": ("RepairReport", "repair"),
        "upkeep.space": ("SnapshotInfo", "SnapshotSpace", "Space"),
        "upkeep.stats": ("Level", "Stats"),
    }
    # Results that were pickled with format 1 name these modules.
    for _former in ("changes", "keyspace", "losses", "space", "stats"):
        sys.modules[f"lsm.{_former}"] = sys.modules[__name__]

    def _load(home):
        """Loading makes no garbage, so the collector would only walk it again and again.

        It is left alone if another thread could fork meanwhile, or switch it for its own reasons.
        """
        pauses = gc.isenabled() and not gc.get_freeze_count() and not _thread._count()
        try:
            if pauses:
                gc.disable()
            return __import__(f"lsm.{home}", fromlist=["_"])
        finally:
            if pauses:
                gc.freeze()  # these two move all that there is to the oldest generation
                gc.unfreeze()
                gc.enable()

    def __getattr__(name):
        for home, names in _HOMES.items():
            if name in names:
                return globals().setdefault(name, getattr(_load(home), name))
        if name == "aio":
            return __import__("lsm.aio").aio
        raise AttributeError(f"module 'lsm' has no attribute {name!r}")

    def __dir__():
        return [*__all__, "__version__"]


__all__ = [
    "DB",
    "Batch",
    "Change",
    "ClosedError",
    "ConflictError",
    "CorruptionError",
    "Difference",
    "Error",
    "Feed",
    "FormatError",
    "Keyspace",
    "LockedError",
    "ReadOnlyError",
    "ReentrantCallError",
    "RepairReport",
    "Snapshot",
    "SnapshotInfo",
    "SnapshotTooOldError",
    "Space",
    "Stats",
    "Transaction",
    "Version",
    "open",
    "repair",
]
