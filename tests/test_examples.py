import random
import runpy
from concurrent.futures import ThreadPoolExecutor

import pytest

from examples import bank, cache, replica, secondary_index
from tests.helpers import ROOT, key

OUTPUT = {
    "bank": "total after 1,000 attempted transfers: 1000\n",
    "cache": "computing\n144 144\ncomputing\n144\n",
    "replica": "{b'log': b'copied, then appended'} {'bolts': 12}\n",
    "secondary_index": "north ['bolts', 'nuts']\nsouth []\n",
    "training_set": "".join(
        f"{method}: 1,000 samples, whose labels add up to 4,500\n" for method in ("fork", "spawn")
    ),
    "web_counter": "/hello has had 3 visits\n",
}


@pytest.mark.parametrize("program", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_it_runs(program, capsys):
    runpy.run_path(str(program), run_name="__main__")
    assert capsys.readouterr().out == OUTPUT[program.stem]


def test_the_bank_never_overdraws(db):
    bank.open_accounts(db)
    with ThreadPoolExecutor(4) as pool:
        paid = list(pool.map(lambda n: bank.transfer(db, 0, 1 + n % 9, 3), range(100)))
    assert (sum(paid), db.keyspace("accounts")[0], bank.total(db)) == (33, 1, 1000)


def test_the_index_follows_the_table(db):
    orders, rng, expected = secondary_index.Orders(db), random.Random(0), {}
    for _ in range(200):
        number, customer = rng.randrange(20), rng.choice(["a", "ab", "b", None])
        expected[number] = customer and {"customer": customer}
        orders.save(number, expected[number])
    for customer in ("a", "ab", "b"):
        theirs = {n: order for n, order in expected.items() if order == {"customer": customer}}
        assert orders.of_customer(customer) == theirs


def test_the_cache_keeps_none_until_it_expires(db, clock):
    calls = []
    function = cache.cached(db, ttl=10)(lambda argument: calls.append(argument))
    for argument in (1, 1, 2):
        function(argument)
    clock.advance(10)
    function(1)
    assert calls == [1, 2, 1]


def write_at_random(db, clock, rng):
    name, roll = rng.choice([None, None, "a", "b"]), rng.random()
    if name in db.keyspaces() and roll < 0.06:
        db.drop_keyspace(name)
    elif roll > 0.94:
        db.revert(rng.randint(db.watermark, db.seq))
    elif roll < 0.09:
        db.ingest({key(rng.randrange(5)): b"ingested"})
    else:
        with db.batch() as batch:
            view, keys = batch, [key(n) for n in range(5)]
            if name is not None:
                codec = None if name in db.keyspaces() else rng.choice(["bytes", "int"])
                view = batch.keyspace(name, keys=codec)
                keys = keys if db.keyspace(name).codecs[0] == "bytes" else range(-2, 3)
            for _ in range(rng.randint(1, 2)):
                each, value, roll = rng.choice(keys), rng.randbytes(2), rng.random()
                if roll < 0.5:
                    view.append(each, value)
                elif roll < 0.9:
                    view.put(each, value, ttl=rng.choice([None, 2, 5, 20]))
                elif roll < 0.95:
                    view.delete(each)
                else:
                    view.delete_range(rng.choice([None, each]), rng.choice([None, *keys]))
    clock.advance(rng.choice([0, 0.5, 1]))


def contents(db):
    named = {name: dict(db.keyspace(name)) for name in db.keyspaces() if name != replica.BOOKMARK}
    return dict(db), {name: pairs for name, pairs in named.items() if pairs}


@pytest.mark.parametrize("seed", range(2))
def test_the_replica_equals_its_source(open_db, clock, tmp_path, seed):
    db, rng = open_db(clock=clock, epoch=1000), random.Random(seed)
    for _ in range(20):
        write_at_random(db, clock, rng)
    follower = replica.Replica(db, str(tmp_path / "replica"), clock)
    for round_ in range(15):
        for _ in range(30):
            write_at_random(db, clock, rng)
        if round_ % 4 == 0:
            db.compact()
            follower.db.close()
            follower = replica.Replica(db, str(tmp_path / "replica"), clock)
        follower.catch_up()
        assert contents(follower.db) == contents(db)
        assert set(follower.db.keyspaces()) - {replica.BOOKMARK} <= set(db.keyspaces())
        assert db.watermark == follower.position
    follower.db.close()
