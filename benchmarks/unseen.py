"""Twenty problems that the preconditioner's rules were not tuned on, to the default tolerance."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse, special
from sklearn import datasets

import pushsaga_ray as ps
from benchmarks import problems
from benchmarks.harness import Data, Options, train
from pushsaga_ray.arrays import Array, Matrix

PLAIN_EPOCHS = 500
"""The plain method has these to reach the same gap."""


def labelled(X: Matrix, shift: float = 0.0) -> tuple[Matrix, Array]:
    rng = np.random.default_rng(1)
    scores = X @ rng.normal(size=X.shape[1])
    return X, rng.random(len(scores)) < special.expit(2 * scores / scores.std() + shift)


def real(data: Data) -> dict[str, Options]:
    wine, iris, diabetes = (
        load(return_X_y=True)
        for load in (datasets.load_wine, datasets.load_iris, datasets.load_diabetes)
    )
    digits = {"data": data.mnist, "classes": (4, 9), "nodes": 500}
    return {
        "adult, 16 nodes": problems.adult(data) | {"nodes": 16},
        "adult, by-label, ring": problems.adult(data)
        | {"partition": "by-label", "topology": "ring"},
        "MNIST 4 and 9, 500 nodes": digits,
        "the same, geometric": digits | {"topology": "geometric"},
        "MNIST 3 and 5, float32": {"data": data.mnist, "classes": (3, 5), "dtype": "float32"},
        "CIFAR-10, cats and dogs": problems.cifar_problem(data) | {"classes": (3, 5)},
        "penguins": {"data": f"{data.tables}/penguins.csv", "target": "species"},
        "heart_scale, star": {"data": f"{data.tables}/heart_scale", "topology": "star"},
        "wine, unscaled": {"data": wine, "preprocess": "none"},
        "wine, 30% of messages lost": {"data": wine, "link_loss": 0.3},
        "iris, by-label, one-peer": {"data": iris, "partition": "by-label", "topology": "one-peer"},
        "iris, one row a node": {"data": iris, "nodes": 150},
        "diabetes, least squares": {"data": diabetes, "model": "ridge", "l2": 0},
        "diabetes, Poisson": {"data": diabetes, "model": "poisson"},
    }


def generated() -> dict[str, Options]:
    """5,000 rows each."""
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(5000, 400))
    few, scattered = normal[:, :30], sparse.random_array((5000, 3000), density=0.005, rng=rng)
    return {
        "heavy tails": {"data": labelled(rng.standard_t(1.5, (5000, 30)))},
        "a class of 1%": {"data": labelled(few, -6.5)},
        "collinear, no penalty": {"data": labelled(np.c_[few, few[:, :9] - few[:, 9:18]]), "l2": 0},
        "400 random walks": {"data": labelled(normal.cumsum(axis=1))},
        "sparse, 3,000 columns": {"data": labelled(scattered.tocsr())},
        "skewed shards, grid": {
            "data": labelled(normal),
            "nodes": 25,
            "topology": "grid",
            "partition": "dirichlet:0.3",
        },
    }


def run(data: Data) -> Iterator[str]:
    yield "| problem | rounds | seconds | retreats | plain: rounds | seconds |"
    for name, options in (real(data) | generated()).items():
        ours = train(**options, actors="none", quiet=True)
        limits = {"epochs": PLAIN_EPOCHS, "tolerance": max(ours.gap or 0, 1e-12)}
        plain = train(**options | limits, actors="none", quiet=True)
        retreats = sum("goes back" in note for note in ours.notes)
        yield f"| {name} | {cells(ours)} | {retreats} | {cells(plain)} |"


def cells(result: ps.Result) -> str:
    short = "" if result.status == "converged" else f", gap {result.gap:.0e}"
    return f"{result.rounds:,}{short} | {result.train_seconds:.2g}"
