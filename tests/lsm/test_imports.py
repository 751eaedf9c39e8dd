"""Opening a store loads little, and an open handle loads nothing.

Imports fail at exit and after `setuid`. Each program here runs in a process of its own.
"""

import os

import pytest

from tests.helpers import output_of

# It finds the methods by itself, so a new one is tried too. Most arguments are refused, which
# takes it through the errors. It imports only what the engine cannot do without.
CALL_EVERYTHING = """
    root, keys, values = sys.argv[1:]
    lsm.open(f"{root}/first").close()
    from datetime import UTC, date, datetime, timedelta
    from uuid import UUID

    if values == "msgpack":
        with lsm.open(f"{root}/first") as db:
            db.keyspace("space", values=values)
    imported = []
    sys.addaudithook(lambda event, details: event == "import" and imported.append(details[0]))
    sys.modules["lsm.past.spill"].RUN_BYTES = 1000

    now = datetime.now(UTC)
    typed = ("é", 2**70, 1.5, now, date.min, UUID(int=1)), {"é": ["\\n", 2**63, 1 / 3]}
    if keys == "str":
        typed = "é", "é"

    def handles(path):
        db = lsm.open(path, keep_history=60, epoch=0.01)
        space = db.keyspace("space", keys=keys, values=values)
        for number in range(20):
            db.put(b"k" + b"+" * number, b"value" * 100, ttl=timedelta(hours=1))
            space.put(*typed)
            if number == 10:
                db.flush()
        db.create_snapshot("space")
        yield "store", db
        yield "keyspace", space
        for name in "snapshot", "transaction", "batch":
            yield name, getattr(db, name)()
            yield f"{name}'s keyspace", getattr(db, name)().keyspace("space")
        yield "reader", lsm.open(path, read_only=True)

    def arguments(path):
        yield from [(), (0,), ("new",), ("space",), (len,), (f"{path}-copy",), (None, None)]
        for key, value in (b"k", b"v"), typed:
            yield from [(key, value), (key, 60), ([key],), (key,), ([(key, value)],)]
        yield from [(now,), (object(),), (memoryview(bytes(8)).cast("P"),), ("\\ud800", {1})]

    def works(method, given):
        try:
            result = method(*given)
            repr(result)
            repr(list(result) if hasattr(result, "__iter__") else result)
        except Exception as error:
            str(error)
            return False
        return True

    ENDINGS = {"close", "commit", "rollback"}
    SPECIAL = {"__getitem__", "__setitem__", "__delitem__", "__contains__", "__len__", "__bool__"}
    SPECIAL |= {"__iter__", "__reversed__", "__repr__", "__eq__", "__reduce__"}
    tried, worked = set(), set()
    for number in range(9):
        path = f"{root}/{number}"
        opened = list(handles(path))
        kind, handle = opened[number]
        db = opened[0][1]
        names = [name for name in dir(handle) if name[0] != "_" or name in SPECIAL]
        for name in sorted(names, key=lambda name: (name in ENDINGS, name == "drop_keyspace")):
            if callable(method := getattr(handle, name)):
                tried.add(name)
                for given in arguments(path):
                    if hasattr(handle, "put") and not db.closed:
                        works(handle.put, typed if "keyspace" in kind else (b"k", b"v"))
                    if works(method, given):
                        worked.add(name)
        opened[-1][1].close()
        db.close()
    assert number == len(opened) - 1 and len(tried) > 40
    print("imported:", imported, "never worked:", sorted(tried - worked))
"""


@pytest.mark.parametrize(
    ("keys", "values"), [("str", "str"), ("tuple", "json"), ("tuple", "msgpack")]
)
def test_an_open_handle_imports_nothing(tmp_path, keys, values):
    if values == "msgpack":
        pytest.importorskip("msgspec")
    report = output_of(CALL_EVERYTHING, tmp_path, keys, values, cwd=tmp_path)
    assert report == "imported: [] never worked: []"


def test_opening_leaves_out_what_is_slow_to_load(path):
    program = """
        before = set(sys.modules)
        lsm.open(sys.argv[1]).close()
        print(*set(sys.modules) - before)
    """
    loaded = set(output_of(program, path).split())
    assert "lsm.api.db" in loaded
    assert not loaded & {"crc32c", "importlib.metadata", "logging", "msgspec", "numpy"}
    assert not loaded & {"dataclasses", "inspect", "random", "shutil", "tempfile", "traceback"}


def test_the_version_needs_no_engine():
    program = "print(lsm.__version__, 'lsm.api' in sys.modules, '__version__' in dir(lsm))"
    version, *rest = output_of(program).split()
    assert version[0].isdigit() and rest == ["False", "True"]


@pytest.mark.parametrize("handler", [True, False])
def test_logging_may_be_imported_after_the_store_is_open(path, handler):
    program = """
        lsm.open(sys.argv[1])
        from lsm.base.logs import report_error, warn

        warn("store", "unheard")
        import logging

        if sys.argv[2] == "True":
            logging.basicConfig(stream=sys.stdout)
        warn("store", "one")
        report_error("store", "two")
    """
    expected = "WARNING:lsm:store: one\nERROR:lsm:store: two"
    assert output_of(program, path, handler) == (expected if handler else "")


def test_a_temporary_file_goes_where_tempfile_would_put_it(tmp_path):
    program = """
        import os
        from lsm.disk import fs

        os.environ.update(TMPDIR=sys.argv[1] + "/missing", TEMP="", TMP=sys.argv[1])
        before = os.stat(sys.argv[1]).st_mtime_ns
        os.write(fs.system.temporary_file(), b"rows")
        print("tempfile" in sys.modules, os.stat(sys.argv[1]).st_mtime_ns > before)
    """
    os.utime(tmp_path, (0, 0))
    assert output_of(program, tmp_path) == "False True"
    assert not os.listdir(tmp_path)
