import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsm.state.kinds import PUT
from sstable import compression
from sstable.cache import BlockCache
from sstable.file import TableFile
from sstable.format import DamagedTableError
from sstable.stream import TableStream
from sstable.table import Table
from tests.helpers import key
from tests.sstable.layout import Layout
from tests.sstable.rows import eager_training, prose, write


def numbered(count, value=b"v" * 40):
    return [(key(n), n + 1, PUT, value) for n in range(count)]


@given(
    st.dictionaries(
        st.tuples(st.binary(max_size=12), st.integers(1, 2**61)),
        st.binary(max_size=30) | st.just(b"x" * 5000),
        min_size=1,
    ),
    st.booleans(),
)
def test_rows_come_back_as_they_went_in(tmp_path, versions, compress):
    rows = sorted(
        ((k, seq, PUT, v) for (k, seq), v in versions.items()), key=lambda r: (r[0], -r[1])
    )
    _, tables = write(tmp_path, rows, compress=compress, table_size=2000)
    assert list(TableStream(tables)) == rows


@pytest.mark.parametrize("bulk", [True, False])
def test_compression_works_with_and_without_the_bulk_calls(tmp_path, monkeypatch, bulk):
    monkeypatch.setattr(compression, "HAS_BULK", bulk)
    [written], tables = write(tmp_path, numbered(5000))
    assert written.summary.size < written.summary.data_bytes / 3
    assert list(TableStream(tables)) == numbered(5000)


def test_shared_prefixes_are_stored_once(tmp_path):
    rows = [(b"p" * 200 + key(n), 1, PUT, b"") for n in range(5000)]
    [written], _ = write(tmp_path, rows, compress=False)
    assert written.summary.size < 15 * len(rows)


def test_incompressible_blocks_stay_raw(tmp_path):
    value = random.Random(1).randbytes(5000)
    write(tmp_path, [(b"k", 1, PUT, value)])
    assert (tmp_path / "1").read_bytes().index(value) < 18


def test_the_filter_passes_every_key_and_few_others(tmp_path):
    _, [table] = write(tmp_path, numbered(20_000))
    assert all(table.may_contain(key(n)) for n in range(20_000))
    assert sum(table.may_contain(key(n)) for n in range(20_000, 40_000)) < 300


def test_a_key_s_versions_are_never_split_between_tables(tmp_path):
    rows = [(key(n), seq, PUT, b"v" * 100) for n in range(20) for seq in range(30, 0, -1)]
    written, _ = write(tmp_path, rows, table_size=1000)
    assert [(w.summary.keys, w.summary.entries) for w in written] == [(1, 30)] * 20


def test_blocks_with_nothing_newer_are_not_read(tmp_path):
    _, tables = write(tmp_path, numbered(10_000))
    rows = list(TableStream(tables, since=9_990))
    assert rows[-10:] == numbered(10_000)[-10:]
    assert len(rows) < 200


@pytest.mark.parametrize("trained", [False, True])
def test_every_flipped_byte_is_found(tmp_path, trained):
    rows = [(name, 1, PUT, value) for name, value in prose(18).items()]
    with eager_training(trained):
        [written], _ = write(tmp_path, rows, settled=True)
    sound = (tmp_path / "1").read_bytes()
    assert bool(Layout(sound).dictionary) == trained
    with (tmp_path / "1").open("r+b", buffering=0) as file:
        for offset, byte in enumerate(sound):
            file.seek(0)
            file.write(sound[:offset] + bytes([byte ^ 4]))
            table = Table(TableFile(file.name), written.summary, BlockCache(0))
            with pytest.raises(DamagedTableError, match="offset"):
                list(TableStream([table]))


def test_another_table_in_its_place_is_found(tmp_path):
    _, tables = write(tmp_path, numbered(10, b"a"))
    write(tmp_path, numbered(10, b"b"))
    with pytest.raises(DamagedTableError, match="not the table"):
        list(TableStream(tables))
