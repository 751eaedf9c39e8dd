"""The engine counts on the GIL, so on a free-threaded Python it must be on."""

import os
import subprocess
import sys
import sysconfig

import pytest

REFUSAL = "ImportError: lsm needs the GIL"
free_threaded = pytest.mark.skipif(
    not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="needs a free-threaded Python"
)


def run(source, *options, **variables):
    env = {name: value for name, value in os.environ.items() if name != "PYTHON_GIL"} | variables
    command = [sys.executable, *options, "-c", source]
    return subprocess.run(command, env=env, capture_output=True, text=True)


def test_the_import_heeds_the_flag():
    source = """
import sys, types
flags = {name: getattr(sys.flags, name) for name in dir(sys.flags) if name[0] != "_"}
sys.flags = types.SimpleNamespace(**flags | {"gil": 0})
import lsm
"""
    assert REFUSAL in run(source).stderr


@free_threaded
def test_the_import_is_refused_with_the_gil_forced_off():
    assert REFUSAL in run("import lsm", "-X", "gil=0").stderr
    assert REFUSAL in run("import lsm", PYTHON_GIL="0").stderr


@free_threaded
def test_the_engine_turns_the_gil_on():
    assert run("import sys, lsm; lsm.DB; print(sys._is_gil_enabled())").stdout == "True\n"
