"""Fuzzes the store's decoders with input whose checksums are valid.

Whatever its files hold, using the store gives data or an `lsm.Error`.
"""

import argparse
import faulthandler
import json
import struct
import time
from contextlib import suppress
from itertools import count, islice
from random import Random

import zstandard
from crc32c import crc32c

import lsm
from lsm.disk import manifest
from tests.durability.damage import build
from tests.durability.disk import scratch, write_image
from tests.durability.failures import quiet
from tests.durability.power_cuts import explained
from tests.sstable.layout import FOOTER, Layout, varint
from wal.frame import header, salt
from wal.reader import read_copy

CASES = 100  # for each seed
PART = struct.Struct("<QIIII")
HANG = 60  # seconds
EDGES = [0, 1, 2, 7, 8, 127, 128, 255, 511, 512, 513, 65535, 65552, 1 << 28, 1 << 31, 1 << 32]
EDGES += [(1 << 62) - 1, (1 << 63) - 1, (1 << 64) - 1]


def mutate_number(number, random):
    return random.choice([random.choice(EDGES), number + 1, max(0, number - 1), number * 2])


def mutate_bytes(data, random):
    data = bytearray(data)
    for _ in range(random.choice([1, 1, 1, 2, 5])):
        at = random.randrange(min(len(data), random.choice([24, 1 << 30])) + 1)
        edge, size = random.choice(EDGES), random.choice([1, 1, 4, 8])
        new = random.choice(
            [
                bytes(byte ^ 1 << random.randrange(8) for byte in data[at : at + 1]),
                edge.to_bytes(8, "little")[:size],
                varint(edge),
                struct.pack("<d", random.choice([float("nan"), float("inf"), -1.0])),
                data[random.randrange(len(data) + 1) :][: random.randrange(40)],
            ]
        )
        data[at : at + random.choice([len(new)] * 6 + [0, size, len(data)])] = new
    return bytes(data)


def mutate_json(value, random):
    if isinstance(value, dict | list) and value and random.random() < 0.95:
        keys = list(value) if isinstance(value, dict) else range(len(value))
        at = "runs" if "runs" in keys and random.random() < 0.4 else random.choice(keys)
        if isinstance(value, list) and any(value):
            at = random.choice([i for i in keys if value[i]])
        value[at] = mutate_json(value[at], random)
        return value
    if random.random() < 0.85:
        if isinstance(value, list):
            return random.choice([value[::-1], value + value[-1:], value[1:]])
        if isinstance(value, bool):
            return not value
        if isinstance(value, int):
            return mutate_number(value, random)
        with suppress(TypeError, ValueError):
            return mutate_bytes(bytes.fromhex(value), random).hex()
    return random.choice([None, -1, 0, 5, 1e308, -1e308, float("nan"), "", "zz", [], [[]], {}])


def newest_manifest(image):
    name = max(name for name in image if name.endswith(".manifest"))
    return name, json.loads(image[name][20:])


def fuzz_manifest(image, random):
    name, body = newest_manifest(image)
    return {name: manifest.frame(json.dumps(mutate_json(body, random)).encode())}


def fuzz_log(image, random):
    name = max(name for name in image if name.endswith(".log"))
    log_id, number = newest_manifest(image)[1]["store_id"], int(name.partition(".")[0])
    records = list(read_copy(image[name], log_id, number))
    at = random.randrange(len(records))
    records[at] = mutate_bytes(records[at], random)
    out = header()
    for record in records:
        size = len(record) if random.random() < 0.98 else mutate_number(len(record), random)
        synced = random.choice([0, len(out), random.choice(EDGES)])
        mark = len(out) ^ salt(log_id, number)
        rest = struct.pack("<III", size % (1 << 32), mark, synced % (1 << 32)) + record
        out += struct.pack("<I", crc32c(rest)) + rest
    return {name: out}


def change_entries(block, change, dictionary, random):
    plain = block.stored
    if block.is_compressed:
        plain = zstandard.ZstdDecompressor(dictionary).decompress(plain)
    plain = change(plain)
    packed = zstandard.ZstdCompressor(dict_data=dictionary).compress(plain)
    block.stored = min(plain, random.choice([plain, packed]), key=len)
    block.figures[:2] = len(block.stored), len(plain)


def mutate_block(block, dictionary, random):
    part = random.choice(["entries"] * 5 + ["stored", "figure", "figure", "bound", "traits"])
    if part == "entries":
        change_entries(block, lambda plain: mutate_bytes(plain, random), dictionary, random)
    elif part == "stored":
        block.stored = mutate_bytes(block.stored, random)
        block.figures[0] = len(block.stored)
    elif part == "figure":
        at = random.randrange(7)
        block.figures[at] = mutate_number(block.figures[at], random)
    elif part == "traits":
        block.traits = random.choice([b"\1", b"\3" + bytes(8), mutate_bytes(block.traits, random)])
    else:
        block.bound = mutate_bytes(block.bound, random)
        block.figures[6] = len(block.bound)


def fuzz_values(image, random):
    """Forge a reference in a table, or the piece that it refers to."""
    _, body = newest_manifest(image)
    infos = [table for run in body["runs"] for table in run if "values" in table]
    if not infos:
        return {}
    info = random.choice(infos)
    number = random.choice(info["values"]["files"])[0]
    file = f"{number:06}.values"
    content = bytearray(image[file])

    def forge(plain):
        at = plain.find(struct.pack("<Q", number))
        if at < 0 or at + PART.size > len(plain):
            return plain
        part = list(PART.unpack_from(plain, at))
        if random.random() < 0.6:
            field = random.randrange(4)
            part[field] = mutate_number(part[field], random) % (1 << 32)
        piece = slice(part[1], part[1] + min(part[2], 1 << 16))
        size = len(content[piece])
        content[piece] = mutate_bytes(content[piece], random).ljust(size, b"\0")[:size]
        part[4] = crc32c(bytes(content[piece]))
        return plain[:at] + PART.pack(*part) + plain[at + PART.size :]

    return fuzz_table(image, random, info["number"], forge) | {file: bytes(content)}


def fuzz_table(image, random, number=None, forge=None):
    name, body = newest_manifest(image)
    infos = {f"{info['number']:06}.table": info for run in body["runs"] for info in run}
    weights = [4 if Layout(image[table]).dictionary else 1 for table in infos]
    [table] = random.choices(list(infos), weights)
    table = table if number is None else f"{number:06}.table"
    info, layout = infos[table], Layout(image[table])
    trained = layout.dictionary and zstandard.decompress(layout.dictionary)
    parts = ["block"] * 7 + ["filter", "index", "footer", "headers", "preamble"]
    part = random.choice(parts + ["dictionary"] * (4 if trained else 0))
    dictionary = zstandard.ZstdCompressionDict(trained) if trained else None
    if forge is not None:
        part = None
        for block in layout.blocks:
            change_entries(block, forge, dictionary, random)
    if part == "block":
        mutate_block(random.choice(layout.blocks), dictionary, random)
    elif part == "dictionary":  # a magic number, an id, entropy tables, then content
        at = random.choice([60, 60, len(trained)])
        head = trained[:8] + mutate_bytes(trained[8:at], random)
        layout.dictionary = zstandard.compress(head + trained[at:])
    elif part == "preamble":
        layout.dictionary = mutate_bytes(layout.dictionary, random)
    blocks = layout.body(lambda flags: random.randrange(8) if part == "headers" else flags)
    bloom = mutate_bytes(layout.filter, random) if part == "filter" else layout.filter
    index = mutate_bytes(layout.index(), random) if part == "index" else layout.index()
    footer = [*layout.footer[:3], len(bloom), len(index), crc32c(bloom + index)]
    if part == "footer":
        at = random.randrange(1, 5)
        footer[at] = mutate_number(footer[at], random) % (1 << (32 if at < 3 else 64))
    end = FOOTER.pack(*footer)
    data = b"".join([blocks, bloom, index, end, struct.pack("<I", crc32c(end))])
    info |= {"size": len(data), "checksum": crc32c(end)}
    if random.random() < (0.7 if part == "headers" else 0.2):  # repair must go by the headers
        data = blocks
    return {table: data, name: manifest.frame(json.dumps(body).encode())}


def uses(db):
    keys = [b"%03d" % number for number in range(0, 40, 3)]
    yield db.verify
    for name in [None, *db.keyspaces()]:
        space = db.keyspace(name) if name else db
        yield lambda space=space: list(space.scan())
        yield lambda space=space: list(space.scan(reverse=True))
        yield lambda space=space: [space.count(key) for key in keys]
        yield lambda space=space: [(space.get(key), space.history(key)) for key in keys]
        yield lambda space=space: [space.get_slice(key, 70, -1) for key in keys]
        yield lambda space=space: [space.touch(key, 1e9) for key in keys[:3]]
    for name in {each.name for each in db.snapshots()} - {None}:
        yield lambda name=name: list(db.open_snapshot(name).scan())
    yield lambda: list(islice(db.changes(db.watermark), 1000))
    yield from (db.space, db.stats, lambda: db.append(b"003", b"x"), db.vacuum, db.compact)
    yield lambda: list(db.scan())


def exercise(root, clock):
    """Returns whether the store was refused anywhere."""
    refused = False
    with suppress(lsm.Error):
        lsm.repair(root / "store", root / "repaired")
    try:
        with lsm.open(root / "store", background=False, clock=clock) as db:
            for use in uses(db):
                try:
                    use()
                except lsm.Error:
                    refused = True
    except lsm.Error:
        return True
    return refused


def run(seed, cases=CASES, before_case=lambda case: None):
    """Returns how many of the cases were refused."""
    random, refused = Random(f"fuzz {seed}"), 0
    with scratch() as root, quiet():
        image, _, clock = build(root / "live", seed, closed=False)
        fuzzers = [fuzz_table, fuzz_table, fuzz_manifest, fuzz_values]
        fuzzers += [fuzz_log] * any(name.endswith(".log") for name in image)
        for case in range(cases):
            fuzzer = random.choice(fuzzers)
            before_case(case)
            with explained(f"replay: make fuzz ARGS='--seed {seed}'\n{fuzzer.__name__} {case}"):
                write_image(root / "case", {"store": image | fuzzer(image, random)})
                refused += exercise(root / "case", clock)
    return refused


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, help="replay this seed alone")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    started, cases, refused = time.monotonic(), 0, 0
    for seed in count(arguments.first_seed) if arguments.seed is None else [arguments.seed]:
        print(f"seed {seed}", flush=True)  # beforehand, since a crash says nothing
        refused += run(seed, CASES, lambda case: faulthandler.dump_traceback_later(HANG, exit=True))
        cases += CASES
        if time.monotonic() - started >= arguments.seconds:
            break
    faulthandler.cancel_dump_traceback_later()
    print(f"{cases:,} cases passed in {time.monotonic() - started:.0f} s; {refused:,} were refused")


if __name__ == "__main__":
    main()
