"""Which trials compete with each other, and which wins."""

import math
import statistics
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

import numpy as np

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.graphs.graph import Graph

TUNED = ("step_size", "step_decay", "batch_size", "arguments")
"""A sweep finds the best of these. Every other setting that varies makes a row of its table."""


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


def rank(seeds: list[Trial]) -> tuple[float, ...]:
    """Lower is better. The trials differ only in their seed."""
    outcomes = [trial.outcome for trial in seeds]
    converged = [o["epoch"] for o in outcomes if o.get("status") == "converged"]
    return (
        sum(trial.status in ("diverged", "failed", "waiting") for trial in seeds),
        -len(converged),
        statistics.median(converged) if converged else math.inf,
        statistics.median(math.inf if o.get("score") is None else o["score"] for o in outcomes),
    )


def winners(trials: Iterable[Trial]) -> list[list[Trial]]:
    """For each row of the table, the seeds of its best tuning. The best row comes first."""
    rows = grouped(trials, lambda trial: trial.key(without=(*TUNED, "seed")))
    tunings = (grouped(row, lambda trial: trial.key(without=("seed",))) for row in rows.values())
    return sorted((min(options.values(), key=rank) for options in tunings), key=rank)
