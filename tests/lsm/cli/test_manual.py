"""The examples of docs/cli.md, in a real shell. Between them they run every command."""

import re
import subprocess
import sys
from pathlib import Path

import click

from lsm.cli import main

MANUAL = (Path(__file__).parents[3] / "docs" / "cli.md").read_text()
EXAMPLES = [
    example.partition("\n")[::2]
    for block in re.findall(r"```console\n(.*?)```", MANUAL, re.DOTALL)
    for example in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]
]


def test_the_examples_print_what_the_manual_shows(tmp_path, environment):
    for command, shown in EXAMPLES:
        done = subprocess.run(
            command,
            shell=True,
            cwd=tmp_path,
            env=environment,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        pattern = ".+".join(map(re.escape, shown.strip().split("...")))
        assert re.fullmatch(pattern, done.stdout.strip(), re.DOTALL), (command, done.stdout)
        assert done.returncode == (2 if command.endswith("# fails") else 0), command


def test_every_command_has_an_example():
    names = set()
    for name, command in main.commands.items():
        is_group = isinstance(command, click.Group)
        names |= {f"{name} {each}" for each in command.commands} if is_group else {name}
    shown = {name for name in names if any(f"lsm {name} " in command for command, _ in EXAMPLES)}
    assert names - shown == {"demo"}  # which test_installed.py runs


def test_every_repair_is_strict():
    repairs = [command for command, _ in EXAMPLES if "lsm repair" in command]
    assert repairs and all("--strict" in command for command in repairs)


def test_the_command_in_the_readme_works_after_its_program(tmp_path, environment):
    readme = Path(__file__).parents[3] / "README.md"
    [program] = re.findall(r"```python\n(.*?)```", readme.read_text(), re.DOTALL)
    [(command, shown)] = re.findall(
        r"```console\n\$ (.*?)\n(.*?)```", readme.read_text(), re.DOTALL
    )
    options = {"cwd": tmp_path, "env": environment, "check": True, "capture_output": True}
    subprocess.run([sys.executable, "-c", program], **options)
    assert subprocess.run(command, shell=True, text=True, **options).stdout == shown.strip()
