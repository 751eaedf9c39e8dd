import os
from importlib.machinery import EXTENSION_SUFFIXES

import pytest
from hypothesis import HealthCheck, Phase, settings

import lsm
from lsm import invariants
from tests.helpers import ROOT, FakeClock

invariants.enabled = True

PACKAGES, COMPILED = ("wal", "sstable", "compaction", "lsm"), f"*{EXTENSION_SUFFIXES[0]}"
_COMMON = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile(
    "quick", max_examples=100, derandomize=True, phases=[Phase.generate], **_COMMON
)
settings.register_profile("long", max_examples=1500, print_blob=True, **_COMMON)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


def pytest_sessionstart(session):
    """Python prefers a compiled module to its source, however old it is."""
    for module in (each for top in PACKAGES for each in (ROOT / top).rglob(COMPILED)):
        source = module.with_name(module.name.partition(".")[0] + ".py")
        if source.exists() and source.stat().st_mtime > module.stat().st_mtime:
            pytest.exit(f"{source} is newer than its compiled module: run `make build`")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def clock():
    return FakeClock()


@pytest.fixture
def open_db(path):
    """Opens the test's store, without threads unless asked, and closes it afterwards."""
    opened = []

    def open_db(where=path, **options):
        opened.append(lsm.open(where, **{"background": False, **options}))
        return opened[-1]

    yield open_db
    for db in opened:
        db.close()


@pytest.fixture
def db(open_db, clock):
    return open_db(clock=clock)
