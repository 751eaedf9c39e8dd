"""The compiled JSON codec gives the first release's results and refusals, to the letter."""

import enum
import json
import math
import random
import struct
from collections import OrderedDict

from hypothesis import given
from hypothesis import strategies as st

from lsm.codecs import VALUE_CODECS
from tests.lsm import released_codecs

NEW, OLD = VALUE_CODECS["json"], released_codecs.VALUE_CODECS["json"]
Level = enum.IntEnum("Level", "LOW")

TEXT = st.text(st.characters(), max_size=40) | st.text('a"\\/\n\0\x1f\x7fé\u2028\ud800', max_size=4)
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | TEXT
VALUES = st.recursive(
    SCALARS | st.sampled_from([Level.LOW, b"", OrderedDict(a=1), 2**63, -(2**63), 10**30]),
    lambda inner: st.one_of(
        st.lists(inner),
        st.lists(inner).map(tuple),
        st.dictionaries(TEXT, inner),
        st.dictionaries(SCALARS | st.just(()), inner, max_size=2),
    ),
    max_leaves=10,
)


def outcome(function, argument):
    try:
        return repr(function(argument))
    except RecursionError:
        return RecursionError
    except (TypeError, ValueError) as error:
        return type(error), str(error)


def check(value):
    written = outcome(OLD.dumps, value)
    if type(written) is tuple and written[0] is UnicodeEncodeError:  # a surrogate is escaped now
        assert repr(NEW.loads(NEW.dumps(value))) == repr(json.loads(json.dumps(value)))
        return
    assert outcome(NEW.dumps, value) == written
    if type(written) is str:
        assert outcome(NEW.loads, OLD.dumps(value)) == outcome(OLD.loads, OLD.dumps(value))


@given(st.lists(VALUES, min_size=3, max_size=5))
def test_values(values):
    for value in values:
        check(value)


def test_numbers():
    generator = random.Random(1)
    for _ in range(10_000):
        short = round(generator.uniform(-1, 1) * 10 ** generator.randint(-6, 17), _ % 9)
        check([short, math.nextafter(short, 0), int(short * 1000)])
        check(struct.unpack("d", generator.randbytes(8))[0])
    check([0.0, -0.0, 1e-4, 9.9e-5, 1e9, 999999999.999999, 1e16, 5e-324, 10**18 - 1, 10**18])
    check(10**5000)


def test_every_character_and_many_names():
    check([chr(code) for code in range(300)])
    check([{f"{n}": n, f"é{n}": n, "": n} for n in range(3000)])


def test_depth_and_cycles():
    value = []
    for depth in range(20_000):
        value = {"a": value} if depth % 2 else [value]
        if depth < 70:
            check(value)
    check(value)
    assert outcome(NEW.loads, b"[" * 200_000) is RecursionError
    cycle = []
    cycle += cycle, cycle
    check(cycle)


def test_foreign_and_damaged_text():
    whole = (
        '{"a":[1,-0,-2.50,1e+3,true,false,null],"é":"x\\n\\u00e9\\ud83d\\ude00","a":{}}'.encode()
    )
    pieces = [*(bytes([byte]) for byte in b' "\\,:[]{}-+.eE019\0\n\xff'), b"", b"NaN", b"9" * 20]
    texts = [whole[:size] for size in range(len(whole) + 1)]
    texts += [b"\xef\xbb\xbf1", b"-Infinity", b"1e999", b"9" * 5000, b'"\\', b"1\0", b"tru", b"1."]
    texts += [
        whole[:at] + piece + whole[at + cut :]
        for at in range(len(whole) + 1)
        for piece in pieces
        for cut in (0, 1, 2)
    ]
    for text in texts:
        assert outcome(NEW.loads, text) == outcome(OLD.loads, text)


def test_a_lone_surrogate_is_escaped():
    value = {"caf\udce9": ["\\\ud800é"]}
    assert NEW.dumps(value) == '{"caf\\udce9":["\\\\\\ud800é"]}'.encode()
    assert NEW.loads(NEW.dumps(value)) == OLD.loads(NEW.dumps(value)) == value
