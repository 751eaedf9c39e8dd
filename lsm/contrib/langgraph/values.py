"""A channel's value, in pieces that its versions share.

A list of messages has a new version at each step, which mostly repeats the last. Stored whole,
a chat would grow with the square of its length. So all but the two ends of the serialized value
is cut into pieces, and a namespace stores each piece once, under its digest.
"""

from __future__ import annotations

from collections.abc import Collection
from hashlib import sha256
from typing import NamedTuple

from lsm.contrib.langgraph.thread import PIECE, VALUE, Key, Thread, WritableThread

HEAD_SIZE = 16  # covers a list's length, which changes as it grows
PIECE_SIZE = 2000  # hashlib lets go of the GIL from 2 KiB on, and may wait 5 ms to have it back
DIGEST_SIZE = 16

Blob = tuple[str, bytes]


class Value(NamedTuple):
    type: str
    head: bytes
    digests: list[bytes]
    tail: bytes


def store(thread: WritableThread, ns: str, channel: str, version: object, blob: Blob) -> None:
    type, data = blob[0], bytes(blob[1])
    starts = range(HEAD_SIZE, len(data) - PIECE_SIZE + 1, PIECE_SIZE)
    digests = []
    for start in starts:
        piece = data[start : start + PIECE_SIZE]
        digests.append(sha256(piece).digest()[:DIGEST_SIZE])
        if not thread.has(PIECE, ns, digests[-1]):
            thread.put((PIECE, ns, digests[-1]), piece)
    tail = data[HEAD_SIZE + len(starts) * PIECE_SIZE :]
    thread.put((VALUE, ns, channel, version), Value(type, data[:HEAD_SIZE], digests, tail))


def load(thread: Thread, ns: str, channel: str, version: object) -> Blob | None:
    row = thread.get(VALUE, ns, channel, version)
    if row is None:
        return None
    value = Value(*row)
    pieces = (thread.get(PIECE, ns, digest) for digest in value.digests)
    return value.type, b"".join([value.head, *pieces, value.tail])


def keep_only(thread: WritableThread, ns: str, versions: Collection[Key]) -> None:
    """Delete all but these pairs of a channel and a version, and their pieces."""
    needed = set()
    for key in thread.keys(VALUE, ns):
        if key[2:] in versions:
            needed.update(Value(*thread.get(*key)).digests)
        else:
            thread.delete(key)
    for key in thread.keys(PIECE, ns):
        if key[-1] not in needed:
            thread.delete(key)
