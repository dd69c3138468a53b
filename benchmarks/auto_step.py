"""`--step-size auto` against the best step of a factor-2 grid, in epochs to a gap of 1e-10."""

import itertools
import math
import statistics
from collections.abc import Iterator
from typing import Any

from sklearn.datasets import load_breast_cancer

from benchmarks.harness import Data, Options, mnist_problem
from pushsaga_ray.api import execute
from pushsaga_ray.config import Settings
from pushsaga_ray.data.pool import Pool

TOPOLOGIES = (
    *("exponential", "ring", "ring-plus:0.3", "geometric"),
    *("random:0.3", "complete", "grid", "star"),
)
L2 = {"mnist": 1e-3, "table": 3e-2}
SLOW = {("ring", 8): 10, ("ring", 32): 1000, ("geometric", 32): 10, ("star", 32): 10}
"""Graphs on which the best step would need more than 200 epochs, and their factor on μ."""


def cases(data: Data) -> Iterator[tuple[str, Pool, Settings]]:
    sets: dict[str, Options] = {
        "mnist": mnist_problem(data) | {"train_size": 4000},
        "table": {"data": load_breast_cancer(return_X_y=True)},
    }
    for name, options in sets.items():
        base = Settings.create(**options, actors="none", threads=1, quiet=True, tolerance=1e-10)
        pool = Pool.load(base)
        for topology, nodes, update, partition in itertools.product(
            TOPOLOGIES, (8, 32), ("cta", "atc"), ("iid", "by-label")
        ):
            l2 = L2[name] * SLOW.get((topology, nodes), 1)
            case = {"topology": topology, "nodes": nodes, "update": update, "partition": partition}
            yield name, pool, base.replace(**case, l2=l2)


def best_of_grid(settings: Settings, pool: Pool, near: float) -> tuple[float, float]:
    """The best power of two and its epochs: from `near`, each way until the count rises."""
    best: tuple[float, float] = (math.inf, math.nan)
    start = round(math.log2(near))
    for powers in (range(start, start - 6, -1), range(start + 1, start + 9)):
        for power in powers:
            limit = int(min(best[0], 200))
            result = execute(settings.replace(step_size=2.0**power, epochs=limit), pool=pool)
            if result.status == "converged":
                best = min(best, (result.epochs, 2.0**power))
            elif best[0] < math.inf:
                break
    return best[1], best[0]


def run(data: Data) -> Iterator[str]:
    ratios: dict[tuple[Any, ...], float] = {}
    most, failures = 0.0, 0
    for name, pool, s in cases(data):
        auto = execute(s.replace(epochs=1000), pool=pool)
        _, epochs = best_of_grid(s, pool, auto.step_size)
        failures += auto.status != "converged"
        ratios[s.topology, name, s.nodes, s.update, s.partition] = auto.epochs / epochs
        most = max(most, epochs)
    columns = list(itertools.product(L2, (8, 32)))
    yield "| topology | " + " | ".join(f"{name}, {nodes} nodes" for name, nodes in columns) + " |"
    for topology in TOPOLOGIES:
        cells = [[r for k, r in ratios.items() if k[:3] == (topology, *c)] for c in columns]
        yield f"| {topology} | " + " | ".join(f"{min(c):.1f} to {max(c):.1f}" for c in cells) + " |"
    yield (
        f"{len(ratios) - failures} of {len(ratios)} converged; the grid's best needs at most "
        f"{most:.0f} epochs. auto / best: median {statistics.median(ratios.values()):.2f} "
        f"(target 2), worst {max(ratios.values()):.2f} (target 4)."
    )
