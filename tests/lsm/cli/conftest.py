import json
import os
import sys
import sysconfig
from pathlib import Path

import pytest
from click.testing import CliRunner

import lsm
from lsm.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the command in this process, in the test's directory, and checks its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0, input=None):
        result = CliRunner().invoke(main, list(map(str, arguments)), input, prog_name="lsm")
        assert result.exit_code == status, result.output
        if status:
            assert result.stderr.startswith("lsm: ") and result.stderr.count("\n") == 1
            assert "unexpected" not in result.stderr.partition("(")[0][:16]
        return result

    return run


@pytest.fixture
def load(run):
    """Imports `content` into the store "s", by default under the key "id"."""

    def load(content, *options, name="file", key="id", status=0):
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        return run("import", "s", name, *(["--key", key] if key else []), *options, status=status)

    return load


def stored(path="s"):
    with lsm.open(path, read_only=True) as db:
        return {key: json.loads(value) for key, value in db.scan()}


@pytest.fixture
def environment(tmp_path):
    """Has `lsm` on its PATH: the wheel's own script, or in a checkout a stand-in for it."""
    if os.environ.get("LSM_TEST_WHEEL"):
        return {"PATH": f"{sysconfig.get_path('scripts')}:/usr/bin:/bin"}
    script = tmp_path / "bin" / "lsm"
    script.parent.mkdir()
    script.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m lsm "$@"\n')
    script.chmod(0o755)
    sources = Path(lsm.__file__).parents[1]
    return {"PATH": f"{script.parent}:/usr/bin:/bin", "PYTHONPATH": str(sources)}
