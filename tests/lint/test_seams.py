"""The engine reaches files, sleeps and elapsed time only where a simulator can take them over."""

import re

from tests.helpers import ROOT

FILE_CALLS = (
    "open|f?stat|p?read|p?write|f?truncate|f(?:data)?sync|rename|replace|link|unlink|remove"
    "|mkdir|rmdir|listdir|scandir|readlink|f?chown|f?chmod|posix_fallocate"
)
OWNERS = {
    rf"\bos\.(?:{FILE_CALLS})\b|\b(?:fcntl|shutil)\.|posix\.unistd import.*\bp(?:read|write)\b": {
        "lsm/disk/fs.py",
        # What `fs` is made of.
        "sstable/file.py",
        "wal/segment.py",
        "wal/reader.py",
    },
    r"\btime\.(?:sleep|monotonic|perf_counter)\b|\b(?:usleep|nanosleep|clock_gettime)\b": {
        "lsm/base/threads.py"
    },
}
FRONTS = "lsm/cli/", "lsm/contrib/", "lsm/dask.py"


def test_each_seam_has_one_owner():
    files = (
        f for top in ("lsm", "wal", "sstable", "compaction") for f in (ROOT / top).rglob("*.py")
    )
    sources = {str(file.relative_to(ROOT)): file.read_text() for file in files}
    engine = {name: text for name, text in sources.items() if not name.startswith(FRONTS)}
    for pattern, owners in OWNERS.items():
        assert {name for name, text in engine.items() if re.search(pattern, text)} == owners
