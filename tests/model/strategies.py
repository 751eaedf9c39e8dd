"""What the model test draws from: few keys, so that writes meet, and values of every size."""

from random import Random

from hypothesis import strategies as st

KEYS = [
    b"",
    b"\0",
    b"a",
    b"a\0",
    b"ab",
    b"a\xff",
    b"b",
    b"c" * 300,
    b"d",
    b"e",
    b"\xff",
    b"\xff\xff",
]
NAMES = [None, "left", "right"]

keys = st.sampled_from(KEYS)
bounds = st.none() | keys
names = st.sampled_from([None, None, *NAMES])
# The largest fills a block, so that a key's versions spill from one into the next.
values = st.builds(
    lambda b, n: b * n, st.binary(min_size=1, max_size=2), st.sampled_from([0, 1, 1, 90, 90, 2100])
)
# Noise that fills a segment of the log, so that the flush keeps the segment as a file of values.
values = st.one_of(*[values] * 5, st.integers(0, 3).map(lambda seed: Random(seed).randbytes(9000)))
plain_puts = st.tuples(st.just("put"), names, keys, values, st.none())
plain_ops = plain_puts | st.tuples(st.just("delete"), names, keys)
all_ops = st.one_of(
    plain_ops,
    plain_puts,
    st.tuples(st.just("put"), names, keys, values, st.sampled_from([0, 1, 3, 20])),
    st.tuples(st.just("append"), names, keys, values),
    st.tuples(st.just("append"), names, keys, st.just(b"+")),
    st.tuples(st.just("delete_range"), names, bounds, bounds),
    st.tuples(st.just("delete_prefix"), names, keys),
)
saved_options = st.fixed_dictionaries(
    {},
    optional={
        "gc": st.sampled_from(["watermark", "interval"]),
        "keep_history": st.sampled_from([0, 0, 5]),
        "max_versions": st.sampled_from([None, None, 1, 3]),
    },
)
passing_options = st.fixed_dictionaries(
    {
        "memtable_size": st.sampled_from([1024, 1024, 32768]),
        "table_size": st.sampled_from([1024, 65536]),
        "cache_size": st.sampled_from([0, 65536, 1 << 24]),
        "large_value_size": st.sampled_from([64, 64, 150, None, 1 << 20]),
        "compression": st.sampled_from(["zstd", None]),
    }
)
cursor_moves = st.tuples(st.just("seek"), keys) | st.tuples(
    st.sampled_from(["first", "last", "next", "next", "prev", "prev"])
)
reopenings = st.sampled_from(["close", "kill", "checkpoint"])
choice = st.integers(0, 1000)
