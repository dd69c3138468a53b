"""Each optimiser on MNIST over 16 nodes with skewed shards (dirichlet:0.1).

The two-layer ReLU network trains on 10,000 images for 10 epochs. A cell is the mean test accuracy
of the seeds at a third of the automatic step, at that step, and at three times it.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import Data
from pushsaga_ray.api import execute
from pushsaga_ray.config.inputs import Inputs, load_pool
from pushsaga_ray.config.options import OPTIMIZERS
from pushsaga_ray.config.settings import Settings

SEEDS = 2
OPTIONS: dict[str, Any] = {"model": "mlp", "activation": "relu", "train_size": 10_000}
OPTIONS |= {"nodes": 16, "partition": "dirichlet:0.1", "update": "atc", "batch_size": 32}
OPTIONS |= {"evaluate_every": 10, "actors": "none", "threads": 1, "quiet": True}
CASES: dict[str, dict[str, Any]] = {
    "exponential, sgp": {"algorithm": "sgp"},
    "two-way ring, sgp": {"algorithm": "sgp", "topology": "ring", "undirected": True},
}


def run(data: Data) -> Iterator[str]:
    shared = Settings.create(data=data.mnist, **OPTIONS)
    pool = load_pool(shared)
    for (name, options), optimizer in itertools.product(CASES.items(), OPTIMIZERS):
        case = shared.replace(**options, optimizer=optimizer)
        problem = Inputs.load(case, pool).job().known_problem()
        assert problem is not None
        step = problem.control.network_step
        accuracies = [
            np.mean(
                [
                    execute(
                        case.replace(step_size=step * factor, seed=seed), pool=pool
                    ).test_accuracy
                    for seed in range(SEEDS)
                ]
            )
            for factor in (1 / 3, 1, 3)
        ]
        cell = " / ".join(f"{accuracy:.3f}" for accuracy in accuracies)
        yield f"{name}, {optimizer}, step {step:g}: {cell}"
