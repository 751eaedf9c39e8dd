"""Finds attributes that compiled code uses with no reference, while they can be replaced.

Cython takes no reference to `self.a`:

- as the receiver of a C method, `self.a.method()`, nor to any link of `self.a.b.method()`;
- as the operand of most Python operations, such as `self.a[key]`, `self.a.name` and `if self.a`;
- as an argument, in a `nogil` function or block;
- when a pointer into it is an argument, as in `function(self.a.data)`.

If `a` is assigned during that call, the call goes on in freed memory. So a use is reported if `a`
is public or assigned after construction, and the call can run foreign code, runs without the GIL
or assigns `a` itself. To mend it, read the attribute into a local variable first.

Where that is not possible or not needed, end the line with `# borrowed: <why it is safe>`. On the
attribute's line in the .pxd file, that covers each use whose callee does not itself assign it. On
an assignment, it says that the object is still under construction.

Pointers that are kept in variables are not followed.
"""

from __future__ import annotations

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tests.lint.generated import Attribute, Call, Function, Program, Statement

MARKER = re.compile(r"# borrowed: \S")

# Of the calls into Python, those that run no foreign code. Any other may: even to drop a reference
# can run a finalizer, and to make a container can run the collector.
HARMLESS = re.compile(
    r"""__PYX_\w+ | __Pyx_RefNanny\w+ | \w+_X?(INC|GOT|GIVE)REF | \w+_Check(Exact)? | \w+_GET_\w+
    | Py_(TYPE|SIZE|REFCNT) | __Pyx_(TypeTest|TypeCheck|NewRef|FastGIL_\w+|pretend_to_initialize)
    | \w*PyBytes_(AS_STRING|As\w*String|FromStringAndSize) | \w*Py(Long|Float|Bool)_From\w+
    | PyErr_Occurred | PyMem_\w+ | PyGC_(En|Dis)able | PyThread_get_thread_ident
    | __Pyx_GetItemInt_(List|Tuple) | __Pyx_(Py)?List(Comp)?_Append | PyDict_Size
    | __Pyx_(AddTraceback|Raise\w+|GetModuleGlobalName|ErrOccurredWithGIL)""",
    re.X,
)
PYTHON = re.compile(r"_*(Py|pyx)")
CONSTRUCTOR = re.compile(r"__(c?init|dealloc)__$")
MAKES = re.compile(r"tp_new|FastCall(Method)?\(\(PyObject\*\)\S+__pyx_(ptype_|n_u_new,)")
RAISE = re.compile(r"(?:PyErr_\w+\([^;]*; )?__PYX_ERR\(.*_(L\d+)_error\)$")
TAKES_GIL = "__pyx_gilstate_save = "
# With no other foreign call, a variable holds nothing but numbers, bytes and what others hold too.
DROPS_VARIABLE = re.compile(
    r"__Pyx_X?DECREF(_SET)?\((\(PyObject \*\))?__pyx_(temp|t_\d+|v_(?!\d)\w+)[,)]"
)
ASSIGNMENT = re.compile(r"__Pyx_X?DECREF_SET\(([^,]*),|([^,=;]*) = ")


class Finding(NamedTuple):
    file: str
    line: int
    attribute: str
    reason: str

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.attribute} is borrowed {self.reason}"


def returning_paths(function: Function) -> list[Statement]:
    """Leaves out the blocks that only raise, since nothing borrowed is used after those."""
    blocks: list[list[Statement]] = [[]]
    doomed = set()  # the depths of `with gil` blocks whose body only raises
    for statement in function.body:
        code = statement.code
        if code.startswith("}"):
            depth, block = len(blocks), blocks.pop()
            error = RAISE.match(block[-1].code) if block and not uses_self_late(block) else None
            if error and len(blocks[-1]) == 2 and TAKES_GIL in blocks[-1][0].code:
                doomed.add(depth - 1)
            elif not (depth in doomed or (error and error[1] == "L1")):  # L1 has no handler
                blocks[-1] += block
            doomed.discard(depth)
        blocks[-1].append(statement)
        if code.endswith("{"):
            blocks.append([])
    kept, unwinding = [], False
    for statement in blocks[0]:
        if statement.code.startswith(("__pyx_L1_error:", "__pyx_L0:")):
            unwinding = "error" in statement.code
        if not unwinding:
            kept.append(statement._replace(code=DROPS_VARIABLE.sub("", statement.code)))
    return kept


def uses_self_late(block: list[Statement]) -> bool:
    """Whether an error is made from `self` after a call, which may have freed it."""
    code = "\n".join(statement.code for statement in block)
    return (
        re.search(r"(Call\w*|__pyx_f_\w+|__pyx_vtab\)->\w+)\(.*\n(?s:.*)v_self", code) is not None
    )


def is_foreign(name: str) -> bool:
    return PYTHON.match(name) is not None and HARMLESS.fullmatch(name) is None


class Analysis:
    def __init__(self, program: Program, root: Path) -> None:
        self.program = program
        self.root = root
        functions = program.functions
        self.callees = {name: self._targets(each.body) for name, each in functions.items()}
        self.assigns = {name: set(self._assigned(each)) for name, each in functions.items()}
        self.swappable = set().union(*(self.assigns[name] for name in self._after_construction()))

        returning = {name: self._targets(returning_paths(each)) for name, each in functions.items()}
        self.foreign = {
            name
            for name in functions
            if any(is_foreign(each) for each in reach({name}, returning) if each not in functions)
        }
        released = (each for function in functions.values() for each in self._released(function))
        keeping = {
            name: self._targets(self._released(each, at_entry=True))
            for name, each in functions.items()
        }
        self.without_gil = reach(self._targets(list(released)), keeping)

    def is_marked(self, statement: Statement) -> bool:
        source = self.root / statement.file
        lines = source.read_text().splitlines() if source.is_file() else []
        return any(map(MARKER.search, lines[statement.line - 1 : statement.line]))

    def _targets(self, body: list[Statement]) -> set[str]:
        calls = (call for statement in body for call in self.program.calls(statement.code))
        return {target for call in calls for target in call.targets}

    def _released(self, function: Function, *, at_entry: bool = False) -> list[Statement]:
        """The statements that run without the GIL."""
        states, found = [at_entry], []
        for statement in function.body:
            if statement.code.startswith("}"):
                states.pop()
            if "PyEval_SaveThread" in statement.code:
                states[-1] = True
            elif TAKES_GIL in statement.code and len(states) > 1:
                states[-1] = False
            elif states[-1]:
                found.append(statement)
            if statement.code.endswith("{"):
                states.append(states[-1])
        return found

    def _assigned(self, function: Function) -> Iterator[Attribute]:
        """Leaves out the attributes of objects that the function has just made."""
        made: set[str] = set()
        for statement in function.body:
            code = statement.code
            if copy := re.match(r"(__pyx_[tv]_\w+) = ([^;]*)", code):
                source = set(re.findall(r"\w+", copy[2])[-1:])
                makes = MAKES.search(copy[2])
                (made.add if makes or source & made else made.discard)(copy[1])
            elif target := ASSIGNMENT.match(code):
                for chain in self.program.chains(function, target[1] or target[2]):
                    is_new = chain.root in made and len(chain.links) == 1
                    if chain.ends_in_object and not is_new and not self.is_marked(statement):
                        yield chain.links[-1]

    def _after_construction(self) -> set[str]:
        functions = self.program.functions
        called = set().union(*self.callees.values())
        entries = {name for name in functions if "_pf_" in name or name not in called}
        return reach({e for e in entries if not CONSTRUCTOR.search(e)}, self.callees) & {*functions}

    def hazard(self, call: Call, attribute: Attribute, released: bool) -> tuple[str, bool] | None:
        """Why the call is unsafe, and whether it is so with no help from other code."""
        if any(attribute in self.assigns.get(f, ()) for f in reach({*call.targets}, self.callees)):
            return "by a call that assigns it", True
        for target in call.targets:
            if target in self.foreign if target in self.callees else is_foreign(target):
                return "by a call that can run foreign code or release the GIL", False
        return ("without the GIL", False) if released else None

    def borrows(self) -> Iterator[tuple[Statement, Attribute, str, bool]]:
        for name, function in self.program.functions.items():
            released = set(self._released(function, at_entry=name in self.without_gil))
            for statement in function.body:
                for call in self.program.calls(statement.code):
                    if re.search(r"REF(_SET)?$|CLEAR$|likely$", call.name):
                        continue
                    for attribute in self._lent(function, call) & self.swappable:
                        if hazard := self.hazard(call, attribute, statement in released):
                            yield statement, attribute, *hazard

    def _lent(self, function: Function, call: Call) -> set[Attribute]:
        chains = self.program.chains(function, call.arguments)
        links = (link for c in chains if c.ends_in_object or c.ends_in_pointer for link in c.links)
        # A closure's variables are attributes in C, but belong to one call.
        return {link for link in links if "__pyx_scope_struct" not in link.owner}


def reach(start: set[str], edges: dict[str, set[str]]) -> set[str]:
    found, frontier = set(start), list(start)
    while frontier:
        new = edges.get(frontier.pop(), set()) - found
        found |= new
        frontier += new
    return found


def excused_attributes(headers: list[Path]) -> dict[str, set[str]]:
    """The marked names of each class, under the end of its name in C."""
    excused, owner = defaultdict(set), ""
    for header in headers:
        for line in header.read_text().splitlines():
            if start := re.match(r"cdef class (\w+)", line):
                owner = f"{header.stem}_{start[1]}"
            elif MARKER.search(line):
                excused[owner].update(re.findall(r"\w+", line.partition("#")[0]))
    return excused


def check(root: Path) -> list[Finding]:
    """Reads what the build left in build/cython."""
    packages = [each.parent for each in root.glob("*/__init__.py")]
    headers = sorted(header for package in packages for header in package.rglob("*.pxd"))
    files = []
    for source in (header.with_suffix(".py") for header in headers):
        if source.exists():
            file = root / "build/cython" / source.relative_to(root).with_suffix(".c")
            if not file.exists() or file.stat().st_mtime < source.stat().st_mtime:
                sys.exit(f"{source} is newer than its C: run `make build`")
            files.append(file)
    if not files:
        sys.exit(f"there are no compiled modules in {root}")
    excused = excused_attributes(headers)
    findings = set()
    analysis = Analysis(Program(files), root)
    for statement, attribute, reason, certain in analysis.borrows():
        marked = (names for owner, names in excused.items() if attribute.owner.endswith(owner))
        if not certain and any(attribute.name in names for names in marked):
            continue
        if not analysis.is_marked(statement):
            findings.add(Finding(statement.file, statement.line, str(attribute), reason))
    return sorted(findings)


if __name__ == "__main__":
    found = check(Path(sys.argv[1] if sys.argv[1:] else "."))
    for finding in found:
        print(finding)
    sys.exit("Hold each in a local variable: see tests/lint/borrows.py" if found else 0)
