"""The figure for a paper: each row of a sweep at its best step, against four kinds of cost."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pushsaga_ray.arrays import Array
from pushsaga_ray.reports import plots
from pushsaga_ray.tuning.ranking import TUNED, Trial

COSTS = ("round", "gradient_evaluations", "bytes_sent", "seconds")
_MOST_ON_A_LINEAR_AXIS = 30
"""The ratio of the longest curve to the shortest. Beyond it, the short ones would vanish."""


class Curve(NamedTuple):
    """One row of the table, with an entry of each array for every epoch that was measured."""

    seeds: list[Trial]
    epochs: Array
    costs: dict[str, Array]
    median: Array
    low: Array
    high: Array
    running: Array
    """The number of seeds that ran this far. The others count with their last value."""

    @classmethod
    def of(cls, seeds: list[Trial], metric: str) -> "Curve":
        own = [trial.column("epoch") for trial in seeds]
        epochs = np.unique(np.concatenate(own))
        # The last measurement at or before each epoch.
        latest = [np.searchsorted(measured, epochs, "right") - 1 for measured in own]
        values = np.array([t.column(metric)[i] for t, i in zip(seeds, latest, strict=True)])
        values[np.isnan(values)] = np.inf
        running = np.sum([epochs <= measured[-1] for measured in own], axis=0)
        costs = {}
        for cost in COSTS:
            spent = [np.interp(epochs, e, t.column(cost)) for t, e in zip(seeds, own, strict=True)]
            costs[cost] = np.cumsum(np.diff(spent, prepend=0).sum(axis=0) / running)
        median = np.median(values, axis=0)
        return cls(seeds, epochs, costs, median, values.min(axis=0), values.max(axis=0), running)

    @property
    def method(self) -> str:
        return self.seeds[0].settings.method.label

    @property
    def setting(self) -> str:
        """What tells this row from the others of its method."""
        return self.seeds[0].key(without=(*TUNED, "seed", "algorithm"))

    @property
    def step(self) -> float:
        """An automatic one may differ from seed to seed."""
        return float(np.median([trial.outcome["step_size"] for trial in self.seeds]))


class Comparison:
    def __init__(self, winners: Sequence[list[Trial]]) -> None:
        """`winners` holds, for each row, its seeds at the best step. All have a history."""
        has_gap = all(t.history[0]["gap"] is not None for seeds in winners for t in seeds)
        self.metric = "gap" if has_gap else "objective"
        self.curves = [Curve.of(seeds, self.metric) for seeds in winners]

    def rows(self) -> list[dict[str, object]]:
        """The numbers of the figure."""
        return [
            {"method": curve.method, "setting": curve.setting, "step_size": curve.step}
            | {"epoch": int(epoch)}
            | {cost: round(float(curve.costs[cost][k]), 6) for cost in COSTS}
            | {
                self.metric: float(curve.median[k]),
                f"{self.metric}_low": float(curve.low[k]),
                f"{self.metric}_high": float(curve.high[k]),
                "seeds": int(curve.running[k]),
            }
            for curve in self.curves
            for k, epoch in enumerate(curve.epochs)
        ]

    def figure(self) -> Figure:
        figure, axes = plots.panels(len(COSTS))
        for ax, cost in zip(axes, COSTS, strict=True):
            lines = self._draw(ax, cost)
        names = [plots.literal(self._name(curve)) for curve in self.curves]
        columns = max(min(105 // (max(map(len, names)) + 10), len(names)), 1)
        figure.legend(
            lines, names, loc="outside lower center", ncols=columns, frameon=False, handlelength=3
        )
        figure.set_figheight(figure.get_figheight() + 0.22 * -(-len(names) // columns))
        return figure

    def _name(self, curve: Curve) -> str:
        diverged = sum(trial.status == "diverged" for trial in curve.seeds)
        ending = f"{diverged} of {len(curve.seeds)} diverged" if diverged else ""
        return ", ".join(
            filter(None, [curve.method, curve.setting, f"α = {curve.step:.3g}", ending])
        )

    def _styles(self) -> list[plots.Style]:
        """Colours tell methods apart, and dashes the rows of one. A single method has colours."""
        names = [curve.method for curve in self.curves]
        if len(set(names)) == 1 < len(names):
            names = [str(place) for place in range(len(names))]
        settings = list(dict.fromkeys(curve.setting for curve in self.curves))
        style, rows, seen, found = plots.styles(names), Counter(names), set(), []
        for name, curve in zip(names, self.curves, strict=True):
            dashes = settings.index(curve.setting) if rows[name] > 1 else 0
            while (name, dashes) in seen:
                dashes += 1
            seen.add((name, dashes))
            found.append(style[name] | {"linestyle": plots.DASHES[dashes % len(plots.DASHES)]})
        return found

    def _draw(self, ax: Axes, cost: str) -> list[Line2D]:
        start = max(curve.high[0] for curve in self.curves)
        floor = plots.LEAST_GAP if self.metric == "gap" else -np.inf
        lines, lowest = [], np.inf
        for curve, style in zip(self.curves, self._styles(), strict=True):
            x = curve.costs[cost]
            median, low, high = (
                np.clip(y, floor, abs(start) * 1e6 + 1)
                for y in (curve.median, curve.low, curve.high)
            )
            most = 2 * curve.running >= len(curve.seeds)
            lines += ax.plot(x[most], median[most], markevery=0.15, **style)
            ax.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
            lowest = min(lowest, low.min())
        if lowest > 0:
            ax.set_yscale("log")
            ax.set_ylim(top=min(ax.get_ylim()[1], 10 * start))
        ends = [end for curve in self.curves if (end := curve.costs[cost][-1]) > 0]
        if ends and max(ends) > _MOST_ON_A_LINEAR_AXIS * min(ends):
            ax.set_xscale("log", nonpositive="mask")
        plots.label_axes(ax, cost, self.metric)
        return lines
