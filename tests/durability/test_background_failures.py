import errno
import threading

import pytest

from tests.durability.disk import Intercepted, failure, using
from tests.helpers import eventually, key


@pytest.mark.parametrize("call", ["create", "write", "rename", "open"])
def test_it_is_logged_and_reaches_the_next_writer(open_db, caplog, call):
    failing, written = threading.Event(), {}

    def before(name, *arguments):
        if failing.is_set() and name == call and not str(arguments[0]).endswith(".log"):
            raise failure(errno.EIO)

    with using(Intercepted(before)):
        db = open_db(background=True, epoch=0.01)
    failing.set()
    db[b"a"] = written[b"a"] = b"1"  # an idle store flushes by itself
    eventually(lambda: "background work failed" in caplog.text and db._backend.scheduler.failed)
    with pytest.raises(OSError, match="Input/output"):
        db[b"b"] = b"2"
    assert dict(db.items()) == written
    failing.clear()
    db[b"c"] = written[b"c"] = b"3"
    db.close()
    assert dict(open_db().items()) == written


def test_a_failed_sync_of_the_tick_stops_writes_until_reopen(open_db, caplog):
    failures = []

    def before(name, *arguments):
        if name == "sync" and failures:
            raise failures.pop()

    with using(Intercepted(before)):
        db = open_db(background=True, epoch=0.01)
    failures.append(failure(errno.EIO))
    db[key(1)] = b"1"
    eventually(lambda: "a sync failed" in caplog.text)
    for call in (lambda: db.put(key(2), b"2"), db.sync, db.flush, db.close):
        with pytest.raises(OSError, match="reopen"):
            call()
    db = open_db()
    db[key(3)] = b"3"
    assert list(db) == [key(1), key(3)]
