"""Local steps for a small CNN on MNIST, over 8 nodes. Each case's step is tuned on another seed."""

import functools
import multiprocessing
import statistics
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import pushsaga_ray as ps
from benchmarks import plain_torch
from benchmarks.harness import Data, Options, train
from pushsaga_ray.data.partition import partition
from pushsaga_ray.data.read.images import read_idx_folder, read_named
from pushsaga_ray.errors import size_text

EPOCHS, TUNING_SEED, SEEDS = 3, 100, (0, 1, 2)
RECIPE: Options = {"algorithm": "saddopt", "optimizer": "momentum", "local_steps": 16}
APART = RECIPE | {"partition": "dirichlet:0.3"}
CASES: dict[str, Options] = {
    "H = 1": RECIPE | {"local_steps": 1},
    "H = 16": RECIPE,
    "H = 32, int4": RECIPE | {"local_steps": 32, "compress": "int4"},
    "pooled rows": RECIPE | {"nodes": 1, "algorithm": "sgd", "local_steps": 1, "batch_size": 256},
    "dirichlet": APART,
    "dirichlet, without the correction": APART | {"algorithm": "sgp"},
    "dirichlet, without momentum": APART | {"optimizer": "sgd"},
    "dirichlet, federated averaging": APART | {"plain": True, "topology": None},
}


@functools.cache
def mnist(source: str) -> tuple[Any, ...]:
    from pathlib import Path

    tables = read_idx_folder(Path(source)) if Path(source).is_dir() else read_named(source)
    pairs = [
        ((t.matrix.astype(np.float32) - 33) / 79, t.labels.numbers.astype(int))
        for t in tables
        if t and t.labels and t.matrix is not None
    ]
    return (*pairs[0], *pairs[1])


def outcome(source: str, options: Options, step: float, seed: int) -> tuple[float, int]:
    """The test accuracy and the bytes."""
    import torch

    torch.set_num_threads(1)
    data = mnist(source)
    own: Options = {"nodes": 8, "topology": "exponential", "partition": "iid", **options}
    if own.pop("plain", False):
        parts = partition(own["partition"], data[1], 8, seed)
        B = ps.make_graph(own["topology"], 8).matrix(0).toarray() if own["topology"] else None
        outer = own.get("outer", (1.0, 0.0))
        return plain_torch.accuracy(
            data, parts, B, own["local_steps"], step, EPOCHS, seed, outer
        ), 0
    usual = {"model": plain_torch.cnn, "schedule": "cosine", "shuffle": True, "preprocess": "none"}
    quick = {"evaluate_every": EPOCHS, "evaluate_rows": 64, "actors": "none", "threads": 1}
    result = train(
        **usual | quick | own, data=data, step_size=step, epochs=EPOCHS, seed=seed, quiet=True
    )
    return result.test_accuracy or 0.0, result.bytes_sent


def tuned(source: str, options: Options, seeds: tuple[int, ...] = SEEDS) -> str:
    """The step is doubled or halved for as long as that helps, or as long as the run diverges."""
    score = functools.cache(lambda step: outcome(source, options, step, TUNING_SEED)[0])
    step = first = 0.2 if options.get("plain") or options["optimizer"] == "sgd" else 0.05
    while score(2 * step) > max(score(step), 0.2):
        step *= 2
    while 0.004 < step <= first and (score(step / 2) > score(step) or score(step) < 0.2):
        step /= 2
    accuracies, sent = zip(*(outcome(source, options, step, seed) for seed in seeds), strict=True)
    spread = f"{min(accuracies):.4f} to {max(accuracies):.4f}"
    mean = statistics.mean(accuracies)
    return f"step {step:g}, accuracy {mean:.4f} ({spread}), {size_text(sent[0])}"


def compare(data: Data, cases: dict[str, Options], seeds: tuple[int, ...]) -> Iterator[str]:
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        lines = pool.map(functools.partial(tuned, data.mnist, seeds=seeds), cases.values())
        yield from (f"{name}: {line}" for name, line in zip(cases, lines, strict=True))


def run(data: Data) -> Iterator[str]:
    return compare(data, CASES, SEEDS)
