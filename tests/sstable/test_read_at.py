"""Only a read that is known not to wait may keep the GIL. `os.pread` is the one that lets go."""

import os
from unittest import mock

import pytest

from sstable.file import read_at


def can_tell_what_is_cached(fd):
    try:
        os.preadv(fd, [bytearray(1)], 0, os.RWF_NOWAIT)
    except (AttributeError, OSError):
        return False
    return True


@pytest.mark.parametrize("name", ["table", "/proc/self/cmdline"])  # procfs cannot tell
def test_a_read_that_might_wait_lets_go_of_the_gil(tmp_path, name):
    (tmp_path / "table").write_bytes(b"cached")
    path = tmp_path / name
    if not path.exists():
        pytest.skip("needs procfs")
    with path.open("rb") as file, mock.patch("os.pread", wraps=os.pread) as pread:
        assert read_at(file.fileno(), 3, 1) == path.read_bytes()[1:4]
        assert pread.called != can_tell_what_is_cached(file.fileno())
