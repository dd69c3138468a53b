"""`--step-size auto` against the best step of a factor-2 grid, in epochs to a gap of 1e-10."""

import itertools
import math
import statistics
from collections.abc import Iterator
from typing import Any

from sklearn.datasets import load_breast_cancer

from benchmarks.harness import Data, Options, mnist_problem
from pushsaga_ray.api import execute
from pushsaga_ray.config.inputs import load_pool
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.data.pool import Pool

TOPOLOGIES = (
    *("exponential", "ring", "ring-plus:0.3", "geometric"),
    *("random:0.3", "complete", "grid", "star"),
)
L2 = {"mnist": 1e-3, "table": 3e-2}
SLOW = {("ring", 8): 10, ("ring", 32): 1000, ("geometric", 32): 10, ("star", 32): 10}
"""Graphs on which the best step would need more than 200 epochs, and their factor on μ, up to 1."""


def rows(data: Data, name: str, is_long: bool) -> Options:
    """The directed ring of 32 needs some 20,000 rounds even at κ ≈ 1. To fit those into 200
    epochs, MNIST has all its rows there. The table has each row 20 times, and `unit-norm`, since
    an intercept without a penalty keeps κ large whatever μ is.
    """
    if name == "mnist":
        return mnist_problem(data) | ({} if is_long else {"train_size": 4000})
    X, y = load_breast_cancer(return_X_y=True)
    if is_long:
        return {"data": (X.repeat(20, axis=0), y.repeat(20)), "preprocess": "unit-norm"}
    return {"data": (X, y)}


def cases(data: Data) -> Iterator[tuple[str, Pool, Settings]]:
    for name, topology, nodes in itertools.product(L2, TOPOLOGIES, (8, 32)):
        options = rows(data, name, (topology, nodes) == ("ring", 32))
        options |= {"topology": topology, "nodes": nodes, "tolerance": 1e-10}
        l2 = min(L2[name] * SLOW.get((topology, nodes), 1), 1)
        base = Settings.create(**options, l2=l2, actors="none", threads=1, quiet=True)
        pool = load_pool(base)
        for update, partition in itertools.product(("cta", "atc"), ("iid", "by-label")):
            yield name, pool, base.replace(update=update, partition=partition)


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
        if epochs == math.inf:
            raise RuntimeError(f"No step of the grid converges on {name} and {s.topology}.")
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
