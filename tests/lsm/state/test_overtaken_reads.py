"""A read that waits for the disk may find its tables merged away when it goes on."""

import pytest

from lsm.disk import fs
from tests.helpers import key

KEYS = 400


def value(number):
    return b"%040d" % number


class Overtaking(fs.FileSystem):
    """Does what other threads might: compacts during a read, and reads during a deletion."""

    armed = None
    overtaken = None

    def read_at(self, fd, size, offset):
        db, self.armed = self.armed, None
        if db is not None:
            db.compact()
            self.overtaken = db
        return super().read_at(fd, size, offset)

    def unlink(self, path):
        if self.overtaken is not None:  # fills the cache with other blocks
            for number in range(KEYS // 2, KEYS):
                self.overtaken.get(key(number))
        super().unlink(path)


@pytest.mark.parametrize("appended", [b"", b"+"])
@pytest.mark.parametrize(
    "read",
    [
        lambda db: db.get(key(7)),
        lambda db: db.get_many([key(7)])[0],
        lambda db: next(db.scan(key(7)))[1],
        lambda db: db.snapshot().get(key(7)),
        lambda db: db.transaction().get(key(7)),
    ],
    ids=["get", "get_many", "scan", "snapshot", "transaction"],
)
def test_a_read_outlives_its_tables(open_db, monkeypatch, read, appended):
    system = Overtaking()
    monkeypatch.setattr(fs, "system", system)
    db = open_db(cache_size=8192, table_size=1024)
    db.ingest((key(number), value(number)) for number in range(KEYS))
    if appended:
        db.append(key(7), appended)
    system.armed = db
    assert read(db) == value(7) + appended
    assert system.overtaken is db
