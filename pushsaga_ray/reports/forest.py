"""The forest plot of a coefficient table."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullLocator

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.reports.plots import literal

_BLUE, _GREY = "#0072B2", "#707070"
_WIDEST_RATIO = 7.0
"""The logarithm at which the axis of ratios ends. What lies beyond it gets an arrow."""


def forest_figure(rows: Sequence[Json], ratio: str | None) -> Figure:
    """A line for each term and a panel for each class. Ratios lie on a logarithmic axis."""
    terms = list(dict.fromkeys(row["term"] for row in rows))
    classes = list(dict.fromkeys(row.get("class") for row in rows))
    columns = min(len(classes), 4)
    lines = -(-len(classes) // columns)
    size = 8.2, lines * (0.24 * len(terms) + 0.7 + 0.25 * (len(classes) > 1))
    drawing = Figure(size, layout="constrained")
    axes = drawing.subplots(lines, columns, sharex=True, sharey=True, squeeze=False).ravel()
    figures = np.array([[row[k] for k in ("estimate", "ci_low", "ci_high")] for row in rows], float)
    if ratio:
        figures = np.exp(figures.clip(-_WIDEST_RATIO, _WIDEST_RATIO))
    heights = np.array([terms.index(row["term"]) for row in rows])
    for ax, label in zip(axes, classes, strict=False):
        own = np.array([row.get("class") == label for row in rows])
        _draw(ax, heights[own], figures[own], bool(ratio))
        ax.set_title("" if label is None else literal(f"class {label}"), fontsize="medium")
    for ax in axes[len(classes) :]:
        ax.set_visible(False)
    names = [" ".join(term.split()) for term in terms]
    names = [name if len(name) <= 44 else f"{name[:21]}…{name[-22:]}" for name in names]
    axes[0].set_yticks(range(len(terms)), list(map(literal, names)))
    axes[0].set_ylim(len(terms) - 0.4, -0.6)
    _ticks(axes[0], bool(ratio), 3 if columns > 2 else 7)
    interval = "" if np.isnan(figures[:, 1]).all() else ", with its 95% interval"
    drawing.supxlabel(f"{ratio or 'estimate'}{interval}", fontsize="medium")
    return drawing


def _draw(ax: Axes, heights: Array, figures: Array, is_ratio: bool) -> None:
    """Grey is for an interval that holds "no effect". An estimate without one is hollow."""
    (estimate, low, high), nothing = figures.T, float(is_ratio)
    colours = np.where((low <= nothing) & (nothing <= high), _GREY, _BLUE).tolist()
    if is_ratio:
        ax.set_xscale("log")
        for end, arrow in zip(np.exp([-_WIDEST_RATIO, _WIDEST_RATIO]), "<>", strict=True):
            is_cut = np.isclose(figures, end).any(axis=1)
            ends = np.full(is_cut.sum(), end)
            ax.scatter(ends, heights[is_cut], s=40, c="#D55E00", marker=arrow, zorder=4)
    ax.axvline(nothing, color="#1c1c1c", lw=0.8)
    ax.hlines(heights, low, high, colours, lw=1.6)
    faces = np.where(np.isnan(low), "#ffffff", colours)
    ax.scatter(estimate, heights, s=20, c=faces, edgecolors=colours, marker="s", zorder=3)
    ax.grid(alpha=0.25)
    ax.tick_params(labelsize="small", left=False, labelbottom=True)
    ax.spines[["top", "right", "left"]].set_visible(False)


def _ticks(ax: Axes, is_ratio: bool, most: int) -> None:
    low, high = ax.get_xlim()
    locator: Locator = MaxNLocator(most)
    if is_ratio and high > 4 * low:
        has_room = 3 * np.log10(high / low) <= most + 1
        locator = LogLocator(subs=(1, 2, 5) if has_room else (1,), numticks=most + 2)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
