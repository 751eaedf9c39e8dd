"""Consecutive appends to one key, newest first, kept until their base is known.

An append written before its base expired goes with the base; one written later starts a new
value, with no expiry. Where a value is apart its parts are joined, so none of its bytes is read.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import cython
from cython import NULL, address, bint, cast, double, pointer, size_t, sizeof
from cython.cimports.compaction.deltas import Delta, make_entry
from cython.cimports.libc.math import INFINITY
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.sstable.entry import (
    APPEND,
    DELETE,
    EXPIRED,
    EXPIRING,
    MAX_USER_VALUE,
    NEVER,
    PUT,
    STAMP_SIZE,
    Entry,
    Slice,
    content_of,
    has_expiry,
    key_of,
    last_delta_of,
    size_of,
    time_of,
    value_of,
)
from cython.cimports.sstable.parts import (
    Part,
    bytes_within,
    end_of,
    first_part,
    inline_part,
    next_part,
    value_length,
)

if TYPE_CHECKING:
    from sstable.memory import Buffer


class Deltas:
    def __init__(self) -> None:
        self.records = Buffer()
        self.entries = Buffer()
        self.result = Buffer()
        self.count: size_t = 0
        self.suffix_bytes: size_t = 0
        self.parts_bytes: size_t = 0  # of the entries that are apart
        self.open_part: size_t = 0  # in `result`: its last part, if more bytes can join that

    def at(self, number: size_t) -> pointer[Delta]:
        return cast(pointer[Delta], self.records.data) + number

    def entry(self, number: size_t) -> pointer[Entry]:
        return cast(pointer[Entry], self.entries.data + self.at(number).offset)

    def push(self, entry: pointer[Entry], until: uint64_t) -> cython.int:
        delta = cast(pointer[Delta], self.records.extend(sizeof(Delta)))
        delta.offset = self.entries.size
        delta.until = until
        self.entries.append(entry, size_of(entry))
        self.count += 1
        self.suffix_bytes += value_length(entry)
        self.parts_bytes += content_of(entry).size if entry.apart else 0
        return 0

    def clear(self) -> cython.void:
        self.count = self.suffix_bytes = self.parts_bytes = 0
        self.records.size = self.entries.size = 0

    def fit_with(self, base: pointer[Entry]) -> bint:
        """Whether one entry can hold the whole value."""
        size: size_t = self.suffix_bytes + (value_length(base) if base else 0)
        parts: size_t = self.parts_bytes + (content_of(base).size if base and base.apart else 0)
        # At worst each part comes with the head of another, for the plain bytes beside it.
        return size + (2 * parts + sizeof(Part) if parts else 0) <= MAX_USER_VALUE

    def next_read(self, number: size_t) -> size_t:
        number += 1
        while number < self.count and self.at(number).until == 0:
            number += 1
        return number

    def trace(self, base: pointer[Entry]) -> cython.void:
        """Find where each delta's value begins, and when it expires."""
        exists: bint = base != NULL and base.kind != DELETE
        origin: size_t = self.count if exists else self.count - 1
        expires: double = time_of(base) if exists and has_expiry(base.kind) else INFINITY
        last_delta: uint64_t = last_delta_of(base) if exists else NEVER
        number: size_t = self.count
        while number:
            number -= 1
            if time_of(self.entry(number)) >= expires or self.entry(number).seq > last_delta:
                origin, expires, last_delta = number, INFINITY, NEVER
            self.at(number).origin = origin
            self.at(number).expires = expires

    def whole_value(self, number: size_t, base: pointer[Entry]) -> pointer[Entry]:
        """A put of the value as it was after one delta. Needs `trace`."""
        delta = self.at(number)
        kind: cython.int = EXPIRING if delta.expires < INFINITY else PUT
        if delta.origin == self.count and base.kind == EXPIRED:
            seq: uint64_t = self.entry(number).seq
            made = make_entry(self.result, key_of(base), seq, EXPIRED, base.value_size)
            memcpy(value_of(made).data, value_of(base).data, base.value_size)
            return made
        if delta.origin == self.count:
            return self.concatenate(number, self.count, kind, delta.expires, base)
        return self.concatenate(number, delta.origin + 1, kind, delta.expires, NULL)

    def joined(self, first: size_t, stop: size_t) -> pointer[Entry]:
        """One append for several, none of which but the oldest starts a new value."""
        return self.concatenate(first, stop, APPEND, time_of(self.entry(stop - 1)), NULL)

    def concatenate(
        self, first: size_t, stop: size_t, kind: cython.int, time: double, base: pointer[Entry]
    ) -> pointer[Entry]:
        newest = self.entry(first)
        make_entry(self.result, key_of(newest), newest.seq, kind, 0)
        start: size_t = self.result.size
        if kind != PUT:
            self.result.append(address(time), STAMP_SIZE)
        apart: bint = base != NULL and base.apart
        i: size_t
        for i in range(first, stop):
            apart |= self.entry(i).apart
        self.open_part = 0
        if base != NULL:
            self.add_content(base, apart)
        while stop > first:
            stop -= 1
            self.add_content(self.entry(stop), apart)
        made = cast(pointer[Entry], self.result.data)
        made.value_size = self.result.size - start
        made.apart = apart
        return made

    def add_content(self, entry: pointer[Entry], as_parts: bint) -> cython.int:
        content = content_of(entry)
        if not as_parts:
            return self.result.append(content.data, content.size)
        if not entry.apart:
            return self.add_inline(content)
        part = first_part(content)
        while part < end_of(content):
            if part.file:
                self.result.append(part, sizeof(Part))
                self.open_part = 0
            else:
                self.add_inline(bytes_within(part))
            part = next_part(part)
        return 0

    def add_inline(self, data: Slice) -> cython.int:
        if not self.open_part:
            self.open_part = self.result.size
            cast(pointer[Part], self.result.extend(sizeof(Part)))[0] = inline_part(0)
        part = cast(pointer[Part], self.result.data + self.open_part)
        part.size += data.size
        return self.result.append(data.data, data.size)
