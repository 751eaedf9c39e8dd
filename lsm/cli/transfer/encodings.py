"""Telling a text's encoding from its bytes."""

from __future__ import annotations

import codecs
import re

_MARKS = {  # UTF-32 first: its mark starts like that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What other encodings look like when they are read as Windows-1252.
_NOT_WESTERN = re.compile(
    rb"""(?=[\x80-\xff])(?:
      [\x81\x8d\x8f\x90\x9d\x83\x88\x98\xa4\xa6\xa8\xac\xaf\xb8]  # no letter, or a lone accent
    | (?<![A-Za-z\xc0-\xff])[\xc0-\xff]{3,}+(?![A-Za-z])          # a word of accents: Cyrillic
    | (?<![A-Za-z\x80-\xff])(?!(.)\1\1)[\x80-\x9f\xa1-\xff]{4,}+(?![A-Za-z])  # Asian
    | [\xc0-\xff]{6}
    | (?<=[A-Za-z\xc0-\xff])                                      # a sign in a word: Polish, DOS
      [\x80\x82\x84\x86\x87\x89\xa1-\xa3\xa5\xb1\xb3\xb9\xbc-\xbf][a-z\xe0-\xff]
    | (?<=[a-z])[\x8a\x8c\x8e\x9f]                                # a capital in a word: Mac
    | [\xc2-\xc5][\x80-\xbf]                                      # UTF-8, unless it is an accent
    | [\xe0-\xef](?![\xa0\x85\x94\xbb][\xa0\x80\x85\x94\x96\x97\xab\xbb])  # before punctuation
      [\x80-\xbf]{2}
    )""",
    re.VERBOSE,
)
# The Turkish dotless i has the byte of y-acute, which elsewhere comes with other acute vowels.
_Y_ACUTE = re.compile(rb"[\xdd\xfd]")
_NOT_TURKISH = re.compile(rb"[\xe1\xed\xf3\xfa\xe6\xf8\xc1\xcd\xd3\xda\xc6\x8a\x9a\x9e]")
_RARE_LETTER = re.compile("[šžðþýŠŽÐÞÝ]")


def by_mark(start: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)


def by_zeros(start: bytes) -> str | None:
    """UTF-16 and UTF-32 without a mark show by their zero bytes."""
    sample = start[:1024]
    zeros = [sample[at::4].count(0) > len(sample) / 16 for at in range(4)]
    return {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def first_not_utf8(chunk: bytes, *, is_last: bool) -> int | None:
    try:
        codecs.utf_8_decode(chunk, "strict", is_last)  # any other may end within a letter
    except UnicodeDecodeError as error:
        return error.start
    return None


def first_not_western(chunk: bytes) -> int | None:
    odd = _NOT_WESTERN.search(chunk)
    if not odd and not _NOT_TURKISH.search(chunk):
        odd = _Y_ACUTE.search(chunk)
    return odd.start() if odd else None


def word_to_check(chunk: bytes) -> str:
    """Of Western text, the word that is likeliest to show that it is something else."""
    words = [word for word in re.split(r'[\s,;"]', chunk.decode("cp1252")) if not word.isascii()]
    return next(filter(_RARE_LETTER.search, words), words[0] if words else "\xa0")
