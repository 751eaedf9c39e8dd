"""The layer check of `make lint` must be able to fail."""

import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

CHECK = "from importlinter.cli import lint_imports; raise SystemExit(lint_imports(no_cache=True))"


@pytest.mark.parametrize(
    ("module", "line", "passes"),
    [
        ("lsm/state/clock.py", "", True),
        ("lsm/state/clock.py", "import lsm.engine.writer", False),
        ("lsm/upkeep/worker.py", "if TYPE_CHECKING:\n    import lsm.rescue.losses", False),
        ("lsm/state/clock.py", "import lsm.state.view", False),  # a cycle within a folder
    ],
)
def test_a_planted_import(tmp_path, module, line, passes):
    for package in "lsm", "compaction", "sstable", "wal":
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("*.so"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    with (tmp_path / module).open("a") as source:
        print(line, file=source)
    done = subprocess.run([sys.executable, "-c", CHECK], cwd=tmp_path, capture_output=True)
    assert (done.returncode == 0, b"BROKEN" not in done.stdout) == (passes, passes)
