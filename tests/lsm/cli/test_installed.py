"""What only a process of its own shows: imports, pipes, terminals, and the wheel's contents."""

import os
import pty
import re
import signal
import subprocess
import sys
import time
import unicodedata
from contextlib import suppress
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import pytest

import lsm

NASTY = b"\x1b]0;title\x07[blink]x[/blink]\xc2\x9b\xff"


@pytest.fixture
def shell(tmp_path, environment):
    def shell(*command, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
        return subprocess.run(command, cwd=tmp_path, env=environment, **options)

    return shell


@pytest.fixture
def terminal(tmp_path, environment):
    """What a command sends to a terminal of 80 columns."""

    def terminal(*arguments):
        ours, theirs = pty.openpty()
        env = {**environment, "TERM": "xterm", "COLUMNS": "80", "PYTHONUTF8": "1"}
        child = subprocess.Popen(
            ["lsm", *arguments], cwd=tmp_path, env=env, stdout=theirs, stderr=theirs
        )
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # how Linux reports the end
            while data := os.read(ours, 1 << 16):
                shown += data
        os.close(ours)
        assert child.wait() == 0, shown
        return shown.decode()

    return terminal


def test_the_library_works_without_loading_the_commands_libraries(shell):
    program = """if True:
        import sys
        import lsm

        with lsm.open("data") as db:
            db[b"k"] = b"old"
            with db.snapshot() as before:
                db[b"k"] = b"new"
                db.compact()
                assert before[b"k"] == b"old"
        print({"click", "rich"} & set(sys.modules))
    """
    assert shell(sys.executable, "-c", program).stdout == "set()\n"


@pytest.mark.skipif(not os.environ.get("LSM_TEST_WHEEL"), reason="run by make test-package")
def test_the_wheel_has_compiled_modules_sources_and_types(shell):
    site = Path(lsm.__file__).parents[1]
    assert site.name == "site-packages"
    for package in ("lsm", "wal", "sstable", "compaction"):
        assert (site / package / "py.typed").exists()
        compiled = list((site / package).rglob(f"*{EXTENSION_SUFFIXES[0]}"))
        assert compiled
        assert all(each.with_name(each.name.split(".")[0] + ".py").exists() for each in compiled)
    assert re.fullmatch(r"snaplsm \d+\.\d+\S*\n", shell("lsm", "--version").stdout)


def test_the_demo_shows_the_versions_come_and_go(shell):
    done = shell("lsm", "demo")
    assert (done.returncode, done.stderr) == (0, "")
    versions = [re.findall(r"'(\w+)'", line) for line in re.findall("versions of.*", done.stdout)]
    assert versions[:3] == [["SNOWMAN"], ["snowman", "Snowman", "SNOWMAN"], ["snowman", "SNOWMAN"]]
    assert [each[0] for each in versions[4:6]] == ["oops", "snowman"]
    assert re.findall(r"(\d+) names differ", done.stdout) == ["16", "0"]
    assert versions[-1] == ["snowman"]
    named = sum(bool(unicodedata.name(chr(code), "")) for code in range(sys.maxunicode + 1))
    assert f"the snapshot has all {named:,} names" in done.stdout
    assert max(map(len, done.stdout.splitlines())) <= 80


@pytest.mark.parametrize("command", ["scan", "export", "stats"])
def test_a_closed_pipe_is_quiet(shell, db, command):
    db.ingest((b"%05d" % number, b"x" * 100) for number in range(5000))
    reader, writer = os.pipe()
    os.close(reader)
    done = shell("lsm", command, db.path, stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_output_that_cannot_be_written_is_an_error(shell, db):
    db[b"k"] = b"v"
    with open("/dev/full", "wb") as full:
        done = shell("lsm", "get", db.path, "k", stdout=full)
    assert (done.returncode, done.stderr) == (2, "lsm: No space left on device\n")


def test_a_terminal_never_obeys_stored_bytes(terminal, db):
    db[b"k"] = db[NASTY] = NASTY[:-1]
    db.create_snapshot(NASTY[:-1].decode())
    db.delete(NASTY)
    for command in (["get", "k"], ["scan"], ["export", "--format", "csv"], ["export"], ["space"]):
        shown = terminal(command[0], db.path, *command[1:])
        assert "\x1b]" not in shown and "\x07" not in shown and "\x9b" not in shown
        assert "[blink]" in shown


def test_long_work_shows_progress_on_a_terminal(terminal, tmp_path):
    (tmp_path / "a.csv").write_text("id\n1\n")
    shown = terminal("import", "store", "a.csv", "--key", "id")
    assert "importing" in shown and shown.endswith("imported 1 row\r\n")


def test_closed_streams_fail_only_a_command_that_needs_them(shell):
    done = shell("sh", "-c", "lsm put s k v >&- <&- 2>&- && lsm backup s copy --copy --json >&-")
    assert (done.returncode, done.stderr) == (0, "")
    for command, stream in (("get copy k >&-", "output"), ("put s k - <&-", "input")):
        done = shell("sh", "-c", f"lsm {command}")
        assert (done.returncode, done.stderr) == (2, f"lsm: standard {stream} is closed\n")


def test_a_name_for_a_descriptor_does_not_replace_the_file_behind_it(shell, db, tmp_path):
    db[b"k"] = b"v"
    (tmp_path / "link").symlink_to("/dev/stdout")
    script = "echo a; lsm export store link; lsm export store /dev/fd/7 7>&1; echo z"
    shell("sh", "-ec", f"({script}) > all", check=True)
    assert (tmp_path / "all").read_text() == "a\n" + '{"key":"k","value":"v"}\n' * 2 + "z\n"


@pytest.mark.parametrize("command", ["export store out/all.jsonl", "import out/new - --key id"])
def test_sigterm_leaves_nothing_unfinished(tmp_path, environment, db, command):
    db.ingest((b"%07d" % number, b"") for number in range(300_000))
    (out := tmp_path / "out").mkdir()
    with subprocess.Popen(
        ["lsm", *command.split()], cwd=tmp_path, env=environment, stdin=subprocess.PIPE
    ) as child:
        if "import" in command:  # more than a pipe holds, so that the load has begun
            child.stdin.write(b"id,a\n" + b"1,%s\n" % (b"x" * 999) * 2500)
            child.stdin.flush()
        while not any(out.iterdir()):
            assert child.poll() is None
            time.sleep(0.005)
        child.terminate()
        assert child.wait(30) == -signal.SIGTERM
    assert not any(out.iterdir())
