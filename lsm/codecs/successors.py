"""The least key after all those that start with a prefix: where a `delete_prefix` stops."""

from __future__ import annotations

import math
import sys
from datetime import UTC, date, datetime, timedelta
from typing import Any

from lsm.codecs.key_decoder import load_uuid

_LAST_BEFORE_SURROGATES, _FIRST_AFTER_SURROGATES = 0xD7FF, 0xE000


def after_prefix(prefix: str | tuple[Any, ...]) -> str | tuple[Any, ...] | None:
    """None if there is no such key. The prefix must be as a key codec decodes it."""
    if isinstance(prefix, str):
        stem = prefix.rstrip(chr(sys.maxunicode))
        if not stem:
            return None
        last = ord(stem[-1])
        following = _FIRST_AFTER_SURROGATES if last == _LAST_BEFORE_SURROGATES else last + 1
        return stem[:-1] + chr(following)
    for at in reversed(range(len(prefix))):
        if (element := _next_element(prefix[at])) is not None:
            return *prefix[:at], element
    return None


def _next_element(element: Any) -> Any:
    """In the order of `key_layout.pxd`: after the last of one type comes the first of the next."""
    match element:
        case None:
            return b""
        case bytes():
            return element + b"\0"
        case str():
            return element + "\0"
        case tuple():
            return *element, None
        case bool():
            return date.min if element else True
        case int():
            return element + 1
        case float():
            return False if element == math.inf else math.nextafter(element, math.inf)
        case datetime():
            is_last = element == datetime.max.replace(tzinfo=UTC)
            return load_uuid(bytes(16)) if is_last else element + timedelta.resolution
        case date():
            is_last = element == date.max
            return datetime.min.replace(tzinfo=UTC) if is_last else element + date.resolution
    number = element.int + 1  # of a UUID
    return None if number >> 128 else load_uuid(number.to_bytes(16))
