"""Disturbs every public call and upkeep job at each line of the engine, and each call to user code.

There another thread makes a call, or the same thread does, or Ctrl-C arrives. scenes.py lists what
is played, and trial.py what must hold. This file chooses the cases, and runs them in a child
process so that a hang or a crash is one more failure.
"""

import argparse
import ast
import faulthandler
import gc
import os
import pickle
import re
import shutil
import signal
import time
import traceback
from collections import Counter, defaultdict
from random import Random
from typing import NamedTuple

from tests.durability.disk import scratch
from tests.interleaving.points import engine_file
from tests.interleaving.scenes import INTRUDERS, SCENES
from tests.interleaving.trial import INTERRUPT, REENTER, THREAD, Case, furnished, perform, rehearse

PATIENCE = 10.0  # seconds, for a trial that takes a hundredth of one
RARE_LINES = 400


class Failure(NamedTuple):
    case: Case
    cause: str  # alike for failures of one kind
    details: str


def survey(names, random, options):
    """For each scene, one visit to each of its lines, and all of its other points."""
    start, points = furnished(options), {}
    for name in names:
        visits = defaultdict(list)
        for point in rehearse(name, start, options):
            visits[point.place if point.kind == "line" else point].append(point)
        points[name] = [random.choice(each) for each in visits.values()]
    return points


def disturbances(name):
    intruders = SCENES[name].intruders or INTRUDERS
    return [(INTERRUPT,), *((way, each) for way in (THREAD, REENTER) for each in intruders)]


def every_case(points, random):
    cases = [
        Case(name, p, *how) for name in points for p in points[name] for how in disturbances(name)
    ]
    random.shuffle(cases)  # so that a run that is cut short has seen some of everything
    return cases


def some_cases(points, random):
    """The places where faults gather, and then distinct lines, rare and busy ones alike."""
    cases, places = [], defaultdict(list)
    for name, found in points.items():
        for point in found:
            places[point.kind, point.place].append((name, point))
    for name, found in points.items():
        # Weighted, or the scene's own lines would be lost among those that all scenes share.
        lines = [point for point in found if point.kind == "line"]
        lines.sort(key=lambda p: random.expovariate(1) * len(places[p.kind, p.place]))
        rival, lines = SCENES[name].rival, lines[: SCENES[name].lines]
        cases += [Case(name, p, w, rival) for p in lines for w in (THREAD, REENTER)]
        calls = [point for point in found if point.kind not in ("line", "exit")]
        cases += [Case(name, point, THREAD, rival) for point in calls]
    for (kind, _), visits in places.items():
        if kind != "line":
            cases.append(Case(*random.choice(visits), INTERRUPT))
        if kind not in ("line", "exit"):
            name, point = random.choice(visits)
            cases.append(Case(name, point, REENTER, SCENES[name].rival))
    lines = [visits for (kind, _), visits in places.items() if kind == "line"]
    for visits in random.sample(lines, min(RARE_LINES, len(lines))):
        name, point = random.choice(visits)
        how = (INTERRUPT,) if random.random() < 1 / 3 else random.choice(disturbances(name))
        cases.append(Case(name, point, *how))
    return cases


def plan(seed, *, quick=False, scenes=None, **options):
    random = Random(seed)
    return (some_cases if quick else every_case)(survey(scenes or SCENES, random, options), random)


def _cause(error):
    frames = traceback.extract_tb(error.__traceback__)
    places = [f" at {file}:{f.lineno}" for f in frames if (file := engine_file(f.filename))]
    summary = re.sub(r"/\S+|\d+", "_", str(error).partition("\n")[0])
    return f"{type(error).__name__}: {summary}{''.join(places[-1:])}"


def _death(status, stacks):
    places = set()
    for stack in stacks.split("\n\n"):
        frames = re.findall(r'File "(.*)", line (\d+)', stack)
        places.update(
            [f"{file}:{line}" for name, line in frames if (file := engine_file(name))][:1]
        )
    code = os.waitstatus_to_exitcode(status)
    what = "a hang" if code == -signal.SIGALRM else f"a crash ({code})"
    return f"{what} at {', '.join(sorted(places))}"


def _work(cases, root, start, patience, options):
    """In the child. It ends at the first failure, which may have left anything behind."""
    with open(root / "stacks", "w") as stacks, open(root / "results", "wb", 0) as results:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        faulthandler.enable(stacks)
        faulthandler.register(signal.SIGALRM, stacks, chain=True)
        gc.freeze()
        gc.disable()  # a finalizer would add lines to a scene, and its case would not replay
        for case in cases:
            signal.setitimer(signal.ITIMER_REAL, patience)
            try:
                (root / "trial").mkdir()
                reached = perform(case, root / "trial", start, options)
                shutil.rmtree(root / "trial")
                results.write(b"+" if reached else b"-")
            except BaseException as error:
                details = "".join(traceback.format_exception(error))
                (root / "failure").write_bytes(pickle.dumps(Failure(case, _cause(error), details)))
                return
            gc.collect()
            gc.freeze()  # or each collection would walk all that earlier trials have left


def _until_failure(cases, start, patience, options):
    """A mark for each case that passed, "-" if it missed its point, and the failure of the next."""
    with scratch() as root:
        if (child := os.fork()) == 0:
            try:
                _work(cases, root, start, patience, options)
            finally:
                os._exit(0)
        try:
            status = os.waitpid(child, 0)[1]
        except BaseException:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            raise
        marks = (root / "results").read_text()
        if len(marks) == len(cases):
            return marks, None
        if status == 0:
            return marks, pickle.loads((root / "failure").read_bytes())
        stacks = (root / "stacks").read_text()
        return marks, Failure(cases[len(marks)], _death(status, stacks), stacks)


def _report(failures, options):
    groups = defaultdict(list)
    for failure in failures:
        groups[failure.case.way, failure.cause].append(failure)
    flags = "".join(f' --option "{name}={value!r}"' for name, value in options.items())
    for (way, cause), group in sorted(groups.items(), key=lambda item: -len(item[1])):
        yield f"{len(group)} failed ({way}): {cause}"
        cases = [failure.case for failure in group]
        for title, seen in {
            "scenes": Counter(case.scene for case in cases),
            "points": Counter(case.point.place for case in cases),
            "intruders": Counter(case.intruder or "Ctrl-C" for case in cases),
        }.items():
            names = [name for name, _ in seen.most_common(8)]
            yield f"  {title}: {' '.join(names)}{' ...' * (len(seen) > len(names))}"
        yield f"  replay: python -m tests.interleaving.cases --replay {cases[0]}{flags}"
    if len(failures) == 1:
        yield failures[0].details


def play(cases, *, keep_going=False, patience=PATIENCE, **options):
    """Returns how many cases reached their point."""
    start, marks, failures = furnished(options), "", []
    while len(marks) < len(cases) and (keep_going or not failures):
        passed, failure = _until_failure(cases[len(marks) :], start, patience, options)
        marks += passed
        if failure is not None:
            marks += "!"
            failures.append(failure)
    if failures:
        raise AssertionError("\n".join(_report(failures, options)))
    return marks.count("+")


def run(seed, *, quick=False, scenes=None, keep_going=False, **options):
    """The seed picks among the visits to a line. `options` are for `lsm.open`."""
    cases = plan(seed, quick=quick, scenes=scenes, **options)
    return play(cases, keep_going=keep_going, **options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", help="all of them if omitted")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="the cases that `make test` runs")
    parser.add_argument("--replay", type=Case.parse, metavar="CASE", help="as a failure names it")
    parser.add_argument("--only", default="", metavar="REGEX", help="the cases whose names match")
    parser.add_argument("--limit", type=int, help="the first so many cases")
    parser.add_argument("--keep-going", action="store_true", help="and group failures by cause")
    parser.add_argument("--patience", type=float, default=PATIENCE, help="seconds, for a hang")
    parser.add_argument("--option", action="append", default=[], metavar="NAME=LITERAL")
    given = parser.parse_args()
    pairs = (each.partition("=") for each in given.option)
    options = {name: ast.literal_eval(value) for name, _, value in pairs}
    started, cases = time.monotonic(), [given.replay]
    if given.replay is None:
        cases = plan(given.seed, quick=given.quick, scenes=given.scenes, **options)
        cases = [case for case in cases if re.search(given.only, str(case))][: given.limit]
    print(f"{len(cases):,} cases", flush=True)
    try:
        reached = play(cases, keep_going=given.keep_going, patience=given.patience, **options)
    except AssertionError as error:
        raise SystemExit(str(error)) from None
    print(f"{reached:,} reached their point and passed in {time.monotonic() - started:.0f} s")
    raise SystemExit(not reached)


if __name__ == "__main__":
    main()
