"""Data that has settled gets a dictionary if that pays, and reads the same either way."""

import subprocess
import sys
from random import Random

import pytest
import zstandard

import lsm
from lsm.state.kinds import PUT
from sstable import compression, training
from sstable.stream import TableStream
from tests.helpers import files, key
from tests.sstable.layout import Layout
from tests.sstable.rows import prose, write

PAIRS = prose(4000)


def layouts(path):
    return [Layout(file.read_bytes()) for file in files(path, "table")]


def test_it_makes_the_table_and_its_blocks_smaller(db, path):
    db.update(PAIRS)
    db.flush()
    [flushed], before = layouts(path), db.stats().disk_bytes
    db.compact()
    [settled] = layouts(path)
    assert settled.dictionary and not flushed.dictionary
    assert db.stats().disk_bytes < 0.75 * before
    assert len(settled.blocks) > 1.2 * len(flushed.blocks)
    assert {name: db[name] for name in PAIRS} == dict(db.scan(reverse=True)) == PAIRS
    db.verify()


def test_the_file_is_as_the_manual_says(db, path):
    db.ingest(PAIRS)
    [layout], content = layouts(path), files(path, "table")[0].read_bytes()
    assert layout.dictionary
    assert content[:-40] == layout.body() + layout.filter + layout.index()


@pytest.mark.parametrize(
    ("pairs", "options"),
    [
        ({key(n): Random(n).randbytes(300) for n in range(4000)}, {}),
        ({key(n): Random(n).randbytes(150) * 2 for n in range(4000)}, {}),
        (prose(500), {}),
        (PAIRS, {"compression": None}),
    ],
    ids=["noise", "nothing in common", "too little", "not wanted"],
)
def test_there_is_none_where_it_would_not_pay(open_db, path, pairs, options):
    open_db(**options).ingest(pairs)
    [layout] = layouts(path)
    assert not layout.dictionary
    assert min(block.figures[1] for block in layout.blocks[:-1]) >= 4096


def test_a_table_is_written_even_if_training_fails(db, path, monkeypatch):
    def fail(*arguments, **options):
        raise zstandard.ZstdError("cannot train dict")

    monkeypatch.setattr(zstandard, "train_dictionary", fail)
    db.ingest(PAIRS)
    assert not layouts(path)[0].dictionary
    assert dict(db.scan()) == PAIRS


@pytest.mark.parametrize("delete", ["each", "range", "overwrite"])
def test_compact_leaves_no_deleted_bytes_in_a_dictionary(db, path, delete):
    passwords = [Random(number).randbytes(40) for number in range(8)]
    secrets = {name + b"/secret": passwords[int(name) % 8] for name in list(PAIRS)[::3]}

    def leaks():
        [layout] = layouts(path)
        learnt = zstandard.decompress(layout.dictionary)
        return any(each[at : at + 8] in learnt for each in passwords for at in range(33))

    db.update(PAIRS | secrets)
    db.compact()
    assert leaks()
    for name in secrets:
        if delete == "range":
            db.delete_prefix(name)
        elif delete == "each":
            db.delete(name)
        else:
            db[name] = b""
    db.compact()
    assert not leaks()


@pytest.mark.parametrize("bulk", [True, False])
def test_one_dictionary_serves_every_chunk_and_thread(tmp_path, monkeypatch, bulk):
    monkeypatch.setattr(compression, "HAS_BULK", bulk)
    values = list(PAIRS.values()) * 12
    rows = [(key(n), n + 1, PUT, value) for n, value in enumerate(values)]
    contents = set()
    for threads in (0, 3):
        _, tables = write(tmp_path, rows, threads=threads, settled=True)
        contents.add((tmp_path / "1").read_bytes())
    [content] = contents
    assert Layout(content).dictionary and sum(map(len, values)) > 12 << 20
    assert list(TableStream(tables)) == rows


def test_blocks_of_every_sort_share_a_table_with_it(open_db, path):
    odd = {b"z noise": Random(1).randbytes(5000), b"z large": b"".join(PAIRS.values())[:300_000]}
    rows = [(name, 1, PUT, value) for name, value in sorted((PAIRS | odd).items())]
    path.mkdir()
    _, tables = write(path, rows, settled=True)
    layout = Layout((path / "1").read_bytes())
    assert layout.dictionary and not layout.blocks[-1].is_compressed
    assert list(TableStream(tables)) == rows


def test_snapshots_other_handles_and_copies_read_through_it(open_db, path, tmp_path):
    db, other = open_db(shared=True), open_db(shared=True)
    db.update(PAIRS)
    db.create_snapshot("before")
    changes = {name: value[::-1] for name, value in list(PAIRS.items())[::7]}
    other.update(changes)
    db.compact()
    assert all(each.dictionary for each in layouts(path)[-1:])
    db.checkpoint(tmp_path / "copy")
    assert lsm.repair(tmp_path / "copy", tmp_path / "repaired").complete
    for handle in other, open_db(read_only=True, cache_size=0), open_db(tmp_path / "repaired"):
        assert {name: handle[name] for name in PAIRS} == PAIRS | changes
        with handle.open_snapshot("before") as before:
            assert {name: before[name] for name in PAIRS} == PAIRS


WITHOUT_THE_PRIVATE_LIBRARY = """
import sys
sys.modules["zstandard._cffi"] = None
import lsm, sstable.unpack
from tests.sstable.rows import prose

assert not sstable.unpack.KEEPS_GIL
pairs = prose(4000)
with lsm.open(sys.argv[1], cache_size=0) as db:
    assert {key: db[key] for key in pairs} == dict(db.scan()) == pairs
"""


def test_it_is_used_where_zstandard_ships_no_library(open_db, path):
    with open_db() as db:
        db.ingest(PAIRS)
    assert layouts(path)[0].dictionary
    subprocess.run([sys.executable, "-c", WITHOUT_THE_PRIVATE_LIBRARY, path], check=True)


def test_blocks_stay_within_bounds_whatever_the_data():
    assert training.trained_block_size(b"".join(PAIRS.values()), 4096) in range(1024, 4096)
    assert training.trained_block_size(Random(1).randbytes(5000) * 200, 4096) == 4096
