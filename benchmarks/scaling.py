"""1,000 and 10,000 nodes, each with 10 rows of 200 columns and 4 out-links."""

import tracemalloc
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from benchmarks import harness
from benchmarks.harness import Data
from pushsaga_ray.graphs.graph import Graph

SIZES = (1000, 10_000)


def problem(n: int) -> harness.Options:
    X = np.random.default_rng(0).normal(size=(10 * n, 200))
    sources = np.repeat(np.arange(n), 4)
    graph = Graph.from_edges(n, sources, (sources + np.tile([1, 7, 49, 343], n)) % n)
    return {"data": (X, X[:, 0] > 0), "topology": graph, "step_size": 1e-3}


def peak_bytes(n: int) -> int:
    """All that is allocated from the data to the end of an epoch, without the libraries."""
    tracemalloc.start()
    with harness.started(**problem(n), actors="auto") as driver:
        driver.train_epoch()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run(data: Data) -> Iterator[str]:
    with ExitStack() as stack:
        small = stack.enter_context(harness.started(**problem(SIZES[0]), actors="auto"))
        peaks = [peak_bytes(n) for n in SIZES]
        large = stack.enter_context(harness.side_by_side(harness.ON_TWO_CORES, **problem(SIZES[1])))
        contenders = {name: harness.rounds_of(driver, 20) for name, driver in large.items()}
        contenders["1,000 nodes"] = harness.rounds_of(small, 200)
        times = harness.interleaved(contenders, 31)
    yield from harness.listing(times)
    yield harness.ratio(times, "auto", "1,000 nodes", "at most 12")
    yield harness.auto_against(times, large.keys() - {"auto"})
    yield (
        f"memory: {peaks[0] / 1e6:.0f} MB and {peaks[1] / 1e6:.0f} MB: "
        f"{peaks[1] / peaks[0]:.2f} (target: at most 12)"
    )
