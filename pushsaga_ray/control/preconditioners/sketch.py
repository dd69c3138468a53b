"""P from a Nyström sketch of the Hessian, plus a diagonal."""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.control.preconditioners.curvature import Curvature, Effort
from pushsaga_ray.methods.preconditioner import LowRank
from pushsaga_ray.models.cost import Cost, Costs
from pushsaga_ray.node.problem import Problem

_LEAST_RESIDUAL = 1e-5
"""The share of the Hessian's diagonal that a sketch in float32 is never trusted to explain."""
_LEAST_GAIN = 0.3
"""A direction is worth its cost if its curvature is this much above the diagonal's."""


class Sketch:
    def form(self, problem: Problem, costs: Costs, effort: Effort) -> Curvature:
        rank, may_sample, earlier = effort
        diagonal = costs.sum(Cost.diagonal)
        if may_sample and not problem.data.is_sparse:
            diagonal = sampled(problem, costs, diagonal, 32 * rank)
        unit = np.where(diagonal > 0, diagonal + problem.ridge, np.inf) ** -0.5
        rng = np.random.default_rng(problem.seed)
        for _ in range(1 if earlier else 2):
            probes = next_probes(earlier, rank, unit, rng)
            sketch = costs.sum(Cost.sketch, probes) if rank else probes.astype(float)
            earlier = nystroem(problem, probes.astype(float), sketch, diagonal)
        assert earlier is not None
        return earlier


def next_probes(
    earlier: Curvature | None, rank: int, unit: Array, rng: np.random.Generator
) -> Array:
    """The directions that the last sketch found, as in a power method, and then random ones."""
    P = earlier.P if earlier else None
    known = P.G[::-1][:rank] if isinstance(P, LowRank) else np.zeros((0, len(unit)))
    fresh = unit * rng.standard_normal((rank - len(known), len(unit)), np.float32)
    return np.vstack([known, fresh], dtype=np.float32, casting="same_kind")


def sampled(problem: Problem, costs: Costs, diagonal: Array, rows: int) -> Array:
    """Let a sample of the rows stand for all, unless it gets the Hessian's diagonal wrong."""
    found = costs.sum(Cost.sample, max(rows // problem.graph.nodes, 128))
    if np.all(np.abs(found - diagonal) <= (diagonal + problem.ridge) / 2):
        return np.asarray(np.maximum(diagonal, found))
    costs.each(Cost.drop_sample)
    return diagonal


def nystroem(problem: Problem, probes: Array, sketch: Array, diagonal: Array) -> Curvature:
    """The inverse of FᵀF + D, from the Hessian's `diagonal` and its products with `probes`.

    FᵀF is the Nyström approximation. D is the penalty, plus what FᵀF leaves of the diagonal,
    times the curvature that the weakest known direction has in those units. So no scale of a
    column changes what P does.
    """
    penalty, classes = problem.ridge, 1 if problem.penalty else problem.model.outputs
    core = sketch @ probes.T
    unit = np.maximum(np.diag(core), 1e-300) ** -0.5
    values, vectors = np.linalg.eigh(unit[:, None] * (core + core.T) / 2 * unit)
    known = values > 1e-5 * values.max(initial=0)
    F = (unit[:, None] * vectors[:, known] / np.sqrt(values[known])).T @ sketch
    rest = np.maximum(diagonal - np.einsum("ij,ij->j", F, F), _LEAST_RESIDUAL * diagonal)
    rest[rest + penalty == 0] = 1
    if len(F) and len(F) == len(probes):
        rest *= max(np.linalg.eigvalsh((F / (rest + penalty)) @ F.T)[0], 1)
    D = rest + penalty
    gains, vectors = np.linalg.eigh((F / D) @ F.T)
    worth = gains > _LEAST_GAIN
    G = (vectors[:, worth] / np.sqrt(1 + gains[worth])).T @ (F / D)
    P = LowRank(1 / D, np.ascontiguousarray(G), -np.ones(len(G)), classes)
    least = np.min(penalty / D, where=penalty > 0, initial=1.0) if penalty.any() else 0.0
    return Curvature(P, max(float(least), 1e-4), diagonal + penalty)
