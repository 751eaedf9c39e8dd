"""The slow way into a key: subclasses and numpy's scalars become the plain types they stand for.

Each function returns an object of exactly the type that it names, or refuses. None rounds, since
two keys would then be one.
"""

from __future__ import annotations

import sys
from datetime import UTC, date, datetime, timedelta
from operator import index
from typing import Any
from uuid import UUID

FIRST_MOMENT = datetime.min.replace(tzinfo=UTC)
_ELEMENTS = "tuples of None, bool, int, float, str, bytes, date, datetime, UUID and tuple"


def _expected(kind: str, value: object, advice: str = "") -> TypeError:
    return TypeError(f"this keyspace takes {kind}, not {type(value).__name__}{advice}")


def _is_numpy(value: object, kind: str) -> bool:
    """A program that has one of numpy's scalars has imported numpy."""
    return isinstance(value, getattr(sys.modules.get("numpy"), kind, ()))


def as_utf8(text: object) -> bytes:
    if not isinstance(text, str):
        raise _expected("str", text)
    return b"".join((text.encode(),))


def as_int(number: Any) -> int:
    if type(number) is bool or not hasattr(number, "__index__"):
        raise _expected("int", number)
    return index(number)


def as_float(number: Any) -> float:
    if isinstance(number, float):
        return float.__float__(number) if issubclass(type(number), float) else float(number)
    if not _is_numpy(number, "floating"):
        if type(number) is bool or _is_numpy(number, "bool_") or not hasattr(number, "__index__"):
            raise _expected("float", number)
        number = index(number)
    try:
        rounded = float(number)
    except OverflowError:
        raise ValueError("the integer is too large for a float key") from None
    if rounded != number and rounded == rounded:
        raise ValueError(f"no float is exactly {number!s:.40}: round it with float()")
    return rounded


def as_date(day: Any) -> date:
    if _is_numpy(day, "datetime64"):
        day = _numpy_day(day)
    if isinstance(day, datetime):
        raise _expected("date", day, ": call .date(), or use keys='datetime'")
    if not isinstance(day, date):
        raise _expected("date", day)
    return date(day.year, day.month, day.day)


def _numpy_day(moment: Any) -> date:
    if moment.dtype.name not in (
        "datetime64[D]",
        "datetime64[W]",
        "datetime64[M]",
        "datetime64[Y]",
    ):
        raise _without_zone("a datetime64 finer than a day", ".astype('M8[us]').item()")
    day = moment.item()
    if not isinstance(day, date):
        raise ValueError(f"{moment} is not a date in the years 1 to 9999")
    return day


def _without_zone(what: str, conversion: str = "") -> ValueError:
    return ValueError(
        f"a key needs a time zone, and {what} has none:"
        f" call {conversion}.replace(tzinfo=UTC) if it is in UTC,"
        f" or {conversion}.astimezone() if it is local time"
    )


def since_first_moment(moment: Any) -> timedelta:
    if _is_numpy(moment, "datetime64"):
        raise _without_zone("a datetime64", ".astype('M8[us]').item()")
    if not isinstance(moment, datetime):
        raise _expected("datetime", moment)
    if moment.utcoffset() is None:
        raise _without_zone("a naive datetime")
    if getattr(moment, "nanosecond", 0):  # as pandas has
        raise ValueError("a datetime key holds whole microseconds: round off its nanoseconds")
    return datetime.__sub__(moment, FIRST_MOMENT)


def uuid_bytes(identifier: object) -> bytes:
    if not isinstance(identifier, UUID):
        raise _expected("UUID", identifier)
    return int.to_bytes(identifier.int, 16)


def as_tuple(elements: object) -> tuple[object, ...]:
    if not isinstance(elements, tuple):
        raise _expected("tuple", elements)
    return tuple(elements)


def as_element(element: Any) -> object:
    """For what a tuple holds, other than datetimes and UUIDs."""
    if isinstance(element, str):
        return as_utf8(element).decode()
    if isinstance(element, bytes):
        return b"".join((element[:],))
    if isinstance(element, tuple):
        return tuple(element)
    if isinstance(element, float) or _is_numpy(element, "floating"):
        return as_float(element)
    if _is_numpy(element, "bool_"):
        return bool(element)
    if hasattr(element, "__index__"):
        return index(element)
    if isinstance(element, date) or _is_numpy(element, "datetime64"):
        return as_date(element)
    raise _expected(_ELEMENTS, element)
