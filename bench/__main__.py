"""Runs suites, one process for each engine, and prints the medians as Markdown tables."""

import argparse
import importlib
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bench.engines import ENGINES
from bench.tools import Row, stolen_seconds

SUITES = [
    "core",
    "ycsb",
    "shapes",
    "typed",
    "growth",
    "threads",
    "processes",
    "aio",
    "features",
    "past",
    "real",
    "large",
    "bulk",
    "compaction",
    "frameworks",
]
# Those that the targets are set against.
RIVALS = {"plyvel", "rocksdict", "rocksdict-zstd", "rocksdict-blobs", "lmdb", "usual"}
STOLEN = {"stolen": Row("processor time that the host withheld", None, "%")}


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("suites", nargs="*", default=["core"], help=f"all, or any of {SUITES}")
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--scale", type=float, default=1.0, help="of the amount of data")
    parser.add_argument("--engines", help="separated by commas; default: those of the suite")
    parser.add_argument("--out", type=Path, default=Path("build/bench"), help="results and charts")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in SUITES if arguments.suites == ["all"] else arguments.suites:
        if name not in SUITES:
            parser.error(f"there is no suite {name!r}")
        suite = importlib.import_module(f"bench.{name}")
        if arguments.child:
            return print(json.dumps(measure(suite, arguments)))
        engines = arguments.engines.split(",") if arguments.engines else suite.ENGINES
        runs = [{e: in_child(name, e, arguments) for e in engines} for _ in range(arguments.runs)]
        results = {engine: medians([run[engine] for run in runs]) for engine in engines}
        (arguments.out / f"{name}.json").write_text(json.dumps(runs, indent=1))
        print(f"\n{name}: median of {arguments.runs}\n")
        print(table(suite.ROWS | STOLEN, results), flush=True)
        if engines == suite.ENGINES:
            from bench.charts import CHARTS

            if name in CHARTS:
                CHARTS[name](results, arguments.out / f"{name}.png")


def measure(suite, arguments):
    # Beside the results, because the temporary directory is often in memory.
    with tempfile.TemporaryDirectory(dir=arguments.out) as root:
        paths = (f"{root}/{number}" for number in itertools.count())

        def make_engine(**options):
            return ENGINES[arguments.child](next(paths), **options)

        return dict(suite.run(make_engine, arguments.scale))


def in_child(suite, engine, arguments):
    os.sync()  # so that no engine pays for the one before it
    options = ["--child", engine, "--scale", str(arguments.scale), "--out", str(arguments.out)]
    command = [sys.executable, "-m", "bench", suite, *options]
    started, stolen = time.monotonic(), stolen_seconds()
    figures = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    share = (stolen_seconds() - stolen) / (time.monotonic() - started) / os.cpu_count()
    return figures | {"stolen": 100 * share}


def medians(runs):
    return {
        row: first if isinstance(first, list) else statistics.median(run[row] for run in runs)
        for row, first in runs[0].items()
    }


def table(rows, results):
    def number(value):
        return "" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    lines = [["", *results, "best peer / ours", "target"], ["---", *["--:"] * (len(results) + 2)]]
    for name, row in rows.items():
        ours = results.get("snaplsm", {}).get(name)
        rivals = row.rivals or RIVALS
        peers = [r[name] for engine, r in results.items() if name in r and engine in rivals]
        ratio = min(peers) / ours if ours and peers and row.target else None
        verdict = (
            "" if ratio is None else f"{row.target:.2g}" + " **missed**" * (ratio < row.target)
        )
        cells = [number(figures.get(name)) for figures in results.values()]
        lines.append([f"{row.label} ({row.unit})", *cells, number(ratio), verdict])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    main()
