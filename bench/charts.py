"""Draws the manual's charts from a run's results."""

import matplotlib.pyplot as plt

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
    targets = [core.ROWS[row].target for row in rows]
    axes.scatter(targets, range(len(rows)), marker="|", s=200, color="black", label="our target")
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
    figure, grid = plt.subplots(
        3, 4, figsize=(12, 8), layout="constrained", height_ratios=[2, 1, 1]
    )
    for (disk, amplification, read), scenario in zip(grid.T, compaction.SCENARIOS, strict=True):
        for engine, figures in results.items():
            disk.plot(figures[f"{scenario}: sizes"], label=engine, color=COLOURS[engine])
            amplification.bar(engine, figures[f"{scenario}: amplification"], color=COLOURS[engine])
            read.bar(engine, figures[f"{scenario}: read"], color=COLOURS[engine], log=True)
        disk.axvspan(
            compaction.ROUNDS, compaction.ROUNDS + compaction.IDLE_SECONDS, color="#f0f0f0"
        )
        disk.set(title=scenario, xlabel="rounds, then idle seconds (grey)", yscale="log")
        for bars in (amplification, read):
            bars.set_xticks([])
            for container in bars.containers:
                bars.bar_label(container, fmt="{:.3g}", fontsize=7)
            bars.margins(y=0.2)
    for axes, label in zip(
        grid[:, 0], ["disk over live data", "write amplification", "read, µs"], strict=True
    ):
        axes.set_ylabel(label)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    figure.savefig(path, dpi=90)


CHARTS = {"core": draw_core, "compaction": draw_compaction}
