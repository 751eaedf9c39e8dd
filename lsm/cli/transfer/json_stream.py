"""The objects of a JSON file, one at a time: those of an array, or those that follow each other."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import Any

from lsm.cli.failures import BadLine
from lsm.cli.transfer.source import CHUNK, LONGEST_ROW, TOO_LONG, Source, utf8_size

Decode = Callable[[str, int], tuple[Any, int]]  # as `JSONDecoder.raw_decode`

_NOT_SPACE = re.compile(r"[^\s\ufeff]")  # files that were joined have a mark at each seam
_NOT_BRACKETS = bytes(set(range(256)).difference(b"[]{}"))
_STEPS = {ord("["): 1, ord("{"): 1, ord("]"): -1, ord("}"): -1}
_LONGEST_TOKEN = 12  # that json refuses when it is cut short, as "-Infinit" or half an escape


class _Depth:
    """Finds where an object ends without building it, which takes many times its size."""

    def __init__(self) -> None:
        self._depth = 1  # its opening brace is not fed
        self._in_string = False
        self._escape = ""

    def ends_in(self, text: str) -> bool:
        text = (self._escape + text).replace("\\\\", "").replace('\\"', "")
        self._escape = "\\" if text.endswith("\\") else ""
        parts = text.split('"')
        outside = "".join(parts[self._in_string :: 2]).encode(errors="replace")
        self._in_string ^= len(parts) % 2 == 0
        steps = map(_STEPS.__getitem__, outside.translate(None, _NOT_BRACKETS))
        depths = list(accumulate(steps, initial=self._depth))
        self._depth = depths[-1]
        return 0 in depths


class JsonObjects:
    """Yields each object's line, its text, and what `decode` makes of it."""

    def __init__(self, source: Source, decode: Decode) -> None:
        self._name = source.name
        self._texts = filter(None, source.texts())
        self._decode = decode
        self._text = ""
        self._at = 0
        self._line = 1  # of `_at`
        self._column = 0  # of the start of `_text`
        self.saw_array = False

    def __iter__(self) -> Iterator[tuple[int, str, dict[str, Any]]]:
        while first := self._peek():
            if first != "[":
                yield self._object()
                continue
            self.saw_array = True
            self._at += 1
            after = self._peek()
            while after != "]":
                yield self._object()
                if (after := self._peek()) == ",":
                    self._at += 1
                elif after != "]":
                    raise self._invalid("Expecting ',' or ']'", self._at)
            self._at += 1

    def _peek(self) -> str:
        """Move to the next character that is not a space. There is none at the end."""
        while True:
            found = _NOT_SPACE.search(self._text, self._at)
            end = found.start() if found else len(self._text)
            self._line += self._text.count("\n", self._at, end)
            self._at = end
            if found:
                return found[0]
            if not self._read_on():
                return ""

    def _object(self) -> tuple[int, str, dict[str, Any]]:
        if (first := self._peek()) != "{":
            if first and first in '["-0123456789tfnNI':
                raise BadLine(self._name, self._line, "not a JSON object, as each row must be")
            raise self._invalid("Expecting value", self._at)
        while True:
            try:
                record, end = self._decode(self._text, self._at)
                break
            except json.JSONDecodeError as error:
                near_end = error.pos > len(self._text) - _LONGEST_TOKEN
                if not ((near_end or error.msg.startswith("Unterminated")) and self._read_on()):
                    raise self._invalid(error.msg.removesuffix(" at"), error.pos) from None
            except (ValueError, RecursionError) as error:
                raise BadLine(self._name, self._line, error) from None
        line, text = self._line, self._text[self._at : end]
        self._line += text.count("\n")
        self._at = end
        if end > 4 * CHUNK:
            self._drop_read()
        return line, text, record

    def _drop_read(self) -> None:
        self._column = self._column_of(self._at)
        self._text, self._at = self._text[self._at :], 0

    def _read_on(self) -> bool:
        """Add a piece of the file; or if the object at hand is long, all the rest of it."""
        pending = len(self._text) - self._at
        pieces = self._rest_of_object() if pending > CHUNK else [next(self._texts, "")]
        if not any(pieces):
            return False
        self._drop_read()
        self._text = "".join([self._text, *pieces])
        return True

    def _rest_of_object(self) -> list[str]:
        depth, start = _Depth(), self._text[self._at + 1 :]
        pieces, size = [], utf8_size(start)
        if depth.ends_in(start):
            return [next(self._texts, "")]
        for piece in self._texts:
            pieces.append(piece)
            if depth.ends_in(piece):
                break
            if (size := size + utf8_size(piece)) > LONGEST_ROW:
                raise BadLine(self._name, self._line, TOO_LONG)
        return pieces

    def _column_of(self, at: int) -> int:
        newline = self._text.rfind("\n", 0, at)
        return at - newline - 1 if newline >= 0 else self._column + at

    def _invalid(self, cause: str, at: int) -> BadLine:
        line = self._line + self._text.count("\n", self._at, at)
        place = f"column {self._column_of(at) + 1}"
        if at >= len(self._text):
            place = "the end of the file"
        elif line > self._line:
            place = f"line {line}, {place}"
        if rest := self._text[at : at + 16].partition("\n")[0]:
            place += f", where it has {rest!r}"
        if rest[:1] in ("]", "}") and self._text[:at].rstrip().endswith(","):
            place += " after a comma"
        return BadLine(self._name, self._line, f"not valid JSON: {cause} at {place}")
