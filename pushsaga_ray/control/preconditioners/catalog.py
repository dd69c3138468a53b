"""The table of preconditioners, and how much each may cost."""

from collections.abc import Callable

from pushsaga_ray.control.preconditioners.categories import Categories
from pushsaga_ray.control.preconditioners.curvature import MOST_BYTES, Preconditioning
from pushsaga_ray.control.preconditioners.sketch import Sketch
from pushsaga_ray.control.preconditioners.whole import Whole
from pushsaga_ray.methods.preconditioner import LowRank, Preconditioner
from pushsaga_ray.methods.two_level import TwoLevel
from pushsaga_ray.models.eigen import MOST_PARAMETERS
from pushsaga_ray.node.problem import Problem

PRECONDITIONERS: list[Preconditioning] = [Whole(), Categories(), Sketch()]
"""The first that suits a problem forms its P."""
FORMS: dict[str, Callable[..., Preconditioner]] = {"LowRank": LowRank, "TwoLevel": TwoLevel}
"""What they give, as a checkpoint names it."""


def rank_for(problem: Problem, lags: int, mixing_rounds: float) -> int:
    """The directions that P knows: all where that is cheap, or else as many as make P cost about
    as much as a batch, and four times as many for each time that they have proved too few.
    Without a penalty no sketch bounds the gap, so all are worth more. Under L1, softmax needs its
    flat directions, which a sketch lacks.
    """
    size, nodes, data = problem.model.size, problem.graph.nodes, problem.data
    batch = problem.rows.mean() / max(mixing_rounds, 4) * data.stored_share
    rank = int(min(batch + 8, 64)) * 4**lags
    needs_all = not problem.is_penalized or (problem.penalty and problem.model.outputs > 1)
    widest = MOST_PARAMETERS if needs_all else min(max(200, 4 * rank * (lags > 0)), MOST_PARAMETERS)
    if size <= widest and 8 * nodes * size**2 <= MOST_BYTES:
        return int(size)
    return int(min(rank, 256, MOST_BYTES / (4 * nodes * size), size - 1))
