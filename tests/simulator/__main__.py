"""Simulates shared stores, seed after seed, until one fails or the time is up."""

import argparse
import os
import sys
import time
from importlib import import_module
from itertools import count

from tests.simulator import checked


def parse():
    parser = argparse.ArgumentParser(prog="python -m tests.simulator", description=__doc__)
    parser.add_argument("--seed", type=int, help="replay this seed alone, and tell its story")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, help="how many; by default, as many as time allows")
    parser.add_argument("--seconds", type=float, default=float("inf"))
    parser.add_argument("--story", type=int, default=40, help="how many of its last lines to tell")
    parser.add_argument("--keep-going", action="store_true", help="past a seed that fails")
    return parser.parse_args()


def main():
    arguments = parse()
    if os.environ.get("PYTHONHASHSEED") != "0":  # the order of a set must replay too
        os.execve(sys.executable, sys.orig_argv, {**os.environ, "PYTHONHASHSEED": "0"})
    checked.install()
    import_module("lsm.api.db")  # once, and not in each process
    run = import_module("tests.simulator.simulation").run
    seeds = count(arguments.first_seed) if arguments.seed is None else [arguments.seed]
    started, done, failed, steps = time.monotonic(), 0, 0, 0
    for seed in seeds:
        scheduler, failure = run(seed)
        done, failed, steps = done + 1, failed + bool(failure), steps + scheduler.steps
        if (failure or arguments.seed is not None) and arguments.story:
            print(*scheduler.story[-arguments.story :], sep="\n")
        if failure:
            print(f"seed {seed} FAILS: {failure}\nReplay it: make simulate ARGS='--seed {seed}'")
            sys.stdout.flush()
        is_over = done == arguments.seeds or time.monotonic() - started >= arguments.seconds
        if is_over or (failure and not arguments.keep_going):
            break
    seconds = time.monotonic() - started
    print(f"{done - failed:,} of {done:,} seeds passed: {steps:,} steps in {seconds:.0f} s")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
