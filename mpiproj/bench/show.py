"""A table as text, and as a picture."""

import textwrap
from typing import Any

from mpiproj.bench.setting import Plot, Table
from mpiproj.errors import require


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= value < 1e15 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def as_text(table: Table) -> str:
    """The table in Markdown, aligned so that it also reads well as it is."""
    names = list(dict.fromkeys(name for row in table.rows for name in row))
    cells = [names, *([_cell(row.get(name, "")) for name in names] for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
    return "\n".join([table.title, "", *lines, "", *(textwrap.fill(note, 110) for note in table.notes), ""])


def _groups(rows: list[dict[str, Any]], key: str | None) -> dict[Any, list[dict[str, Any]]]:
    groups: dict[Any, list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault(row[key] if key else "", []).append(row)
    return groups


def _draw(figure: Any, plot: Plot, rows: list[dict[str, Any]]) -> None:
    panels = _groups(rows, plot.panel)
    all_axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, part) in zip(all_axes, panels.items(), strict=True):
        for (label, line), marker in zip(_groups(part, plot.line).items(), "osD^vP*X" * 4, strict=False):
            axes.plot(
                [row[plot.x] for row in line],
                [row[plot.y] for row in line],
                marker=marker,
                markersize=4,
                label=label,
            )
        if "speedup" in plot.y:
            axes.axhline(1, color="black", linestyle=":", linewidth=1)
        axes.set(title=title, xlabel=plot.x, **{f"{axis}scale": "log" for axis in plot.log})
        if plot.x == "ranks" and "x" not in plot.log:
            axes.set_xticks(sorted({row[plot.x] for row in part}))
        axes.grid(alpha=0.3)
    all_axes[0].set_ylabel(plot.y)
    all_axes[-1].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def as_figure(table: Table) -> Any:
    """The table's plots, one under another."""
    wide = any(plot.panel for plot in table.plots)
    size = (11 if wide else 7, 3.3 * len(table.plots) + 0.5)
    figure = require("matplotlib.figure", "a plot").Figure(figsize=size, layout="constrained")
    figure.suptitle(table.title, fontsize="medium")
    for part, plot in zip(figure.subfigures(len(table.plots), squeeze=False)[:, 0], table.plots, strict=True):
        _draw(part, plot, table.rows)
    return figure
