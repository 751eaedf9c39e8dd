"""A table's file taken apart and put together, by docs/format.md and with none of the product."""

import struct
from dataclasses import dataclass
from itertools import count

from crc32c import crc32c

FOOTER = struct.Struct("<8sIIQQI")
FOOTER_SIZE, HEADER_SIZE = FOOTER.size + 4, 10
RAW, COMPRESSED, TRAINED, DICTIONARY, LAST = range(5)


def varint(number):
    out = bytearray()
    while number > 127:
        out.append(number & 127 | 128)
        number >>= 7
    return bytes([*out, number])


def read_varint(data, at):
    number = 0
    for i in count():
        number |= (data[at + i] & 127) << 7 * i
        if data[at + i] < 128:
            return number, at + i + 1


def fold(word):
    product = word * 0x9E3779B97F4A7C15
    return product % (1 << 64) ^ product >> 64


def headed(offset, stored, flags):
    shape = len(stored) << 3 | flags
    mark = fold(fold(offset + 1) ^ shape) >> 48
    return struct.pack("<IIH", crc32c(stored) ^ offset, shape, mark) + stored


@dataclass
class Block:
    start: int  # of its header
    stored: bytes
    figures: list  # the varints of its record
    bound: bytes
    traits: bytes

    @property
    def stop(self):
        return self.start + HEADER_SIZE + len(self.stored)

    @property
    def entries(self):
        return self.figures[3] // 2

    @property
    def is_compressed(self):
        return self.figures[0] < self.figures[1]


class Layout:
    """`dictionary` is its zstd frame, or empty."""

    def __init__(self, data):
        self.footer = list(FOOTER.unpack_from(data[-FOOTER_SIZE:]))
        at = len(data) - FOOTER_SIZE - self.footer[4]
        self.filter = data[at - self.footer[3] : at]
        offset, at = read_varint(data, at)
        self.dictionary, self.blocks = data[at : at + offset][HEADER_SIZE:], []
        at += offset
        for _ in range(self.footer[2]):
            at, figures = at + 4, []
            for _ in range(7):
                figure, at = read_varint(data, at)
                figures.append(figure)
            bound, at = data[at : at + figures[6]], at + figures[6]
            traits = data[at : at + (9 if data[at] & 2 else 1)]
            stored = data[offset + HEADER_SIZE : offset + HEADER_SIZE + figures[0]]
            self.blocks.append(Block(offset, stored, figures, bound, traits))
            offset, at = self.blocks[-1].stop, at + len(traits)

    def preamble(self):
        return self.dictionary and headed(0, self.dictionary, DICTIONARY)

    def body(self, reshape=lambda flags: flags):
        out = bytearray(self.preamble())
        for block in self.blocks:
            form = (TRAINED if self.dictionary else COMPRESSED) if block.is_compressed else RAW
            out += headed(len(out), block.stored, reshape(form | LAST * (block is self.blocks[-1])))
        return bytes(out)

    def index(self):
        parts = [varint(len(self.preamble())), self.preamble()]
        for block in self.blocks:
            parts += struct.pack("<I", crc32c(block.stored)), *map(varint, block.figures)
            parts += block.bound, block.traits
        return b"".join(parts)
