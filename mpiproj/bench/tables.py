"""A table as text, and as a picture."""

import textwrap
from typing import Any

from mpiproj.bench.measure import Plot, Table
from mpiproj.errors import require
from mpiproj.lasso.plot import label_log_axis
from mpiproj.solve.methods import METHODS

_BAR_SPACING = 3
"""Points by which neighbouring lines are moved apart, so that their bars do not hide each other."""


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


def _style(label: str, number: int) -> dict[str, Any]:
    """A method has the same look in every plot. A formula is a black dashed line."""
    if "(" in label or "^" in label:
        return {"color": "black", "linestyle": "--", "linewidth": 1, "zorder": 3}
    number = METHODS.index(label) if label in METHODS else number
    return {"color": f"C{number}", "marker": "osD^vP*X"[number % 8], "markersize": 4}


def _lines(plot: Plot, rows: list[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    """The rows of each line, by its label. Lines that would hide each other become one, with all their names."""
    lines = _groups(rows, plot.line)
    alike: dict[tuple, list[str]] = {}
    for name, line in lines.items():
        alike.setdefault(tuple((row[plot.x], row[plot.y]) for row in line), []).append(name)
    return {",\n".join(names): lines[names[0]] for names in alike.values()}


def _draw(figure: Any, plot: Plot, rows: list[dict[str, Any]]) -> None:
    """A row's keys "Y, least" and "Y, most" give a bar for its range."""
    panels = _groups([row for row in rows if plot.y in row], plot.panel)
    all_axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    transforms = require("matplotlib.transforms", "a plot")
    for axes, (title, part) in zip(all_axes, panels.items(), strict=True):
        lines = _lines(plot, part)
        for number, (label, line) in enumerate(lines.items()):
            x, y = [row[plot.x] for row in line], [row[plot.y] for row in line]
            style = _style(line[0][plot.line] if plot.line else "", number)
            if f"{plot.y}, least" in line[0]:
                aside = _BAR_SPACING * (number - (len(lines) - 1) / 2)
                style["transform"] = transforms.offset_copy(
                    axes.transData, figure.figure, aside, units="points"
                )
                least, most = ([row[f"{plot.y}, {end}"] for row in line] for end in ("least", "most"))
                axes.plot(x + x, least + most, linestyle="")  # sets the limits, as a shifted line does not
                axes.vlines(x, least, most, style["color"], linewidth=1, transform=style["transform"])
            axes.plot(x, y, label=label, **style | ({"marker": ""} if len(line) > 20 else {}))
        if "speedup" in plot.y:
            axes.axhline(1, color="black", linestyle=":", linewidth=1)
        axes.set(title=title, xlabel=plot.x, **{f"{axis}scale": "log" for axis in plot.log})
        axes.grid(alpha=0.3)
    for axes, part in zip(all_axes, panels.values(), strict=True):
        for name in plot.log:
            label_log_axis(getattr(axes, f"{name}axis"))
        if plot.x == "ranks":
            axes.set_xticks(sorted({row[plot.x] for row in part}))
    all_axes[0].set_ylabel(plot.y)
    all_axes[-1].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def as_figure(table: Table) -> Any:
    """The table's plots, one under another."""
    wide = any(plot.panel for plot in table.plots)
    size = (11 if wide else 7, 3.3 * len(table.plots) + 0.5)
    figure = require("matplotlib.figure", "a plot").Figure(figsize=size, layout="constrained")
    figure.get_layout_engine().set(h_pad=0.08)
    figure.suptitle(table.title, fontsize="medium")
    for part, plot in zip(figure.subfigures(len(table.plots), squeeze=False)[:, 0], table.plots, strict=True):
        _draw(part, plot, table.rows)
    return figure
