"""The forest plot of a coefficient table."""

import warnings
from collections.abc import Sequence
from os.path import commonprefix

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullLocator

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.reports.plots import literal

_BLUE, _GREY = "#0072B2", "#707070"
_WIDTH = 8.2
_WIDEST_RATIO = 7.0
"""The logarithm at which the axis of ratios ends. What lies beyond it gets an arrow."""


def forest_figure(rows: Sequence[Json], ratio: str | None) -> Figure:
    """A line for each term and a panel for each class. Ratios lie on a logarithmic axis."""
    terms = list(dict.fromkeys(row["term"] for row in rows))
    classes = list(dict.fromkeys(row.get("class") for row in rows))
    columns = min(len(classes), 4)
    drawing, axes = _panels(len(classes), columns, _labels(terms))
    figures = np.array([[row[k] for k in ("estimate", "ci_low", "ci_high")] for row in rows], float)
    if ratio:
        figures = np.exp(figures.clip(-_WIDEST_RATIO, _WIDEST_RATIO))
    heights = np.array([terms.index(row["term"]) for row in rows])
    for ax, label in zip(axes, classes, strict=True):
        own = np.array([row.get("class") == label for row in rows])
        _draw(ax, heights[own], figures[own], bool(ratio))
        ax.set_title("" if label is None else literal(f"class {label}"), fontsize="medium", y=1)
    _ticks(axes[0], bool(ratio), 3 if columns > 2 else 7)
    interval = "" if np.isnan(figures[:, 1]).all() else ", with its 95% interval"
    middle = (axes[0].get_position().x0 + axes[columns - 1].get_position().x1) / 2
    drawing.supxlabel(f"{ratio or 'estimate'}{interval}", x=min(middle, 0.8), fontsize="medium")
    return drawing


def _labels(terms: Sequence[str]) -> list[str]:
    """Long names lose their middle. Where that makes two alike, they keep where they differ."""
    names = [" ".join(term.split()) for term in terms]
    short = [name if len(name) <= 44 else f"{name[:21]}…{name[-22:]}" for name in names]
    labels = []
    for name, label in zip(names, short, strict=True):
        if twins := {n for n, own in zip(names, short, strict=True) if own == label} - {name}:
            at = max(len(commonprefix([name, twin])) for twin in twins)  # noqa: RUF071
            label = f"{name[:14]}…{name[at - 6 : at + 10]}…{name[-12:]}"
        labels.append(label)
    return labels


def _panels(count: int, columns: int, names: Sequence[str]) -> tuple[Figure, list[Axes]]:
    """The sizes are in inches. Matplotlib takes longer to fit such a layout than to draw it."""
    with warnings.catch_warnings(action="ignore"):  # about glyphs that the font lacks
        font = FontProperties(size="small")
        widths = [text_to_path.get_text_width_height_descent(n, font, False)[0] for n in names]
    # An inch has 72 points, but the letters of a picture come out a little wider.
    left, height, title = max(widths) / 66 + 0.2, 0.24 * len(names) + 0.05, 0.25 * (count > 1)
    across, down = (_WIDTH - left) / columns, height + title + 0.35
    drawing, axes = Figure((_WIDTH, -(-count // columns) * down + 0.3)), list[Axes]()
    for i in range(count):
        bottom = drawing.get_figheight() - (i // columns + 1) * down + 0.3
        box = np.array([left + i % columns * across, bottom, across - 0.15, height])
        box /= np.tile(drawing.get_size_inches(), 2)
        ax = drawing.add_axes(tuple(box), sharex=axes[0] if axes else None)
        shown = names if i % columns == 0 else []
        ax.set_yticks(range(len(shown)), list(map(literal, shown)))
        ax.hlines(range(len(names)), 0, 1, "#ebebeb", lw=0.8, transform=ax.get_yaxis_transform())
        ax.set_ylim(len(names) - 0.4, -0.6)
        axes.append(ax)
    return drawing, axes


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
    ax.grid(axis="x", alpha=0.25)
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
