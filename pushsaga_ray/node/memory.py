"""How much memory a run needs, worked out before any is taken."""

from typing import NamedTuple

import numpy as np

from pushsaga_ray.errors import InputError, size_text
from pushsaga_ray.node.problem import Problem


class Need(NamedTuple):
    """Bytes over all nodes."""

    rows: float
    state: float
    table: float


def need(problem: Problem) -> Need:
    data, estimator = problem.data, problem.method.estimator
    number, rows = np.dtype(problem.dtype).itemsize, int(problem.rows.sum())
    row = data.encoder.width * (data.density * (number + 4) if data.is_sparse else number)
    row *= data.encoder.schema.layout is None  # rows that are read batch by batch take none
    # x, w, g and the estimator's mean; and z and the gradient, at the nodes and at the driver.
    vectors = problem.graph.nodes * (8 + (estimator == "svrg") + problem.direction_vectors)
    table, others = problem.backend.numbers_kept(problem.rows, problem.batches)
    state = (vectors + problem.links.vectors_kept) * problem.model.size + others
    return Need(
        (rows + data.test_rows) * row, state * number, table * number * (estimator == "saga")
    )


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
