"""A file to import, as text: unzipped, decoded, and with one kind of line end."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
import stat
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import IO, cast

from lsm.cli.failures import BadLine, Failure
from lsm.cli.terminal import OnProgress
from lsm.cli.transfer import encodings

CHUNK = 1 << 20
HEAD_LINES = 100
HEAD_SIZE = 2 << 20  # characters
LONGEST_ROW = 256 << 20  # bytes, as the longest value
TOO_LONG = f"the row is over the limit of {LONGEST_ROW >> 20} MiB"

_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive: save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    b"PAR1": "a Parquet file: convert it to CSV or JSON Lines",
    b"BZh91AY": "compressed with bzip2: pipe it in from bzcat",
    b"\xfd7zXZ": "compressed with xz: pipe it in from xzcat",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: pipe it in from zstdcat",
}


def utf8_size(text: str) -> int:
    return len(text) if text.isascii() else len(text.encode(errors="surrogatepass"))


class _Rejoined(io.BufferedIOBase):
    """A stream, with the bytes that were taken from its start put back. Pipes cannot seek."""

    def __init__(self, start: bytes, rest: IO[bytes]) -> None:
        self._start, self._rest = io.BytesIO(start), cast(io.BufferedIOBase, rest)

    def read(self, size: int | None = -1) -> bytes:
        if size is None or size < 0:
            return self._start.read() + self._rest.read()
        data = bytearray(self._start.read(size))
        # One `read` would loop in C, and wait on an idle pipe though a signal has come.
        while len(data) < size and (more := self._rest.read1(size - len(data))):
            data += more
        return bytes(data)


class Source:
    """`head` is the first lines, of which the last may be cut short. `notes` says what was assumed.

    The whole text can be read once, through either `texts` or `lines`.
    """

    def __init__(self, file: IO[bytes], name: str, encoding: str | None) -> None:
        self.name = name
        self.notes: list[str] = []
        self.progress: OnProgress = lambda done, total: None
        self._file = file
        self._size = _size_of(file)
        self._line = 1  # that the next chunk starts in
        self._rest = self._with_one_line_end(self._decoded(encoding))
        self._start = ""
        for text in self._rest:
            self._start += text
            if self._line > HEAD_LINES or len(self._start) >= HEAD_SIZE:
                break
        *whole, last = self._start.split("\n", HEAD_LINES)
        self.head = [*(line + "\n" for line in whole), *filter(None, [last])][:HEAD_LINES]

    def texts(self) -> Iterator[str]:
        """In pieces of about a megabyte, which may end anywhere."""
        return chain([self._start], self._rest)

    def lines(self) -> Iterator[str]:
        return chain.from_iterable(self._lines_by_piece())

    def _lines_by_piece(self) -> Iterator[Iterable[str]]:
        unfinished, number = bytearray(), 1  # in UTF-8, where one emoji widens no other letter

        def finish() -> list[str]:
            line = unfinished.decode(errors="surrogatepass")
            unfinished.clear()
            return [line] if line else []

        for text in self.texts():
            end, newline, later = text.partition("\n")
            unfinished += (end + newline).encode(errors="surrogatepass")
            if len(unfinished) > LONGEST_ROW:
                raise BadLine(self.name, number, TOO_LONG)
            if newline:
                yield finish()
                lines, newline, rest = later.rpartition("\n")
                yield io.StringIO(lines + newline)
                unfinished += rest.encode(errors="surrogatepass")
                number += text.count("\n")
        yield finish()

    def _chunks(self) -> Iterator[bytes]:
        start = self._file.read(2)
        stream: io.BufferedIOBase = _Rejoined(start, self._file)
        if start == b"\x1f\x8b":
            stream = gzip.GzipFile(fileobj=stream, mode="rb")
        try:
            while chunk := stream.read(CHUNK):
                yield chunk
                if self._size:
                    self.progress(self._file.tell(), self._size)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise Failure(f"{self.name}: the gzip data is damaged or cut short: {error}") from None

    def _decoded(self, given: str | None) -> Iterator[str]:
        chunks = self._chunks()
        first = next(chunks, b"")
        for magic, kind in _NOT_TEXT.items():
            if first.startswith(magic):
                raise Failure(f"{self.name} is {kind}")
        encoding = encodings.by_mark(first) or given or encodings.by_zeros(first)
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
        guessed = False
        for chunk in chain(filter(None, [first]), chunks, [b""]):
            if guessed:
                self._check_western(chunk, 0)
            elif encoding is None and not chunk.isascii():  # so far, any encoding would have done
                not_utf8 = encodings.first_not_utf8(chunk, is_last=len(chunk) < CHUNK)
                if not_utf8 is not None:
                    self._check_western(chunk, not_utf8)
                    self._note_guess(chunk)
                    guessed = True
                encoding = "cp1252" if guessed else "utf-8"
                decoder = codecs.getincrementaldecoder(encoding)()
            try:
                yield decoder.decode(chunk, final=not chunk)
            except UnicodeDecodeError as error:
                raise self._undecodable(
                    error.object, error.start, error.encoding, encoding
                ) from None
            except UnicodeError as error:
                raise Failure(f"{self.name}: {error}; check --encoding") from None

    def _check_western(self, chunk: bytes, not_utf8: int) -> None:
        """Blames the byte at which both readings have failed."""
        if (odd := encodings.first_not_western(chunk)) is not None:
            raise self._undecodable(chunk, max(odd, not_utf8), "cp1252", "UTF-8 or Windows-1252")

    def _undecodable(self, data: bytes, at: int, codec: str, expected: str | None) -> BadLine:
        before = data[:at].decode("latin-1" if codec == "charmap" else codec, "replace")
        return BadLine(
            self.name,
            self._line + len(re.findall(r"\r\n?|\n", before)),
            f"byte 0x{data[at]:02x} is not {expected} text: name the file's encoding with"
            " --encoding, such as cp1252, cp1250, cp1251 or shift_jis",
        )

    def _note_guess(self, chunk: bytes) -> None:
        self.notes.append(
            f"{self.name} is not UTF-8, and was read as Windows-1252:"
            f" if {encodings.word_to_check(chunk)!r:.40} is wrong, import it again with --encoding"
        )

    def _with_one_line_end(self, texts: Iterator[str]) -> Iterator[str]:
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        held = ""  # DOS ends a file with Ctrl-Z, which counts only if more follows
        for number, text in enumerate(texts):
            text = held + newlines.decode(text.lstrip("\ufeff") if number == 0 else text)
            self._line += text.count("\n")
            text, held = (text[:-1], "\x1a") if text.endswith("\x1a") else (text, "")
            yield text
        yield newlines.decode("", True)


def _size_of(file: IO[bytes]) -> int | None:
    try:
        status = os.fstat(file.fileno())
    except OSError:
        return None
    return status.st_size if stat.S_ISREG(status.st_mode) else None
