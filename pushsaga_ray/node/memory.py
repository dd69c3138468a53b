"""How much memory a run needs, worked out before any is taken."""

from typing import NamedTuple

import numpy as np

from pushsaga_ray.config.settings import Settings
from pushsaga_ray.errors import InputError, size_text
from pushsaga_ray.node.problem import Problem


class Need(NamedTuple):
    """Bytes over all nodes."""

    rows: float
    state: float
    table: float


def process_bytes(settings: Settings) -> float:
    """What an actor holds before it has any data."""
    return 450e6 if settings.is_torch else 200e6


def need(problem: Problem) -> Need:
    settings, data, size = problem.settings, problem.data, problem.model.size
    number, rows = np.dtype(settings.dtype).itemsize, int(problem.rows.sum())
    row = data.encoder.width * (data.density * (number + 4) if data.is_sparse else number)
    row *= data.encoder.schema.layout is None  # rows that are read batch by batch take none
    # x, w, g and the estimator's mean; and z and the gradient, at the nodes and at the driver.
    vectors = problem.graph.nodes * (8 + (settings.method.estimator == "svrg"))
    vectors += problem.graph.nodes * (settings.is_torch + 3 * settings.has_optimizer)
    vectors += problem.links.vectors_kept
    table = 0
    if settings.method.estimator == "saga":
        table = (
            int(problem.batches.sum()) * size if settings.is_torch else rows * problem.model.factors
        )
    return Need((rows + data.test_rows) * row, vectors * size * number, table * number)


def require_room(problem: Problem, available: float) -> None:
    needed = need(problem)
    if sum(needed) <= available:
        return
    ways = "fewer --nodes, a smaller model, --dtype float32, a smaller --train-size"
    if needed.table > needed.rows + needed.state:
        ways = "a larger --batch-size, --algorithm push-svrg (which has no table)"
    raise InputError(
        f"This run needs about {size_text(sum(needed))} of memory: {size_text(needed.table)} for "
        f"the SAGA table, {size_text(needed.state)} for the nodes' state and "
        f"{size_text(needed.rows)} for the rows. {size_text(available)} is available. "
        f"Use {ways}, or more hosts."
    )
