"""The long forms. Each runs seed after seed until it has reached its count."""

import argparse
import logging
import subprocess
import sys
import time
from functools import partial
from itertools import count

from tests.durability import damage, failures, kills, power_cuts, shared_kills
from tests.interleaving import cases as interleaving


def simulate(seed):
    """Five minutes of seeds, in a process that has the checked build."""
    arguments = ["--first-seed", str(seed * 10_000), "--seconds", "300"]
    subprocess.run([sys.executable, "-m", "tests.simulator", *arguments], check=True)
    return 5


FORMS = {
    "cuts": (power_cuts.run, 10_000, "crash states"),
    "failures": (failures.run, 2_000, "injected failures"),
    "damage": (damage.run, 5_000, "damaged stores"),
    "kills": (kills.run, 200, "kills"),
    "shared-cuts": (partial(power_cuts.run, shared=True), 10_000, "crash states of shared stores"),
    "shared-kills": (shared_kills.run, 1_000, "kills among four writers"),
    "simulator": (simulate, 60, "minutes of simulation"),
    # One seed is every line of every scene with every intruder: an hour or two.
    "interleavings": (interleaving.run, 200_000, "interleavings"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("form", nargs="?", choices=FORMS, help="all of them if omitted")
    parser.add_argument("--seed", type=int, help="replay this seed alone")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the counts")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # of the snapshots that the workloads hold on purpose
    for form in [arguments.form] if arguments.form else FORMS:
        run, target, unit = FORMS[form]
        started, reached = time.monotonic(), 0
        for seed in count(arguments.first_seed) if arguments.seed is None else [arguments.seed]:
            reached += run(seed)
            if reached >= target * arguments.scale:
                break
        print(f"{reached:,} {unit} passed in {time.monotonic() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
