"""What a sweep found: its table, its plot and its best settings."""

import math
import statistics
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from pushsaga_ray.arrays import Json
from pushsaga_ray.errors import RunError, counted, printable, size_text
from pushsaga_ray.graphs.spectrum import graph_constants
from pushsaga_ray.reports.page import Section, fragment, page, text_table
from pushsaga_ray.storage.folder import Folder
from pushsaga_ray.storage.record import as_csv, write_config
from pushsaga_ray.tuning.cautions import cautions
from pushsaga_ray.tuning.ranking import TUNED, Ranking, Trial, grouped, median_of, rank
from pushsaga_ray.usercode import Keywords

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from pushsaga_ray.reports.plots import Style
    from pushsaga_ray.results.result import Result
    from pushsaga_ray.tuning.comparison import Comparison

_CAPTION = (
    "Each row at its best step α. The line is the median over the seeds, and the band spans them. "
    "It is also in comparison.pdf, with its numbers in comparison.csv."
)

_OF_THE_GRAPH = ("topology", "edges", "spectral_gap", "psi")


@dataclass(repr=False)
class SweepResult:
    all_trials: list[Trial]
    out: str | None
    metric: str | None = None
    refit: "Result | None" = None
    """With `folds`, the best trial's model, fitted on all rows."""

    def __repr__(self) -> str:
        lines = [text_table(self._readable()), *self.failures, self.verdict, *self.notes]
        return printable("\n".join([*lines, f"Saved in {self.out}"] if self.out else lines))

    def _repr_html_(self) -> str:
        return fragment([*self.failures, self.verdict, *self.notes], self._readable())

    @cached_property
    def table(self) -> list[Json]:
        """A dict for each topology and method, the best first. Figures are medians over seeds."""
        return [_row(seeds) | self._held_out(seeds) for seeds in self._ranking.rows]

    @property
    def trials(self) -> list[Json]:
        """A dict for every trial, the best first."""
        return [
            {"trial": t.number}
            | {name: value for name, value in t.outcome.items() if name != "by_fold"}
            | {"status": t.status}
            | t.labels
            for t in self._ranking.each
        ]

    @cached_property
    def curve(self) -> "DataFrame":
        """Each trial's held-out figures, in the order of the grid. With `folds` they are means
        over the folds, each with its standard error in a column that ends in _se.
        """
        import pandas

        rows = [
            t.labels | {k: v for k, v in t.outcome.items() if k[:5] == "test_"}
            for t in self.all_trials
        ]
        return pandas.DataFrame(rows).dropna(axis=1, how="all")

    @property
    def notes(self) -> list[str]:
        return list(cautions(self._ranking))

    @property
    def failures(self) -> list[str]:
        failed = (trial for trial in self.all_trials if trial.status == "failed")
        return [f"Trial {t.number} ({t.key(())}) failed: {t.outcome['error']}" for t in failed]

    @property
    def best(self) -> Keywords | None:
        """The options of the best trial, for `run`. None if every trial diverged or failed."""
        return None if self._best is None else dict(self._best.settings) | {"folds": None}

    @property
    def verdict(self) -> str:
        if self._best is None:
            return "No trial ended well. Try shorter steps, or step_size auto."
        outcome, ranking = self._best.outcome, self._ranking
        name = self._best.key(()) or "the only trial"
        ending = f"{outcome['status']} after {counted(outcome['epoch'], 'epoch')}"
        figure = ranking.figure or ("test_loss" if "by_fold" in outcome else "")
        if outcome.get(figure) is not None:
            error = f" ± {outcome[f'{figure}_se']:.2g}" if outcome.get(f"{figure}_se") else ""
            return (
                f"Best: {name}; {figure.replace('_', ' ')} {outcome[figure]:.4g}{error}, {ending}."
            )
        title = "Best" if ranking.problems == 1 else "Fastest"
        return f"{title}: {name}; {ending}, at {outcome['score'] or 0:.3g}."

    def comparison(self) -> "Figure":
        """Each row's gap at its best step, with a band over the seeds, against four costs."""
        if self._comparison is None:
            raise RunError("No trial has a history to draw: each failed, or is of format 1.")
        return self._comparison.figure()

    def plot(self) -> "Figure":
        """The held-out figure of each row, if that ranks them. Otherwise each row's epochs to
        the tolerance, and where each step ended.
        """
        from pushsaga_ray.reports import plots
        from pushsaga_ray.tuning.curve import curve_figure

        if self._ranking.figure and median_of(self.all_trials, self._ranking.figure) is not None:
            return curve_figure(self._ranking.rows, self._ranking.figure)
        figure, (left, right) = plots.panels(2)
        rows = grouped(self.all_trials, lambda trial: trial.key(without=(*TUNED, "seed")))
        names = [seeds[0].key(without=(*TUNED, "seed")) for seeds in self._ranking.rows]
        methods = [seeds[0].settings.method.label for seeds in self._ranking.rows]
        for place, (name, row) in enumerate(zip(names, self.table, strict=True)):
            style = plots.styles(methods)[methods[place]]
            if row["epochs"] is None:
                left.annotate(" not reached", (0, place), xycoords=("axes fraction", "data"))
            else:
                spread = [[row["epochs"] - row["epochs_low"]], [row["epochs_high"] - row["epochs"]]]
                left.errorbar(row["epochs"], place, xerr=spread, capsize=3, **style)
            ended = (trial for trial in rows[name] if "step_size" in trial.outcome)
            for seeds in grouped(ended, lambda trial: trial.key(without=("seed",))).values():
                _mark_step(right, place, seeds, style)
        ticks = {"yticks": range(len(names)), "ylim": (len(names) - 0.5, -0.7)}
        labels = [plots.literal(name.replace("topology ", "")) for name in names]
        left.set(**ticks, yticklabels=labels, xlabel="epochs to the tolerance, at the best step")
        left.set_xlim(left=0)
        key = "step, with its median epochs\n○ stopped early by ASHA    × not reached"
        right.set(**ticks, yticklabels=[], xscale="log", xlabel=key)
        figure.set_figheight(max(3.0, 1 + 0.35 * len(names)))
        return figure

    def save(self, folder: Folder) -> None:
        from pushsaga_ray.reports import plots, report

        folder.write("sweep.csv", as_csv(self.table))
        folder.write("trials.csv", as_csv(self.trials))
        image = plots.png(self.plot())
        folder.write("sweep.png", image)
        sections = [Section("Results", image, self._readable())]
        if self._comparison is not None:
            drawing = self._comparison.figure()
            image = plots.png(drawing)
            folder.write("comparison.png", image)
            folder.write("comparison.pdf", plots.pdf(drawing))
            folder.write("comparison.csv", as_csv(self._comparison.rows()))
            caption = _CAPTION
            if absent := len(self.table) - len(self._comparison.curves):
                caption += f" {counted(absent, 'row')} left out, for lack of a history."
            sections.append(Section("Comparison", image, text=[caption]))
        if self._best is not None:
            write_config(folder, self._best.settings.model_copy(update={"folds": None}).stored())
            sections.append(report.graph_section("The best trial's graph", self._best.graph))
            sections.append(report.settings_section({"best": self._best.settings.stored()}))
        verdicts = [
            (self._best is not None, self.verdict),
            *((False, f) for f in (*self.failures, *self.notes)),
        ]
        folder.write(
            "report.html", page(f"A sweep of {len(self.all_trials)} trials", verdicts, sections)
        )

    @cached_property
    def _comparison(self) -> "Comparison | None":
        from pushsaga_ray.tuning.comparison import Comparison

        rows = [[trial for trial in seeds if trial.history] for seeds in self._ranking.rows]
        return Comparison([seeds for seeds in rows if seeds]) if any(rows) else None

    @cached_property
    def _ranking(self) -> Ranking:
        return Ranking(self.all_trials, self.metric)

    @property
    def _best(self) -> Trial | None:
        return self._ranking.best

    def _held_out(self, seeds: list[Trial]) -> Json:
        names = dict.fromkeys(("test_loss", self._ranking.figure or "test_loss"))
        keys = (key for name in names for key in (name, f"{name}_se"))
        known = (key for key in keys if median_of(self.all_trials, key) is not None)
        return {key: median_of(seeds, key) for key in known} | {"ranked_by": self._ranking.basis}

    def _readable(self) -> list[Json]:
        rows = []
        for row in map(dict, self.table):
            low, high = row.pop("epochs_low"), row.pop("epochs_high")
            if low != high:
                row["epochs"] = f"{row['epochs']:g} ({low} to {high})"
            row["bytes"] = row["bytes"] and size_text(row["bytes"])
            if self._ranking.problems > 1:  # whose gaps and objectives do not compare
                del row["score"]
            if self._ranking.problems == len(self.table) > 1:
                row = {name: value for name, value in row.items() if name not in _OF_THE_GRAPH}
            names = {"spectral_gap": "1 − λ", "psi": "ψ"}
            rows.append({names.get(k, k.replace("_", " ")): value for k, value in row.items()})
        return rows


def _mark_step(ax: "Axes", place: int, seeds: list[Trial], style: "Style") -> None:
    step = statistics.median(trial.outcome["step_size"] for trial in seeds)
    if epochs := [trial.outcome["epoch"] for trial in seeds if trial.status == "converged"]:
        ax.plot(step, place, **style)
        label: Keywords = {"textcoords": "offset points", "ha": "center", "fontsize": 8}
        ax.annotate(f"{statistics.median(epochs):g}", (step, place), (0, 5), **label)
    else:
        was_stopped = all(trial.status == "stopped" for trial in seeds)
        ax.plot(step, place, color="#999", marker="o" if was_stopped else "x", fillstyle="none")


def _row(seeds: list[Trial]) -> Json:
    first = seeds[0]
    reached = [trial.outcome for trial in seeds if trial.status == "converged"]
    epochs = [outcome["epoch"] for outcome in reached]

    def median(name: str) -> int | None:
        return round(statistics.median(o[name] for o in reached)) if reached else None

    try:
        constants = graph_constants(first.graph)
        gap, psi = 1 - constants.lam, constants.psi
    except RunError:
        gap = psi = math.nan
    topology = first.settings.topology
    row: Json = {"topology": topology if isinstance(topology, str) else "given"}
    row |= {k: v for k, v in first.labels.items() if k not in ("seed", "step_size")}
    return row | {
        "edges": first.graph.edges,
        "spectral_gap": gap,
        "psi": psi,
        "best_step": first.outcome.get("step_size"),
        "epochs": statistics.median(epochs) if epochs else None,
        "epochs_low": min(epochs, default=None),
        "epochs_high": max(epochs, default=None),
        "rounds": median("round"),
        "bytes": median("bytes_sent"),
        "score": rank(seeds)[-1],
        "status": ", ".join(dict.fromkeys(trial.status for trial in seeds)),
    }
