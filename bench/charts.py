"""Draws the manual's charts from a run's results."""

import matplotlib.pyplot as plt
from matplotlib.ticker import LogLocator

from bench import compaction, core

COLOURS = {
    "snaplsm": "#0b6fb8",
    "snaplsm-interval": "#56b4e9",
    "plyvel": "#e69f00",
    "rocksdict": "#009e73",
    "lmdb": "#cc79a7",
    "sqlite": "#777777",
}


def draw_core(results, path):
    rows = [name for name in core.ROWS if name in results["snaplsm"]][::-1]
    figure, axes = plt.subplots(figsize=(8.5, 5), layout="constrained")
    for engine, figures in results.items():
        points = [
            (figures[row] / results["snaplsm"][row], y)
            for y, row in enumerate(rows)
            if row in figures
        ]
        if engine != "snaplsm":
            axes.scatter(*zip(*points, strict=True), label=engine, color=COLOURS[engine], zorder=3)
    axes.axvline(1, color=COLOURS["snaplsm"], label="snaplsm")
    axes.set_xscale("log")
    ticks = [2**power for power in range(-1, 7)]
    axes.set_xticks(ticks, map(str, ticks))
    axes.minorticks_off()
    axes.set_yticks(range(len(rows)), [core.ROWS[row].label.replace("`", "") for row in rows])
    axes.set_xlabel("peer's cost over snaplsm's (left of the line, the peer wins)")
    axes.grid(color="#e4e4e4")
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    figure.savefig(path, dpi=100)


def draw_compaction(results, path):
    rows = (len(compaction.SCENARIOS) + 1) // 2
    figure, grid = plt.subplots(
        rows, 2, figsize=(9, 0.5 + 3 * rows), layout="constrained", sharex=True, squeeze=False
    )
    for axes, scenario in zip(grid.flat, compaction.SCENARIOS, strict=False):
        for engine, figures in results.items():
            style = "--" if engine == "snaplsm-interval" else "-"
            sizes = figures[f"{scenario}: sizes"]
            axes.plot(sizes, style, label=engine, color=COLOURS.get(engine), linewidth=2)
        idle = compaction.ROUNDS, compaction.ROUNDS + compaction.IDLE_SECONDS
        axes.axvspan(*idle, color="#f0f0f0")
        axes.set(title=scenario, yscale="log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        axes.grid(color="#e4e4e4")
    figure.supxlabel("rounds of writes, then idle seconds (grey)")
    figure.supylabel("disk use over live data")
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    figure.savefig(path, dpi=100)


CHARTS = {"core": draw_core, "compaction": draw_compaction}
