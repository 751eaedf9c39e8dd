"""The classes and functions in the C that Cython generated. It writes a statement to a line."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

_NOISE = re.compile(r"""/\*.*?\*/|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])'""", re.S)
_POSITION = re.compile(r'/\* "([^"]+)":(\d+)\n')
_CLASS = re.compile(r"^struct __pyx_obj_(\w+) \{\n(.*?)^\};", re.M | re.S)
_FUNCTION = re.compile(r"^static [^\n;=]*?\b(__pyx_(?:f|pf|gb)_\w+)(\([^\n;]*\))\s*\{$", re.M)
_OPENING = re.compile(r"\{ (?!.*\})")  # a block whose first statement is on the same line
_SLOT = re.compile(r"__pyx_vtable_(\w+)\.(?:__pyx_base\.)*(\w+) = .*\b(__pyx_f_\w+);")
_OBJECT = re.compile(r"(?:struct __pyx_obj_(\w+)|PyObject) \*(\w+)(?=[;,)]| =)")
_CALL = re.compile(r"(?:__pyx_vtabstruct_(\w+) \*\)[^;,]*?\)->(?:__pyx_base\.)*)?\b(\w+)\(")
_CHAIN = re.compile(
    r"(?:\(\(struct __pyx_obj_(\w+) \*\))?\b(__pyx_\w+)\)*((?:(?:\)*->|\.)\w+)+)(\)*\[)?"
)


class Attribute(NamedTuple):
    owner: str  # the class that declares it, as C names it: 3lsm_4core_Core
    name: str

    def __str__(self) -> str:
        return f"{class_name(self.owner)}.{self.name}"


class Statement(NamedTuple):
    file: str
    line: int
    code: str


class Call(NamedTuple):
    name: str
    targets: list[str]  # every function that it may reach
    arguments: str


class Chain(NamedTuple):
    """Such as `self->tip->view`, with the attributes on the way that hold objects."""

    root: str
    links: list[Attribute]
    ends_in_object: bool
    ends_in_pointer: bool


@dataclass
class Function:
    name: str
    variables: dict[str, str]  # those that hold objects, with the class if it is a compiled one
    body: list[Statement]


def class_name(mangled: str) -> str:
    while size := re.match(r"\d+", mangled):
        mangled = mangled[size.end() + int(size[0]) + 1 :]
    return mangled


def _quieten(noise: re.Match[str]) -> str:
    position = _POSITION.match(noise[0])
    return f"@{position[2]} {position[1]}" if position else ""


class Program:
    def __init__(self, files: list[Path]) -> None:
        self.functions: dict[str, Function] = {}
        self._bases: dict[str, str] = {}
        self._objects: dict[Attribute, str] = {}
        self._pointers: set[Attribute] = set()
        self._slots: dict[str, dict[str, str]] = defaultdict(dict)  # by method, then by class
        for file in files:
            text = _NOISE.sub(_quieten, file.read_text())
            self._read_classes(text)
            self._read_functions(text)

    def _read_classes(self, text: str) -> None:
        for owner, fields in _CLASS.findall(text):
            if base := re.search(r"__pyx_obj_(\w+) __pyx_base;", fields):
                self._bases[owner] = base[1]
            for kind, name in _OBJECT.findall(fields):
                self._objects[Attribute(owner, name)] = kind
            for name in re.findall(r"\*(\w+);", fields) + re.findall(r"(\w+)\[", fields):
                self._pointers.add(Attribute(owner, name))
        for owner, method, function in _SLOT.findall(text):
            self._slots[method][owner] = function

    def _read_functions(self, text: str) -> None:
        for start in _FUNCTION.finditer(text):
            code = text[start.end() : text.index("\n}\n", start.end())]
            variables = {name: kind for kind, name in _OBJECT.findall(start[2] + code)}
            body, file, line = [], "", 0
            for each in map(str.strip, _OPENING.sub("{\n", code).splitlines()):
                if each.startswith("@"):
                    number, file = each[1:].split(" ", 1)
                    line = int(number)
                elif each and not each.startswith("#"):
                    body.append(Statement(file, line, each))
            self.functions[start[1]] = Function(start[1], variables, body)

    def lineage(self, owner: str) -> list[str]:
        return [owner, *self.lineage(self._bases[owner])] if owner in self._bases else [owner]

    def calls(self, code: str) -> Iterator[Call]:
        for call in _CALL.finditer(code):
            owner, name = call.groups()
            targets = [name]
            if owner:
                slots = self._slots[name]
                inherited = [slots[each] for each in self.lineage(owner) if each in slots]
                overrides = [slots[each] for each in slots if owner in self.lineage(each)[1:]]
                targets = inherited[:1] + overrides or ["__pyx_unknown"]
            depth, end = 1, call.end()
            while depth and end < len(code):
                depth += {"(": 1, ")": -1}.get(code[end], 0)
                end += 1
            yield Call(name, targets, code[call.end() : end - 1])

    def chains(self, function: Function, code: str) -> Iterator[Chain]:
        for chain in _CHAIN.finditer(code):
            cast, root, path, indexed = chain.groups()
            owner = cast or function.variables.get(root, "")
            links: list[Attribute] = []
            is_object = is_pointer = False
            for name in re.findall(r"\w+", path.replace("__pyx_base", "")):
                candidates = [Attribute(each, name) for each in self.lineage(owner)]
                link = next((each for each in candidates if each in self._objects), None)
                is_object = link is not None
                is_pointer = not self._pointers.isdisjoint(candidates) and not indexed
                owner = self._objects[link] if link else ""
                links += [link] if link else []
            is_address = code[: chain.start()].rstrip("(").endswith("(&")
            if links:
                yield Chain(root, links, is_object, is_pointer or is_address)
