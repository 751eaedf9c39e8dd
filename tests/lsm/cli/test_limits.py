"""Input past a limit is refused before all of it is taken in."""

import resource
import subprocess

import pytest

import lsm


@pytest.mark.parametrize(
    "command",
    [
        "lsm put s k - < /dev/zero",
        "lsm put s k - --keyspace notes --value-codec json < /dev/zero",
        "(echo id,text; echo -n 1,; tr '\\0' a < /dev/zero) | lsm import s - --key id",
        "(echo -n '{\"id\": \"'; tr '\\0' a < /dev/zero) | lsm import s - --key id",
    ],
)
def test_endless_input_to_the_command(environment, tmp_path, command):
    done = subprocess.run(
        command,
        shell=True,
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=60,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9)),
    )
    assert done.returncode and "limit of 256 MiB" in done.stderr
    assert not (tmp_path / "s").exists()


def test_a_json_value_whose_parts_are_shared(tmp_path):
    value = ["x" * 1000]
    for _ in range(40):
        value = [value, value]
    with lsm.open(tmp_path) as db, pytest.raises(ValueError, match="over the limit"):
        db.keyspace("documents", values="json")[b"k"] = value
