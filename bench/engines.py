"""Each engine behind one interface, set up as a careful user would.

`put` and `get` are the library's own bound methods wherever it has such a method, so that no
wrapper of ours is timed.
"""

import os
import sqlite3
import time
from functools import partial
from itertools import islice
from pathlib import Path

MEMTABLE, CACHE, FILTER_BITS = 64 << 20, 256 << 20, 10


def written_bytes():
    """What this process has sent towards the device, through calls or mappings."""
    fields = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(fields["write_bytes"])


class Engine:
    def __init__(self, path, **options):
        self.path = str(path)
        self.options = options
        self.open()

    def reopen(self):
        self.close()
        self.open()

    def close(self):
        self.db.close()

    def reader(self):
        """The fastest `get` for a spell with no writes."""
        return self.get

    def disk_bytes(self):
        total = 0
        for entry in os.scandir(self.path):
            try:
                total += min(entry.stat().st_size, entry.stat().st_blocks * 512)
            except FileNotFoundError:
                continue
        return total

    def drain(self):
        """Wait until background work has stopped. Returns when it did, by `perf_counter`."""
        stopped, quiet = time.perf_counter(), 0
        while quiet < 12:  # longer than any engine waits before it starts idle work
            before = time.process_time()
            time.sleep(0.3)
            if time.process_time() - before > 0.03:
                stopped, quiet = time.perf_counter(), 0
            else:
                quiet += 1
        return stopped


class Snaplsm(Engine):
    def open(self):
        import lsm

        db = self.db = lsm.open(self.path, **self.options)
        self.put, self.get, self.delete, self.compact = db.put, db.get, db.delete, db.compact
        self.put_synced = partial(db.put, sync=True)
        self.scan = db.scan

    def write_batch(self, pairs):
        with self.db.batch() as batch:
            put = batch.put
            for key, value in pairs:
                put(key, value)

    def increment(self, key):
        self.db.transact(lambda tx: tx.put(key, b"%d" % (int(tx.get(key, 0)) + 1)))

    def read_from(self, key, count):
        return list(islice(self.db.scan(key), count))

    def snapshot(self):
        snapshot = self.db.snapshot()
        return snapshot.get, snapshot.close


class SnaplsmInterval(Snaplsm):
    def open(self):
        self.options["gc"] = "interval"
        super().open()


class Plyvel(Engine):
    def open(self):
        import plyvel

        db = self.db = plyvel.DB(
            self.path,
            create_if_missing=True,
            write_buffer_size=MEMTABLE,
            lru_cache_size=self.options.get("cache_size", CACHE),
            bloom_filter_bits=FILTER_BITS,
        )
        self.put, self.get, self.delete, self.scan = db.put, db.get, db.delete, db.iterator
        self.put_synced = partial(db.put, sync=True)

    def compact(self):
        self.db.compact_range(start=b"", stop=b"\xff" * 64)

    def write_batch(self, pairs):
        with self.db.write_batch() as batch:
            put = batch.put
            for key, value in pairs:
                put(key, value)

    def read_from(self, key, count):
        return list(islice(self.db.iterator(start=key), count))

    def snapshot(self):
        snapshot = self.db.snapshot()
        return snapshot.get, snapshot.close


class Rocksdict(Engine):
    def open(self):
        import rocksdict

        self.library = rocksdict
        table = rocksdict.BlockBasedOptions()
        table.set_block_cache(rocksdict.Cache(self.options.get("cache_size", CACHE)))
        table.set_bloom_filter(FILTER_BITS, False)
        options = rocksdict.Options(raw_mode=True)
        options.set_write_buffer_size(MEMTABLE)
        options.set_block_based_table_factory(table)
        self.tune(options)
        # Without the column family a reopen loses the filter and the cache.
        db = self.db = rocksdict.Rdict(self.path, options, column_families={"default": options})
        self.put, self.get, self.delete, self.scan = db.__setitem__, db.get, db.delete, db.items
        synced = rocksdict.WriteOptions()
        synced.sync = True
        self.put_synced = partial(db.put, write_opt=synced)

    def tune(self, options):
        """For a variant to change."""

    def compact(self):
        self.db.compact_range(None, None)

    def write_batch(self, pairs):
        batch = self.library.WriteBatch(raw_mode=True)
        put = batch.put
        for key, value in pairs:
            put(key, value)
        self.db.write(batch)

    def read_from(self, key, count):
        return list(islice(self.db.items(from_key=key), count))

    def snapshot(self):
        held = [self.db.snapshot()]  # released when dropped. Its scans show later writes
        return (lambda key: held[0][key]), held.clear


class RocksdictZstd(Rocksdict):
    def tune(self, options):
        options.set_compression_type(self.library.DBCompressionType.zstd())


class RocksdictBlobs(Rocksdict):
    def tune(self, options):
        options.set_enable_blob_files(True)
        options.set_min_blob_size(1024)
        options.set_enable_blob_gc(True)


class Lmdb(Engine):
    def open(self, sync=False):
        import lmdb

        # A writable map is its fastest way to commit without syncing, and its slowest to sync.
        options = {"sync": sync, "metasync": sync, "writemap": not sync}
        self.db = lmdb.open(self.path, map_size=1 << 36, max_readers=1024, **options)
        self.syncing = sync
        self.reading = None

    def writing(self):
        if self.reading is not None:  # or it would keep pages from being reused
            self.reading.abort()
            self.reading = None
        return self.db.begin(write=True)

    def put(self, key, value):
        with self.db.begin(write=True) if self.reading is None else self.writing() as txn:
            txn.put(key, value)

    def put_synced(self, key, value):
        if not self.syncing:
            self.close()
            self.open(sync=True)
        self.put(key, value)

    def delete(self, key):
        with self.writing() as txn:
            txn.delete(key)

    def get(self, key):
        with self.db.begin() as txn:
            return txn.get(key)

    def increment(self, key):
        with self.db.begin(write=True) as txn:
            txn.put(key, b"%d" % (int(txn.get(key, 0)) + 1))

    def long_read(self):
        self.reading = self.reading or self.db.begin()
        return self.reading

    def reader(self):
        return self.long_read().get

    def write_batch(self, pairs):
        with self.writing() as txn:
            put = txn.put
            for key, value in pairs:
                put(key, value)

    def scan(self):
        return iter(self.long_read().cursor())

    def read_from(self, key, count):
        cursor = (self.reading or self.long_read()).cursor()
        return list(islice(cursor, count)) if cursor.set_range(key) else []

    compact = None  # it can only copy itself

    def snapshot(self):
        txn = self.db.begin()
        return txn.get, txn.abort


class Sqlite(Engine):
    PUT = "INSERT OR REPLACE INTO kv VALUES (?, ?)"

    def open(self):
        os.makedirs(self.path, exist_ok=True)
        self.db = sqlite3.connect(f"{self.path}/db", isolation_level=None, timeout=600)
        self.execute = self.db.execute
        self.execute("PRAGMA journal_mode = WAL")
        self.execute("PRAGMA synchronous = OFF")
        self.execute(f"PRAGMA cache_size = -{CACHE >> 10}")
        self.execute("CREATE TABLE IF NOT EXISTS kv (k BLOB PRIMARY KEY, v BLOB) WITHOUT ROWID")
        self.syncing = False

    def put(self, key, value):
        self.execute(self.PUT, (key, value))

    def put_synced(self, key, value):
        if not self.syncing:
            self.execute("PRAGMA synchronous = FULL")
            self.syncing = True
        self.put(key, value)

    def get(self, key):
        row = self.execute("SELECT v FROM kv WHERE k = ?", (key,)).fetchone()
        return row and row[0]

    def increment(self, key):
        self.execute("BEGIN IMMEDIATE")
        self.put(key, b"%d" % (int(self.get(key) or 0) + 1))
        self.execute("COMMIT")

    def write_batch(self, pairs):
        self.execute("BEGIN")
        self.db.executemany(self.PUT, pairs)
        self.execute("COMMIT")

    def scan(self):
        return self.execute("SELECT k, v FROM kv ORDER BY k")

    def read_from(self, key, count):
        query = "SELECT k, v FROM kv WHERE k >= ? ORDER BY k LIMIT ?"
        return self.execute(query, (key, count)).fetchall()

    def compact(self):
        self.execute("VACUUM")
        self.execute("PRAGMA wal_checkpoint(TRUNCATE)")


class Usual(Engine):
    """Only a path, at which a suite opens a framework's usual back end."""

    def open(self):
        pass

    def close(self):
        pass


ENGINES = {
    "snaplsm": Snaplsm,
    "snaplsm-interval": SnaplsmInterval,
    "plyvel": Plyvel,
    "rocksdict": Rocksdict,
    "rocksdict-zstd": RocksdictZstd,
    "rocksdict-blobs": RocksdictBlobs,
    "lmdb": Lmdb,
    "sqlite": Sqlite,
    "usual": Usual,
}
