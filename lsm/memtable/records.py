"""Checks the log's records before they are applied: a good checksum proves too little."""

from __future__ import annotations

from cython import Py_ssize_t, bint, cast, p_uchar, pointer, size_t, sizeof
from cython.cimports.libc.math import isfinite
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.lsm.memtable.ops import (
    DELETE_RANGE,
    DROP_KEYSPACE,
    SEQ_SIZE,
    Op,
    next_op,
    op_content,
    op_key,
    op_value,
)
from cython.cimports.sstable.entry import (
    APART,
    EXPIRING,
    MAX_KEY,
    MAX_VALUE,
    PUT,
    STAMP_SIZE,
    TOO_OLD,
    compare,
    is_stamped,
    load_time,
    load_word,
    slice_of,
    to_bytes,
)
from cython.cimports.sstable.parts import are_parts


class MalformedRecordError(Exception):
    pass


class SkippedCommitError(Exception):
    """A record that is not the next commit. `args[0]` is its sequence number."""


def count_ops(op: pointer[Op], end: p_uchar) -> Py_ssize_t:
    """How many operations there are, or zero if they are malformed."""
    count: Py_ssize_t = 0
    past_ranges: bint = False
    while cast(p_uchar, op) < end:
        left: size_t = end - cast(p_uchar, op)
        if (
            left < sizeof(Op)
            or not 0 < op.key_size <= MAX_KEY
            or op.value_size > MAX_VALUE
            or sizeof(Op) + op.key_size + op.value_size > left
            or not PUT <= op.kind <= DROP_KEYSPACE
            or op.kind == TOO_OLD
            or (is_stamped(op.kind) and op.value_size < STAMP_SIZE)
            or (op.kind >= DELETE_RANGE and (past_ranges or compare(op_key(op), op_value(op)) >= 0))
        ):
            return 0
        if op.apart and not (op.kind in (PUT, EXPIRING) and are_parts(op_content(op))):
            return 0
        past_ranges = op.kind < DELETE_RANGE
        op = next_op(op)
        count += 1
    return count


def operations(record: bytes) -> list[tuple[bytes, int, bytes]]:
    """The key, kind and value of each operation in a commit's record."""
    size: size_t = len(record)
    op = cast(pointer[Op], slice_of(record).data + SEQ_SIZE)
    count = count_ops(op, slice_of(record).data + size) if size > SEQ_SIZE else 0
    if count == 0:
        raise MalformedRecordError
    found = []
    for _ in range(count):
        kind = op.kind + (APART if op.apart else 0)
        found.append((to_bytes(op_key(op)), kind, to_bytes(op_value(op))))
        op = next_op(op)
    return found


def check_record(record: p_uchar, size: size_t, last_seq: uint64_t) -> Py_ssize_t:
    """How many operations the next commit has, or zero for the note of an epoch."""
    if size <= SEQ_SIZE:
        raise MalformedRecordError
    seq: uint64_t = load_word(record)
    if seq == 0:
        if size != 24 or not isfinite(load_time(record + 8)):
            raise MalformedRecordError
        return 0
    count = count_ops(cast(pointer[Op], record + SEQ_SIZE), record + size)
    if count == 0:
        raise MalformedRecordError
    if seq != last_seq + 1:
        raise SkippedCommitError(seq)
    return count


def epoch_in(record: p_uchar, last_seq: uint64_t) -> tuple[float, int]:
    return load_time(record + 8), min(load_word(record + 16), last_seq)
