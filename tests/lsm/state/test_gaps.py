"""A gap that scans leap hides no key that has a value again."""

import pytest

from tests.helpers import key


@pytest.mark.parametrize("settle", ["sync", "flush", "compact"])
@pytest.mark.parametrize("death", ["delete", "expiry", "delete_range"])
def test_a_put_that_could_take_the_place_of_the_dead_version(db, clock, death, settle):
    for number in range(100):
        db.put(key(number), b"long enough to be written over", ttl=1 if death == "expiry" else None)
    for number in range(100):
        if death == "delete":
            db.delete(key(number))
        elif death == "delete_range":
            db.delete_prefix(key(number))
    clock.advance(1 if death == "expiry" else 0)
    assert list(db) == []
    db[key(50)] = b"back"
    getattr(db, settle)()
    assert list(db) == list(reversed(db)) == [key(50)]
