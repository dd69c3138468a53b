"""Rounds with no option but data, nodes and tolerance, and their time against scikit-learn's SAGA.

Newton's method at a hub is the baseline. In each of its rounds, every node sends its whole Hessian.
"""

import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import linalg
from sklearn.datasets import load_breast_cancer

from benchmarks import harness, problems
from benchmarks.harness import Data, Options
from benchmarks.peers import Pooled
from pushsaga_ray.models.cost import Cost
from pushsaga_ray.node.network import Network

MOST_NEWTON_COLUMNS = 1000


def named(data: Data) -> dict[str, Options]:
    mnist = harness.mnist_problem(data) | {"nodes": 16, "tolerance": 1e-13}
    cancer = {"data": load_breast_cancer(return_X_y=True), "nodes": 8, "tolerance": 1e-13}
    return {
        "hospitals": problems.hospitals(data),
        "MNIST": mnist,
        "MNIST, by-label": mnist | {"partition": "by-label"},
        "breast cancer": cancer,
        "breast cancer, unscaled": cancer | {"preprocess": "none"},
        "MNIST, ten classes": problems.ten_classes(data) | {"nodes": 16},
        "word counts": {"data": problems.word_counts(), "nodes": 8},
    }


def newton_at_a_hub(network: Network, optimum: float, tolerance: float) -> str:
    penalty = network.problem.ridge
    z = np.zeros(len(penalty))
    if len(z) > MOST_NEWTON_COLUMNS:
        return f"{4 * network.problem.graph.nodes * len(z) ** 2 / 1e6:,.0f} MB a round"
    for rounds in range(100):
        values, gradients = zip(*network.each(Cost.expand, z), strict=True)
        if sum(values) + penalty @ z**2 / 2 - optimum <= tolerance:
            numbers = len(z) * (len(z) + 1) // 2 + 2 * len(z)  # half of H, the gradient, and z
            return f"{rounds} rounds, {8 * numbers * len(values) * rounds / 1e6:.2g} MB"
        H = sum(network.each(Cost.hessian)) + np.diag(penalty)
        z = z - linalg.lstsq(H, sum(gradients) + penalty * z, cond=1e-15)[0]
    return "no convergence"


def rounds(data: Data) -> Iterator[str]:
    yield "| problem | parameters | rounds | MB | Newton at a hub |"
    for name, options in named(data).items():
        with harness.solver(**options, actors="none") as solve:
            solve()
            driver = solve.driver
            newton = newton_at_a_hub(driver.network, solve.optimum, driver.controller.tolerance)
        cells = driver.problem.model.size, driver.progress.round, driver.progress.bytes_sent / 1e6
        yield "| {} | {:,} | {} | {:.3g} | {} |".format(name, *cells, newton)


def command(data: Data) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as out:
        line = [*harness.PUSHSAGA, "run", "--shards", problems.hospitals(data)["shards"]]
        whole = partial(subprocess.run, [*line, "--overwrite", "--out", out], capture_output=True)
        times = harness.interleaved({"hospitals": harness.timed(partial(whole, check=True))}, 3)
    yield f"the whole command on four actors, {next(harness.listing(times))} (target: 30 s)"


def against_saga(data: Data) -> Iterator[str]:
    options = named(data)["MNIST"]
    with harness.solver(**options, actors="none") as local, harness.solver(**options) as actors:
        pooled = Pooled.of(local.driver.network)
        epochs = next(
            epochs
            for epochs in range(15, 100)
            if pooled.objective(pooled.fit("saga", 0, epochs)) - local.optimum <= 1e-13
        )
        saga = harness.timed(partial(pooled.fit, "saga", 0, epochs))
        times = harness.interleaved({"in process": local, "16 actors": actors, "SAGA": saga}, 5)
    yield from (f"MNIST to 1e-13, {line}" for line in harness.listing(times))
    yield harness.ratio(times, "16 actors", "SAGA", "at most 4")
    yield harness.ratio(times, "in process", "SAGA", "at most 0.8")


def run(data: Data) -> Iterator[str]:
    for part in (rounds, command, against_saga):
        yield from part(data)
