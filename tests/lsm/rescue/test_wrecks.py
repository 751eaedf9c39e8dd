"""Repair saves every intact block of a table, whatever else of the file is gone."""

import shutil
from itertools import accumulate, count
from random import Random

import pytest

import lsm
from tests.durability.disk import Intercepted, failure, using
from tests.formats.test_upgrade import HERE, OPTIONS, contents
from tests.helpers import files, key
from tests.sstable.layout import Layout
from tests.sstable.rows import eager_training, prose

KINDS = {
    "raw": {key(number): Random(number).randbytes(100) for number in range(300)},
    "compressed": {key(number): Random(number).randbytes(50) * 2 for number in range(300)},
    "trained": prose(100),
}


class Subject:
    """A store of one table."""

    def __init__(self, root, pairs):
        self.root, self.pairs, self.attempts = root, pairs, count()
        with lsm.open(root / "store") as db:
            db.ingest(pairs)
        [self.file] = files(root / "store", "table")
        self.content = self.file.read_bytes()
        self.layout = Layout(self.content)
        self.blocks = self.layout.blocks

    def check(self, content, lost):
        """Repair `content`, which must cost exactly the blocks that are `lost`."""
        self.file.write_bytes(content)
        report = lsm.repair(self.root / "store", self.root / f"new {next(self.attempts)}")
        pairs, wanted = sorted(self.pairs.items()), {}
        ends = accumulate(block.entries for block in self.blocks)
        for block, end in zip(self.blocks, ends, strict=True):
            wanted.update(() if block in lost else pairs[end - block.entries : end])
        with lsm.open(report.into, read_only=True) as db:
            assert dict(db.scan()) == wanted
        assert report.damage and report.complete == (not lost and not report.manifest_lost)
        for name in self.pairs.keys() - wanted.keys():
            ranges = report.lost_ranges
            assert any((each.first or b"") <= name <= (each.last or name) for each in ranges)
        return report


@pytest.fixture(params=KINDS)
def subject(request, tmp_path):
    with eager_training(request.param == "trained"):
        made = Subject(tmp_path, KINDS[request.param])
    assert bool(made.layout.dictionary) == (request.param == "trained")
    assert made.blocks[0].is_compressed == (request.param != "raw")
    return made


def flipped(content, *offsets):
    content = bytearray(content)
    for offset in offsets:
        content[offset] ^= 1
    return content


@pytest.mark.parametrize("with_manifest", [True, False])
def test_a_table_that_was_cut_short(subject, with_manifest):
    if not with_manifest:
        files(subject.root / "store", "manifest")[0].unlink()
    size, middle, last = len(subject.content), subject.blocks[3], subject.blocks[-1]
    inside = [0, 5, 30, middle.start + 4, middle.stop - 1, middle.stop, last.stop - 1]
    for cut in [*inside, last.stop, size - 50, size - 40, size - 9, size - 1]:
        subject.check(subject.content[:cut], [each for each in subject.blocks if each.stop > cut])


def test_a_damaged_index_or_footer_or_bytes_after_them_cost_nothing(subject):
    for offset in range(subject.blocks[-1].stop, len(subject.content), 97):
        subject.check(flipped(subject.content, offset), [])
    for offset in (-28, -24, -16):  # the footer's figures
        subject.check(flipped(subject.content, offset), [])
    subject.check(subject.content + bytes(100), [])


def test_without_an_index_the_blocks_beyond_damage_are_found(subject):
    content, blocks = subject.content[:-100], subject.blocks
    for offset in (0, 4, 7, 9, 50):  # in the seal, the shape, the mark, the block
        subject.check(flipped(content, blocks[2].start + offset), [blocks[2]])
    start, stop = blocks[1].start + 20, blocks[4].start + 20
    subject.check(content[:start] + bytes(stop - start) + content[stop:], blocks[1:5])


def test_an_unreadable_index_costs_nothing(subject):
    def before(name, *arguments):
        if name == "read_at" and arguments[1] + arguments[2] == len(subject.content) - 40:
            raise failure(5)

    with using(Intercepted(before)):
        report = lsm.repair(subject.root / "store", subject.root / "new")
    assert report.complete and report.damage and report.versions == len(subject.pairs)


def test_with_an_index_a_damaged_header_or_dictionary_costs_nothing(subject):
    for offset in (0, 6, 9, subject.blocks[2].start + 5, max(subject.blocks[0].start - 9, 0)):
        subject.check(flipped(subject.content, offset), [])


def test_a_dictionary_that_is_lost_twice_takes_its_blocks(tmp_path):
    with eager_training():
        subject = Subject(tmp_path, KINDS["trained"])
    lost = [block for block in subject.blocks if block.is_compressed]
    report = subject.check(flipped(subject.content, 100)[: subject.blocks[-1].stop], lost)
    assert "the dictionary is lost" in str(report)


def test_a_table_inside_a_value_is_not_taken_for_blocks(tmp_path):
    inner = Subject(tmp_path / "inner", {key(5): Random(1).randbytes(2000)})
    pairs = {key(number): Random(number).randbytes(5000) for number in (1, 9)}
    subject = Subject(tmp_path, pairs | {key(3): Random(0).randbytes(3000) + inner.content})
    holder = subject.blocks[1]
    assert inner.content in holder.stored
    subject.check(flipped(subject.content[:-50], holder.start + 5), [holder])


def test_another_table_of_another_size_is_not_saved_in_its_place(subject):
    other = Subject(subject.root / "other", dict.fromkeys(subject.pairs, b"wrong"))
    assert "not the table" in str(subject.check(other.content, subject.blocks))


def test_a_table_of_format_1_can_spare_the_end_of_its_footer(path, tmp_path):
    shutil.unpack_archive(HERE / "format1.zip", path)
    with lsm.open(path, read_only=True, **OPTIONS) as db:
        expected = contents(db)
    for table in files(path, "table"):
        table.write_bytes(table.read_bytes()[:-8])
    report = lsm.repair(path, tmp_path / "new")
    assert not report.lost_ranges and "should have" in str(report)
    with lsm.open(tmp_path / "new", **OPTIONS) as db:
        assert contents(db) == expected
