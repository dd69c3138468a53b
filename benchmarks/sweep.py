"""A sweep of 5 topologies by 6 steps on the MNIST problem, and its best trial run again."""

import tempfile
import time
from collections.abc import Iterator

import pushsaga_ray as ps
from benchmarks import harness
from benchmarks.harness import Data

GRID: harness.Options = {
    "topology": ["exponential", "ring", "ring-plus:0.3", "grid", "one-peer"],
    "step_size": [0.25, 0.5, 1, 2, 4, 8],
}


def run(data: Data) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        result = ps.sweep(**harness.mnist_problem(data), **GRID, nodes=16, out=out, quiet=True)
        yield f"{time.perf_counter() - began:.0f} s (target: under 600)"
        again, best = ps.run(f"{out}/config.toml", actors="auto", quiet=True), result.trials[0]
    yield from str(result).splitlines()[:-1]
    is_same = (again.epochs, again.gap) == (best["epoch"], best["score"])
    yield f"its config.toml: {again.epochs} epochs, gap {again.gap:.3g}; the same bits: {is_same}"
