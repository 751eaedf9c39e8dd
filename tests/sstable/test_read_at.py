"""Only a read that is known not to wait may keep the GIL. `os.pread` is the one that lets go."""

import os
import sys
import tempfile
from unittest import mock

import pytest

from sstable.file import read_at

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs procfs")


def keeps_the_gil(path):
    with open(path, "rb") as file, mock.patch("os.pread", wraps=os.pread) as pread:
        assert read_at(file.fileno(), 3, 1) == file.read(4)[1:]
    return not pread.called


def test_a_file_system_that_cannot_tell_what_is_cached():
    assert not keeps_the_gil("/proc/self/cmdline")


def test_a_cached_read(tmp_path):
    (tmp_path / "table").write_bytes(b"cached")
    with open(tmp_path / "table", "rb") as file:
        try:
            os.preadv(file.fileno(), [bytearray(1)], 0, os.RWF_NOWAIT)
        except (AttributeError, OSError):
            pytest.skip("this Python or file system lacks RWF_NOWAIT")
    assert keeps_the_gil(tmp_path / "table")


@pytest.mark.skipif(not os.path.isdir("/dev/shm"), reason="needs a tmpfs")
def test_a_read_from_memory():
    with tempfile.NamedTemporaryFile(dir="/dev/shm", buffering=0) as file:
        file.write(b"memory")
        assert keeps_the_gil(file.name)
