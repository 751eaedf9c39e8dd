"""The Python blocks of each page run as one script, and its links lead somewhere."""

import dataclasses
import doctest
import inspect
import os
import re
import subprocess
import sys

import pytest

import lsm
from lsm import interface
from lsm.aio import results
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path):
    if "import plyvel" in page.read_text():
        pytest.importorskip("plyvel")
    (tmp_path / "example.py").write_text("\n".join(blocks(page)))
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "example.py"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_links_lead_somewhere():
    links = [(p, t) for p in PAGES for t in re.findall(r"\]\((?!https?:)([^)#]+)", p.read_text())]
    assert links
    assert [link for link in links if not (link[0].parent / link[1]).exists()] == []


def test_the_api_page_names_every_public_method():
    page = (ROOT / "docs" / "api.md").read_text()
    classes = lsm.DB, lsm.Snapshot, lsm.Batch, lsm.Transaction, lsm.Keyspace
    names = {name for each in classes for name in dir(each) if not name.startswith("_")}
    assert [
        name for name in sorted({*names, *lsm.__all__}) if not re.search(rf"\b{name}\b", page)
    ] == []


def test_the_package_s_docstring():
    assert doctest.testmod(lsm) == (0, 2)


def public_methods():
    names = "DB", "Keyspace", "Snapshot", "Batch", "Transaction"
    kinds = [getattr(module, name) for module in (lsm, lsm.aio) for name in names]
    for kind in *kinds, lsm.Feed, interface.Scan, interface.Cursor, results.Scan, results.Cursor:
        public = (name for name in dir(kind) if not name.startswith("_"))
        yield from (inspect.getattr_static(kind, name) for name in public)


def test_every_public_name_has_a_docstring_and_every_call_its_cost():
    names = [getattr(lsm, name) for name in lsm.__all__]
    assert [each for each in (*names, *public_methods()) if not each.__doc__] == []
    calls = [each for each in (*names, *public_methods()) if inspect.isroutine(each)]
    assert {each.__qualname__ for each in calls if "Cost: " not in each.__doc__} == set()


def test_the_reference_has_every_field_of_stats():
    page = (ROOT / "docs" / "api.md").read_text().partition("### Stats")[2]
    assert [
        each.name for each in dataclasses.fields(lsm.Stats) if f"`{each.name}`" not in page
    ] == []
