"""Records that come with Python or the system: loaded, compacted, and read after reopening.

Then the large values of `real_values`.
"""

import json
import random
import shutil
import subprocess
import sys
import sysconfig
import unicodedata
from pathlib import Path

from bench import real_values
from bench.real_values import LSM_PEERS
from bench.tools import Row, batches, call_each, check, exhaust, fresh, per_op

ENGINES = ["snaplsm", "plyvel", "rocksdict", "rocksdict-zstd", "rocksdict-blobs", "lmdb"]
FIRST_GETS, LATER_GETS = 2000, 200_000


def packages():
    """The package descriptions that APT has on disk: 50 MB on Debian, and none without APT."""
    if not shutil.which("apt-cache"):
        return {}
    listing = subprocess.run(["apt-cache", "dumpavail"], capture_output=True, check=True).stdout
    return {record.split(None, 2)[1]: record for record in listing.split(b"\n\n") if record.strip()}


def source():
    """The standard library, twenty lines to a record."""
    root, records = Path(sysconfig.get_path("stdlib")), {}
    for path in sorted(root.rglob("*.py")):
        name = path.relative_to(root)
        if "site-packages" not in name.parts:
            lines = path.read_bytes().splitlines(keepends=True)
            for at in range(0, len(lines), 20):
                records[b"%s:%06d" % (bytes(name), at)] = b"".join(lines[at : at + 20])
    return records


def characters():
    """What Unicode says of each character, by its name."""
    properties = ["category", "bidirectional", "combining", "east_asian_width", "decomposition"]
    records = {}
    for character in map(chr, range(sys.maxunicode + 1)):
        if name := unicodedata.name(character, ""):
            record = {"character": character, "code": ord(character), "name": name}
            record |= {each: getattr(unicodedata, each)(character) for each in properties}
            records[name.encode()] = json.dumps(record).encode()
    return records


DATA = {"text": packages, "source code": source, "JSON": characters}
MEASURES = {
    "load": Row("put in batches, and compact", None),
    "disk": Row("disk, of the data", 1.2, "%"),
    "first": Row(f"the first {FIRST_GETS:,} gets after opening", 1.5, rivals=LSM_PEERS),
    "later": Row("random gets after that", 0.7),
    "scan": Row("full scan after reopening, per pair", None),
}
ROWS = {
    f"{data} {name}": row._replace(label=f"{data}: {row.label}")
    for data in DATA
    for name, row in MEASURES.items()
} | real_values.ROWS


def run(make_engine, scale):
    for data, read in DATA.items():
        pairs = sorted(read().items())
        if pairs := pairs[: int(len(pairs) * scale)]:
            for name, figure in _measure(make_engine(), pairs, int(LATER_GETS * scale)):
                yield f"{data} {name}", figure
    yield from real_values.run(make_engine, scale)


def _measure(engine, pairs, reads):
    generator, expected = random.Random(1), dict(pairs)
    keys = list(expected)
    first, later = (fresh(generator.choices(keys, k=count)) for count in (FIRST_GETS, reads))
    shuffled = batches(generator.sample(pairs, len(pairs)))

    yield "load", per_op(len(pairs), _load, engine, shuffled)
    engine.reopen()
    yield "disk", 100 * engine.disk_bytes() / sum(len(key) + len(value) for key, value in pairs)
    yield "first", per_op(len(first), call_each, engine.reader(), first)
    yield "later", per_op(len(later), call_each, engine.reader(), later)
    check(engine.reader(), later, expected)
    engine.reopen()
    yield "scan", per_op(len(pairs), lambda: exhaust(engine.scan()))
    assert list(engine.scan()) == pairs
    engine.close()


def _load(engine, grouped):
    call_each(engine.write_batch, grouped)
    if engine.compact:
        engine.compact()
