"""The rows of a JSON file. Each is stored as it was written, so that no number loses a digit."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from lsm.cli.failures import Failure
from lsm.cli.stores import listed
from lsm.cli.terminal import Digits, to_json
from lsm.cli.transfer.json_stream import JsonObjects
from lsm.cli.transfer.rows import KeyRecipe, Rows, loosely, matching
from lsm.cli.transfer.source import Source

LONG_ROW = 8 << 20
_STRING_OR_SPACE = re.compile(r'("(?:[^"\\]++|\\.)*+")|\s+')
_MISSING = object()


class JsonRows(Rows):
    def __init__(self, source: Source, key: KeyRecipe) -> None:
        super().__init__(source)
        self._key = key
        number = Digits if key.is_compound else str  # a compound key tells 1 from "1"
        self._decoder = partial(json.JSONDecoder, parse_int=number, parse_float=number)
        self._decode_whole = self._decoder().raw_decode

    def __iter__(self) -> Iterator[tuple[str, str]]:
        recipe = self._key
        is_simple = len(recipe.names) == 1 and not recipe.numbered
        objects = JsonObjects(self.source, self._decode)
        for count, (self.line, text, record) in enumerate(objects, 1):
            if is_simple:
                key = self._part(record, recipe.names[0])
            else:
                key = recipe.text([self._part(record, name) for name in recipe.names], count)
            yield key, _STRING_OR_SPACE.sub(r"\1", text) if "\n" in text else text
        if not self.line and not objects.saw_array:
            raise Failure(f"{self.source.name} is empty")

    def _decode(self, text: str, at: int) -> tuple[Any, int]:
        """Of a long row, leaves out the inner objects that no key can be in, to save memory."""
        if len(text) < LONG_ROW:
            return self._decode_whole(text, at)
        steps = {loosely(step) for name in self._key.names for step in name.split(".")[1:]}
        nothing: dict[str, Any] = {}
        outermost = nothing

        def if_needed(members: dict[str, Any]) -> dict[str, Any]:
            nonlocal outermost
            outermost = members  # it is the last to be finished
            names = (loosely(step) for name in members for step in name.split("."))
            return members if steps and not steps.isdisjoint(names) else nothing

        _, end = self._decoder(object_hook=if_needed).raw_decode(text, at)
        return outermost, end

    def _part(self, record: dict[str, Any], name: str) -> Any:
        part = record[name] if name in record else self._find(record, name)
        if isinstance(part, str) and (part.strip() or self._key.is_compound):
            return part
        if isinstance(part, Digits):
            return part
        if part is _MISSING:
            raise self.fault(
                f"no field {name!r} for --key; it has {listed(list(record))}" + _advice(record)
            )
        inner = next(iter(part), None) if isinstance(part, dict) else None
        raise self.fault(
            f"the key {name!r} is {to_json(part):.40}, not text or a number"
            + ("" if inner is None else f": name a field in it, as --key {name + '.' + inner!r}")
        )

    def _find(self, item: Any, path: str) -> Any:
        """A dot leads into an object or an array, unless it is part of a field's name."""
        steps = path.split(".")
        for count in range(len(steps), 0, -1):
            inner = self._member(item, ".".join(steps[:count]))
            if inner is not _MISSING and count < len(steps):
                inner = self._find(inner, ".".join(steps[count:]))
            if inner is not _MISSING:
                return inner
        return _MISSING

    def _member(self, item: Any, name: str) -> Any:
        if isinstance(item, list):
            return item[int(name)] if name.isdecimal() and int(name) < len(item) else _MISSING
        if not isinstance(item, dict):
            return _MISSING
        meant = [name] if name in item else matching(item, name)
        if len(meant) > 1:
            raise self.fault(f"--key must be exactly one of {listed(meant)}")
        return item[meant[0]] if meant else _MISSING


def _advice(record: dict[str, Any]) -> str:
    for name, member in record.items():
        if isinstance(member, list) and member and isinstance(member[0], dict):
            return f". If the rows are in {name!r}, pipe them in from jq '.[{to_json(name)}]'"
    return ""
