"""What the nodes of a torch run must agree on beside z: the loss's divisor, and the buffers."""

import math
from collections.abc import Callable
from typing import Any

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import InputError
from pushsaga_ray.node.problem import Problem

Ask = Callable[..., list[Any]]
"""`Network.ask`."""


def loss_scale(problem: Problem, ask: Ask) -> float:
    """The factor that turns the rows' mean loss into what the loss gives on all rows."""
    if not problem.model.loss.options:
        return problem.summed_rows
    masses = ask("ask_module", "masses")
    if not any(masses):
        raise InputError("The loss ignores every training row, or gives it no weight.")
    return len(masses) / math.fsum(masses)


def pooled_buffers(problem: Problem, ask: Ask) -> Array:
    shares = problem.rows / problem.rows.sum()
    return problem.model.pooled(ask("ask_module", "node_buffers"), shares)  # type: ignore[no-any-return]
