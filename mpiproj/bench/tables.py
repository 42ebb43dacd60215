"""A suite's findings: a table, and how it looks as text and as a picture."""

import textwrap
from typing import Any, NamedTuple

from mpiproj.errors import require
from mpiproj.lasso.plot import label_log_axis
from mpiproj.solve.methods import METHODS

_BAR_SPACING = 3
"""Points by which neighbouring lines are moved apart, so that their bars do not hide each other."""

_MARKERS = "osD^vP*X"
_MOST_MARKED_POINTS = 20

Row = dict[str, Any]
"""Values by their column's name. A row need not have every column."""


def ratio_row(work: str, over: str, seconds: float, other_seconds: float, target: float) -> Row:
    """A row that compares the time of some work with that of another."""
    return {
        "work": work,
        "over": over,
        "seconds": seconds,
        "ratio": seconds / other_seconds,
        "target": target,
    }


class Plot(NamedTuple):
    """A figure with one panel for each value of a column, and one line for each value of another."""

    x: str
    y: str
    line: str
    panel: str | None = None
    log: str = ""
    """Holds "x" or "y" for each axis that is logarithmic."""


class Table(NamedTuple):
    """A suite's findings."""

    title: str
    rows: list[Row]
    notes: tuple[str, ...] = ()
    plots: tuple[Plot, ...] = ()


def as_text(table: Table) -> str:
    """The table in Markdown, aligned so that it also reads well as it is."""
    names = list(dict.fromkeys(name for row in table.rows for name in row))  # in order of first use
    body = [[_format_cell(row.get(name, "")) for name in names] for row in table.rows]
    widths = [max(len(cells[k]) for cells in [names, *body]) for k in range(len(names))]
    rule = ["-" * width for width in widths]
    lines = [_format_line(cells, widths) for cells in [names, rule, *body]]
    notes = [textwrap.fill(note, 110) for note in table.notes]
    return "\n".join([table.title, "", *lines, "", *notes, ""])


def _format_cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= value < 1e15 else f"{value:.3g}"
    if isinstance(value, int):
        return f"{value:,}"
    return str(value)


def _format_line(cells: list[str], widths: list[int]) -> str:
    padded = [cell.ljust(width) for cell, width in zip(cells, widths, strict=True)]
    return f"| {' | '.join(padded)} |"


def as_figure(table: Table) -> Any:
    """A Matplotlib figure of the table's plots, one under another."""
    width = 11 if any(plot.panel for plot in table.plots) else 7
    height = 3.3 * len(table.plots) + 0.5
    figure = require("matplotlib.figure", "a plot").Figure(figsize=(width, height), layout="constrained")
    figure.get_layout_engine().set(h_pad=0.08)
    figure.suptitle(table.title, fontsize="medium")
    subfigures = figure.subfigures(len(table.plots), squeeze=False)[:, 0]
    for subfigure, plot in zip(subfigures, table.plots, strict=True):
        _draw_plot(subfigure, plot, table.rows)
    return figure


def _group_by(rows: list[Row], column: str | None) -> dict[Any, list[Row]]:
    """The rows by their value in a column; with no column, all under the empty name."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        key = row[column] if column else ""
        groups.setdefault(key, []).append(row)
    return groups


def _draw_plot(subfigure: Any, plot: Plot, rows: list[Row]) -> None:
    panels = _group_by([row for row in rows if plot.y in row], plot.panel)
    all_axes = subfigure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, panel) in zip(all_axes, panels.items(), strict=True):
        _draw_lines(subfigure, axes, plot, panel)
        if "speedup" in plot.y:
            axes.axhline(1, color="black", linestyle=":", linewidth=1)
        axes.set(title=title, xlabel=plot.x)
        if "x" in plot.log:
            axes.set_xscale("log")
        if "y" in plot.log:
            axes.set_yscale("log")
        axes.grid(alpha=0.3)
    # The panels share their limits in y, so the ticks wait until all are drawn.
    for axes, panel in zip(all_axes, panels.values(), strict=True):
        if "x" in plot.log:
            label_log_axis(axes.xaxis)
        if "y" in plot.log:
            label_log_axis(axes.yaxis)
        if plot.x == "ranks":
            axes.set_xticks(sorted({row[plot.x] for row in panel}))
    all_axes[0].set_ylabel(plot.y)
    all_axes[-1].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def _draw_lines(subfigure: Any, axes: Any, plot: Plot, rows: list[Row]) -> None:
    """Draw one panel's lines. A row's keys "Y, least" and "Y, most" give a bar for its range."""
    transforms = require("matplotlib.transforms", "a plot")
    lines = _distinct_lines(plot, rows)
    for number, (label, line) in enumerate(lines.items()):
        x = [row[plot.x] for row in line]
        y = [row[plot.y] for row in line]
        style = _line_style(line[0][plot.line], number, plot.line)
        if len(line) > _MOST_MARKED_POINTS:
            style["marker"] = ""
        if f"{plot.y}, least" in line[0]:
            least = [row[f"{plot.y}, least"] for row in line]
            most = [row[f"{plot.y}, most"] for row in line]
            shift = _BAR_SPACING * (number - (len(lines) - 1) / 2)
            shifted = transforms.offset_copy(axes.transData, subfigure.figure, shift, units="points")
            style["transform"] = shifted
            axes.plot(x + x, least + most, linestyle="")  # sets the limits, as a shifted line does not
            axes.vlines(x, least, most, style["color"], linewidth=1, transform=shifted)
        axes.plot(x, y, label=label, **style)


def _distinct_lines(plot: Plot, rows: list[Row]) -> dict[str, list[Row]]:
    """The rows of each line, by its label. Lines that would hide each other become one, with all their names."""
    lines = _group_by(rows, plot.line)
    names_by_points: dict[tuple, list[str]] = {}
    for name, line in lines.items():
        points = tuple((row[plot.x], row[plot.y]) for row in line)
        names_by_points.setdefault(points, []).append(name)
    return {",\n".join(names): lines[names[0]] for names in names_by_points.values()}


def _line_style(name: str, number: int, column: str | None) -> dict[str, Any]:
    """A method has the same look in every plot. A formula is a black dashed line."""
    is_formula = "(" in name or "^" in name
    if is_formula:
        return {"color": "black", "linestyle": "--", "linewidth": 1, "zorder": 3}
    if name in METHODS:
        number = METHODS.index(name)
    elif column == "method":  # beside the methods, so it must not look like one
        number += len(METHODS)
    return {"color": f"C{number}", "marker": _MARKERS[number % len(_MARKERS)], "markersize": 4}
