"""What `mypy --strict` sees from a user's program."""

import os
import subprocess
import sys
from pathlib import Path

import lsm

# A line with "type: ignore" must be refused, or --strict reports the comment as unused.
PROGRAM = """
import pickle
import shelve
from collections.abc import MutableMapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Literal, assert_type

import lsm

def reads(view: lsm.DB | lsm.Snapshot | lsm.Transaction) -> None:
    assert_type(view[b"k"], bytes)
    assert_type(view.get(memoryview(b"k")), bytes | None)
    assert_type(view.get(b"k", 0), bytes | int)
    assert_type(view.get_many([b"k"]), list[bytes | None])
    assert_type(next(view.scan(prefix=b"k", reverse=True)), tuple[bytes, bytes])
    assert_type(list(view), list[bytes])
    assert_type(list(view.items()), list[tuple[bytes, bytes]])
    assert_type(list(view.values()), list[bytes])
    view.scan().close()
    assert_type(next(view.scan_keys(b"a", reverse=True)), bytes)
    assert_type((view.count(prefix=b"k"), view.expiry(b"k")), tuple[int, float | None])
    with view.cursor() as cursor:
        assert_type(cursor.seek(b"k") or cursor.prev(), tuple[bytes, bytes] | None)
        cursor.seek("k")  # type: ignore[arg-type]
    view.get("k")  # type: ignore[call-overload]

with lsm.open(Path("data"), keep_history=timedelta(days=1), gc="interval") as db:
    assert_type(db, lsm.DB)
    mapping: MutableMapping[bytes, bytes] = db
    shelve.Shelf(db)
    assert_type(db.put(b"k", bytearray(), ttl=1.5, sync=True), int)
    assert_type(db.delete(b"k") + db.append(b"k", b"") + db.delete_range(None, b"z"), int)
    assert_type(db.ingest([(b"k", b"v")]), int)
    assert_type((db.delete_prefix(b"k"), db.touch(b"k", None, sync=True)), tuple[int, bool])
    assert_type(db.pop(b"k"), bytes)
    assert_type(db.setdefault(b"k", b""), bytes)
    assert_type((db.seq, db.watermark, db.vacuum(), db.path), tuple[int, int, int, str])
    db.put("k", b"v")  # type: ignore[arg-type]
    db[b"k"] = "v"  # type: ignore[assignment]
    db.no_such_method()  # type: ignore[attr-defined]

    with db.batch() as batch:
        assert_type(batch, lsm.Batch)
        batch.put(b"k", 1)  # type: ignore[arg-type]
        batch.delete_prefix(b"k")
        batch.touch(b"k", 1)  # type: ignore[attr-defined]
        assert_type(batch.commit(), int)
    with db.transaction("snapshot") as tx:
        assert_type(tx, lsm.Transaction)
        assert_type(tx.touch(b"k", timedelta(1)), bool)
    assert_type(db.transact(lambda tx: tx.get(b"k")), bytes | None)
    db.transaction("dirty")  # type: ignore[arg-type]

    with db.snapshot(at=datetime.now()) as past:
        assert_type((past, past.seq, past.name), tuple[lsm.Snapshot, int, str | None])
        past.put(b"k", b"v")  # type: ignore[attr-defined]
    assert_type(db.open_snapshot("name"), lsm.Snapshot)
    assert_type(db.snapshots(), list[lsm.SnapshotInfo])
    assert_type(db.snapshots()[0].age, float)

    version = db.history(b"k")[0]
    assert_type(version.kind, Literal["put", "delete", "append"])
    assert_type(version.value, bytes | None)
    change = next(db.changes(0))
    assert_type(change, lsm.Change)
    assert_type((change.seq, change.keyspace, change.expires), tuple[int, str | None, float | None])

    assert_type(db.keyspace("name", keys="int", values=pickle), lsm.Keyspace)
    assert_type(db.keyspace("name").put(1, {}), int)
    assert_type(db.keyspaces(), list[str])
    db.keyspace("name", keys="complex")  # type: ignore[arg-type]

    assert_type(db.stats().levels[0].disk_bytes, int)
    assert_type(db.space().snapshots[0].pinned_bytes, int)
    db.compact(progress=lambda done, total: assert_type(done + total, int))

assert_type(lsm.repair("data", "saved"), lsm.RepairReport)
assert_type(lsm.CorruptionError("").offset, int)
lsm.open("data", compresion=None)  # type: ignore[call-arg]
lsm.no_such_name  # type: ignore[attr-defined]
"""


def test_a_users_program_sees_real_types(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    # On the module path, as an installed package is: its types count only through py.typed.
    env = {**os.environ, "PYTHONPATH": str(Path(lsm.__file__).parents[1])}
    command = [sys.executable, "-m", "mypy", "--strict", "program.py"]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
