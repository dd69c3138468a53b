"""Which trials compete with each other, and which wins."""

import math
import statistics
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.models.families import GAUSSIAN

TUNED = ("step_size", "step_decay", "batch_size", "arguments")
"""A sweep finds the best of these. Every other setting that varies makes a row of its table."""
PROBLEM = {
    name for name, field in Settings.model_fields.items() if field.title in ("data", "model")
}
PROBLEM = PROBLEM - {"device", "dtype", "reference", "robust", "folds", "cluster"} | {
    "penalty",
    "sample_weight",
}
"""Trials that differ in one of these have different optima."""
HELD_OUT = {"test_loss": 1, "test_rmse": 1, "test_accuracy": -1, "test_auc": -1, "test_r2": -1}
HELD_OUT |= {"test_concordance": -1}
"""With 1 where less is better."""
COSTS = {"epochs": "epoch", "rounds": "round", "bytes": "bytes_sent", "seconds": "seconds"}
METRICS = (*HELD_OUT, *COSTS)


@dataclass
class Trial:
    number: int
    labels: dict[str, object]
    """The values of the settings that vary; a Python object is named by its position."""
    settings: Settings
    graph: Graph
    outcome: Json = field(default_factory=dict)
    history: list[Json] = field(default_factory=list)
    """The rows of its metrics.csv, if it ran to its end."""

    @property
    def status(self) -> str:
        return str(self.outcome.get("status", "waiting"))

    def column(self, name: str) -> Array:
        return np.array([row[name] for row in self.history], float)

    def key(self, without: Collection[str]) -> str:
        return ", ".join(f"{k} {v}" for k, v in self.labels.items() if k not in without and v != "")


def grouped(trials: Iterable[Trial], key: Callable[[Trial], str]) -> dict[str, list[Trial]]:
    groups: dict[str, list[Trial]] = {}
    for trial in trials:
        groups.setdefault(key(trial), []).append(trial)
    return groups


def median_of(seeds: Iterable[Trial], name: str) -> float | None:
    values = [value for trial in seeds if (value := trial.outcome.get(name)) is not None]
    return statistics.median(values) if values else None


def rank(seeds: list[Trial], metric: str | None = None) -> tuple[float, ...]:
    """Lower is better. The trials differ only in their seed. Ties go to the lower cost."""
    outcomes = [trial.outcome for trial in seeds]
    cost = COSTS.get(metric or "", "epoch")
    converged = [o[cost] for o in outcomes if o.get("status") == "converged"]
    value = median_of(seeds, metric) if metric in HELD_OUT else 0.0
    return (
        sum(trial.status in ("diverged", "failed", "waiting") for trial in seeds),
        math.inf if value is None else HELD_OUT.get(metric or "", 1) * float(f"{value:.7g}"),
        -len(converged),
        statistics.median(converged) if converged else math.inf,
        statistics.median(math.inf if o.get("score") is None else o["score"] for o in outcomes),
    )


@dataclass
class Ranking:
    """By cost among the trials of one problem, and by a held-out figure among the problems.

    A `metric` takes the place of both.
    """

    trials: list[Trial]
    metric: str | None = None

    @cached_property
    def rows(self) -> list[list[Trial]]:
        """For each row of the table, the seeds of its best tuning. The best row comes first."""
        by_row = grouped(self.trials, lambda trial: trial.key(without=(*TUNED, "seed")))
        tunings = (grouped(row, lambda t: t.key(without=("seed",))) for row in by_row.values())
        rows = sorted((min(own.values(), key=self._rank) for own in tunings), key=self._rank)
        if self.metric or self.figure is None:
            return rows
        leaders = {self._problem(seeds[0]): rank(seeds, self.figure) for seeds in reversed(rows)}
        return sorted(rows, key=lambda s: (leaders[self._problem(s[0])], self._problem(s[0])))

    @cached_property
    def each(self) -> list[Trial]:
        """Every trial, the best first."""
        problems = [*dict.fromkeys(self._problem(seeds[0]) for seeds in self.rows)]
        ranked = sorted(self.trials, key=lambda trial: self._rank([trial]))
        if self.metric or self.figure is None:
            return ranked
        return sorted(ranked, key=lambda trial: problems.index(self._problem(trial)))

    @cached_property
    def best(self) -> Trial | None:
        trial = min(self.rows[0], key=lambda trial: self._rank([trial]))
        return None if rank([trial])[0] else trial

    @cached_property
    def problems(self) -> int:
        return len(grouped(self.trials, self._problem))

    @cached_property
    def figure(self) -> str | None:
        """The held-out figure that compares the rows, if any does.

        The losses of two families are not on one scale, and old sweeps stored only the accuracy.
        """
        if self.metric or self.problems == 1:
            return self.metric if self.metric in HELD_OUT else None
        families = {t.settings.family or GAUSSIAN for t in self.trials}
        usual = "test_loss" if len(families) == 1 else "test_rmse"
        known = (n for n in (usual, "test_accuracy") if median_of(self.trials, n) is not None)
        return next(known, None)

    @property
    def basis(self) -> str:
        """What the table is ranked by."""
        if self.metric or self.figure is None:
            return self.metric or "cost"
        is_mixed = len(grouped(self.trials, lambda t: t.key(("seed",)))) > self.problems
        return self.figure + ", then cost" * is_mixed

    def _rank(self, seeds: list[Trial]) -> tuple[float, ...]:
        return rank(seeds, self.metric)

    def _problem(self, trial: Trial) -> str:
        """Where every node counts alike, the optimum depends on how the rows are dealt."""
        names = PROBLEM | ({"nodes", "partition"} if trial.settings.weighting == "node" else set())
        return trial.key(without=trial.labels.keys() - names)
