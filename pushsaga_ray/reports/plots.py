"""Figures, and the rule that gives each curve its colour and marker."""

import io
import sys
import textwrap
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NotRequired, TypedDict

import numpy as np
from matplotlib import get_backend, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullLocator

from pushsaga_ray.arrays import Array
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.methods.catalog import METHODS
from pushsaga_ray.storage.record import Record
from pushsaga_ray.usercode import Keywords

_COLOURS = (
    *("#D55E00", "#CC79A7", "#0072B2", "#009E73", "#E69F00", "#56B4E9", "#000000"),
    *("#882255", "#999933", "#332288"),
)
"""Okabe and Ito's palette without its yellow, and three of Paul Tol's."""
_MARKERS = "oPs^DvXp<*>"
DASHES = ("-", "--", ":", "-.", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (1, 3)), (0, (4, 4)))
AXES = {
    "epoch": "epochs",
    "round": "rounds",
    "gradient_evaluations": "gradient evaluations",
    "bytes_sent": "bytes sent",
    "seconds": "seconds",
    "gap": "gap F(z̄) − F*",
    "gap_bound": "bound on the gap F(z̄) − F*",
    "objective": "objective",
    "gradient_norm": "gradient norm",
    "consensus_error": "consensus error",
    "test_accuracy": "test accuracy",
    "test_loss": "test loss",
}
LEAST_GAP = 1e-16
_MOST_DRAWN_LINKS = 50_000
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Style(TypedDict):
    color: str
    marker: str
    markersize: int
    linestyle: NotRequired[object]


def styles(names: Iterable[str]) -> dict[str, Style]:
    """A colour and a marker for each name in one figure.

    The title of a built-in method gets those of its place in the catalog, so it looks the same
    from figure to figure. Any other name, or one whose colour is taken, gets the next free one.
    """
    place = {method.title: i for i, method in enumerate(METHODS.values())}
    found, colours, markers = {}, Counter[str](), Counter[str]()
    for name in sorted(dict.fromkeys(names), key=lambda name: place.get(name, len(place))):
        colour = _least_used(_COLOURS, colours, place.get(name, 0))
        marker = _least_used(_MARKERS, markers, place.get(name, 0))
        found[name] = Style(color=colour, marker=marker, markersize=5)
    return found


def _least_used(choices: Sequence[str], used: Counter[str], first: int) -> str:
    in_turn = (choices[(first + k) % len(choices)] for k in range(len(choices)))
    choice = min(in_turn, key=used.__getitem__)
    used[choice] += 1
    return choice


def name_of(record: Record) -> str:
    return str(record.summary.get("method") or METHODS[record.config["algorithm"]].title)


def literal(text: object) -> str:
    """Text that matplotlib shows as it is, without reading mathematics into it."""
    return str(text).replace("$", r"\$")


class NotebookFigure(Figure):
    """As the value of a notebook's cell it shows once, whether or not pyplot knows of it."""

    def _repr_png_(self) -> bytes:
        return png(self)

    def _repr_html_(self) -> None:
        """A notebook asks for this even where it has a way of its own to make the picture."""
        if (pyplot := sys.modules.get("matplotlib.pyplot")) and "inline" in get_backend():
            pyplot.close(self)  # or else the end of the cell would show it again


class _CutFigure(Figure):
    """Its picture is cut, or grown, to what it holds."""


def panels(count: int, is_plain: bool = False) -> tuple[Figure, list[Axes]]:
    """`is_plain` panels have no titles, so that fixed margins do. Fitted ones take three passes."""
    columns = min(2, count)
    rows = -(-count // columns)
    figure = NotebookFigure((5 * columns, 3.6 * rows), layout=None if is_plain else "constrained")

    def place(i: int) -> Axes:
        if not is_plain:
            return figure.add_subplot(rows, columns, i + 1)
        left, bottom = (i % columns + 0.22) / columns, (rows - i // columns - 0.85) / rows
        return figure.add_axes((left, bottom, 0.72 / columns, 0.78 / rows))

    axes = list(map(place, range(count)))
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def main_metric(runs: Mapping[str, Record]) -> str:
    """What the runs stop on. A convex one without F* has a bound on its gap, or its gradient."""
    if all(run.metrics[0]["gap"] is not None for run in runs.values()):
        return "gap"
    if all(row.get("gap_bound") is not None for run in runs.values() for row in run.metrics):
        return "gap_bound"
    has_tolerance = all(
        run.config.get("tolerance", not {"epochs", "rounds"} & run.config.keys())
        for run in runs.values()
    )
    return "gradient_norm" if has_tolerance else "objective"


def draw(ax: Axes, runs: Mapping[str, Record], x: str = "epoch", y: str | None = None) -> None:
    """A curve for each run. Runs of one method differ in their dashes."""
    y, seen = y or main_metric(runs), Counter[str]()
    lines: list[Line2D] = []
    style = styles(map(name_of, runs.values()))
    for run in runs.values():
        algorithm, values = name_of(run), run.column(y)
        values = np.where(np.abs(values) < 1e100, values, np.nan)
        if y == "gap":
            values = np.maximum(values, LEAST_GAP)
        dashes = DASHES[seen[algorithm] % len(DASHES)]
        every = max(len(values) // 8, 1)
        marks = (len(lines) * every // len(runs), every)
        lines += ax.plot(run.column(x), values, ls=dashes, markevery=marks, **style[algorithm])
        seen[algorithm] += 1
    values = np.concatenate([line.get_ydata() for line in lines])
    if not y.startswith("test_") and (y != "objective" or not (values < 0).any()):
        _scale_by_decades(ax, values[values > 0])
    if np.isfinite(values).sum() <= len(lines):  # single points, as after an overflow at once
        right = 1.05 * max(run.column(x)[-1] for run in runs.values()) or 1
        ax.set_xlim(-0.02 * right, right)
    _widen_hidden(ax, lines)
    label_axes(ax, x, y)
    labels = [literal(name) + _ending(run) for name, run in runs.items()]
    ax.legend(lines, labels, fontsize="small", handlelength=3.5, framealpha=0.85)


def _scale_by_decades(ax: Axes, values: Array) -> None:
    """A logarithmic axis, where the values span a decade. Its own labels are slow to typeset."""
    if not len(values) or values.max() < 10 * values.min():
        return

    def label(value: float, _: object) -> str:
        digit, exponent = f"{value:.0e}".split("e")
        return f"{digit}×" * (digit != "1") + "10" + str(int(exponent)).translate(_RAISED)

    ax.set_yscale("log", nonpositive="mask")
    if values.max() < 100 * values.min():
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(label)
    ax.yaxis.set_minor_locator(NullLocator())


def _widen_hidden(ax: Axes, lines: Sequence[Line2D]) -> None:
    """A curve that lies under later ones becomes a wider band, so that it shows on both sides."""
    ax.autoscale_view()
    with np.errstate(all="ignore"):
        curves = [(ax.transScale + ax.transLimits).transform(line.get_xydata()) for line in lines]
        covers = [0] * len(lines)
        for i in reversed(range(len(lines))):
            over = (covers[j] + 1 for j in range(i + 1, len(lines)) if _hides(curves[j], curves[i]))
            covers[i] = max(over, default=0)
    for line, count in zip(lines, covers, strict=True):
        line.set_linewidth(line.get_linewidth() + 3 * min(count, 4))
        line.set_markersize(line.get_markersize() + 3 * min(count, 4))


def _hides(upper: Array, lower: Array) -> bool:
    """Whether most of the lower curve is within a line's width of the upper, in the axes' units."""
    upper, lower = (curve[np.isfinite(curve).all(axis=1)] for curve in (upper, lower))
    if not (len(upper) and len(lower)):
        return False
    heights = np.interp(lower[:, 0], upper[:, 0], upper[:, 1], np.inf, np.inf)
    return bool(np.mean(np.abs(heights - lower[:, 1]) < 0.008) > 0.7)


def label_axes(ax: Axes, x: str, y: str) -> None:
    if x in ("bytes_sent", "gradient_evaluations"):
        ax.xaxis.set_major_formatter(EngFormatter("B" if x == "bytes_sent" else ""))
    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=x != "seconds"))
    ax.set(xlabel=AXES[x], ylabel=AXES[y])


def _ending(run: Record) -> str:
    """A run that overflows at once has no curve to show it."""
    has_diverged = run.summary["status"] == "diverged"
    return f"\n(diverged in epoch {run.summary['epochs']})" if has_diverged else ""


def figure(runs: Mapping[str, Record], views: Sequence[tuple[str, str | None]] = ()) -> Figure:
    """A panel for each (x, y) of `views`; by default the main metric against epochs."""
    views = views or [("epoch", None)]
    drawing, axes = panels(len(views), is_plain=True)
    for ax, (x, y) in zip(axes, views, strict=True):
        draw(ax, runs, x, y)
    return drawing


def graph_figure(graph: Graph) -> Figure:
    """Nodes on their own positions or on a circle. One-way links stand out in orange."""
    from matplotlib.collections import LineCollection

    n, is_small = graph.nodes, graph.nodes <= 32
    turn = 2 * np.pi * np.arange(n) / n
    points = np.c_[np.sin(turn), np.cos(turn)] if graph.positions is None else graph.positions
    sources, targets = graph.sources[graph.links], graph.targets[graph.links]
    one_way = ~np.isin(sources * n + targets, targets * n + sources)
    drawing = _CutFigure((4.6, 4.6))
    ax = drawing.add_subplot(aspect="equal", frame_on=False, xticks=[], yticks=[])
    shown = np.flatnonzero(one_way | (sources < targets))
    shown = shown[:: len(shown) // _MOST_DRAWN_LINKS + 1]
    ends = np.stack([points[sources[shown]], points[targets[shown]]], axis=1)
    colours = np.where(one_way[shown], "#D55E00", "#8a8a8a")
    if is_small and len(shown) <= 200:
        for (start, end), colour, has_head in zip(ends, colours, one_way[shown], strict=True):
            arrow = {"arrowstyle": "-|>" if has_head else "-", "shrinkA": 9, "shrinkB": 9}
            ax.annotate("", end, start, arrowprops=arrow | {"color": colour, "lw": 0.9})
    else:
        ax.add_collection(LineCollection(list(ends), colors=colours, linewidths=0.4, alpha=0.7))
    size, colour = (260.0, "#cfe6f5") if is_small else (3000 / n, "#0072B2")
    ax.scatter(points[:, 0], points[:, 1], size, color=colour)
    ax.margins(0.06)
    if is_small:
        _name_nodes(ax, graph.names, points)
    with warnings.catch_warnings(action="ignore"):  # about glyphs that the font lacks
        box = ax.get_tightbbox()
    assert box is not None
    below = box.transformed(drawing.transFigure.inverted()).y0 - 0.02
    key = "orange: one-way links; grey: two-way links"
    drawing.text(0.51, below, key, ha="center", va="top", fontsize="small")
    return drawing


def _name_nodes(ax: Axes, names: Sequence[str], points: Array) -> None:
    """Short names lie on their nodes. Others lie outside them, and the picture grows to fit."""
    middle, is_short = (points.min(axis=0) + points.max(axis=0)) / 2, max(map(len, names)) <= 3
    for name, point in zip(names, points, strict=True):
        away = (point - middle) / (np.hypot(*(point - middle)) or 1) if len(names) > 1 else (0, 1)
        x, y = np.multiply(away, not is_short)
        place: Keywords = {
            "ha": "left" if x > 0.1 else "right" if x < -0.1 else "center",
            "va": "bottom" if y > 0.5 else "top" if y < -0.5 else "center",
        }
        if len(names) > 12 and not is_short:  # side by side there is no room, so they fan out
            angle = np.degrees(np.arctan2(y, x)) + 180 * (x < 0)
            place = {"ha": "right" if x < 0 else "left", "va": "center", "rotation": angle}
        text = literal(textwrap.fill(name, 28))
        offset: Keywords = {"textcoords": "offset points", "rotation_mode": "anchor"}
        ax.annotate(text, point, (11 * x, 11 * y), fontsize=8, **offset, **place)


def png(drawing: Figure) -> bytes:
    cut = "tight" if isinstance(drawing, _CutFigure) else None
    return _rendered(drawing, format="png", dpi=120, bbox_inches=cut)


def picture(drawing: Figure) -> bytes:
    """For a page. With letters that Matplotlib's font lacks it is SVG, which the browser sets."""
    font = get_font(findfont(FontProperties()))
    texts = [text.get_text() for text in drawing.findobj(Text) if not text.get_text().isascii()]
    lacking = max(
        (sum(not font.get_char_index(ord(c)) for c in t if c != "\n") for t in texts), default=0
    )
    if not (lacking or any(unicodedata.bidirectional(c) in ("R", "AL") for t in texts for c in t)):
        return png(drawing)
    with rc_context({"svg.fonttype": "none"}):  # such letters may be wider than it reckons
        room: Keywords = {"bbox_inches": "tight", "pad_inches": 0.1 + 0.03 * lacking}
        return _rendered(drawing, format="svg", metadata={"Date": None}, **room)


def calibration_figure(curves: Mapping[str, Sequence[Sequence[float]]]) -> Figure:
    drawing, (ax,) = panels(1)
    top = min(1.1 * max(max(point) for curve in curves.values() for point in curve), 1.02)
    ax.plot([0, 1], [0, 1], color="#999", lw=0.8)
    lines = [
        ax.plot(*np.transpose(curves[name]), lw=1, **s)[0] for name, s in styles(curves).items()
    ]
    ax.set(xlim=(0, top), ylim=(-0.02, top), xlabel="predicted chance", ylabel="observed share")
    if len(curves) <= 12:
        ax.legend(lines, map(literal, styles(curves)), fontsize="small")
    return drawing


def pdf(drawing: Figure) -> bytes:
    """With TrueType fonts, since publishers refuse Type 3, and without a date."""
    with rc_context({"pdf.fonttype": 42}):
        return _rendered(drawing, format="pdf", metadata={"CreationDate": None})


def _rendered(drawing: Figure, **options: Any) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # about glyphs that the font lacks
        drawing.savefig(content, **options)
    return content.getvalue()
