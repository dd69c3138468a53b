"""What the parts of the controller share, and a checkpoint holds."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.control.probe import Probe
from pushsaga_ray.control.step_rule import StepRule
from pushsaga_ray.models.cost import Cost
from pushsaga_ray.models.families import GAUSSIAN
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.network import Measurement, Network
from pushsaga_ray.node.queries import Call

Diagnosis = Literal[
    "diverged", "oscillating", "noise floor", "float floor", "rounding", "too slow", "no optimum"
]


@dataclass
class ControlState:
    first_objective: float
    best_objective: float
    step: float = 0.0
    retreats: int = 0
    """How often the guard has gone back to the best point."""
    diagnosis: Diagnosis | None = None
    restart: str | None = None
    """Why the next epoch must start from the best point, if it must. Empty if that is routine."""
    correction: float = 0.0
    """The gap over its bound, or else over ‖∇F‖², when a check last refuted a claim."""
    checked_gap: float | None = None
    """What a check has found at the last row, if that upheld the claim."""
    epoch: int = 0
    round: int = 0
    """Epochs are counted on from this epoch and round, since their length can change."""


class Target(NamedTuple):
    """Weighted over all training rows."""

    mean: float
    variance: float
    offset: float


class Context:
    """The run as the step policy, the guard and the stopping rule see it."""

    state: ControlState
    best: Array
    """The best point so far."""

    def __init__(self, network: Network) -> None:
        problem = self.problem = network.problem
        self.network, self.spec, self.probe = network, problem.control, Probe(network)
        self.batches, self._starts = problem.batches, dict[bytes, Measurement]()
        self.rule = StepRule(
            problem.links, problem.method, problem.order, problem.rows, self.batches
        )

    @property
    def rounds_an_epoch(self) -> float:
        return self.problem.rounds_an_epoch(self.batches)

    def rounds_in(self, epochs: float) -> int:
        return math.ceil(epochs * self.rounds_an_epoch - 1e-6)

    def rebatch(self, batches: Array) -> None:
        if not np.array_equal(batches, self.batches):
            self.network.tell(Call(Block.rebatch, batches))
        self.batches = batches

    @cached_property
    def gossip_rounds(self) -> float:
        return self.rule.least_rounds() if self.problem.is_convex else 0.0

    @cached_property
    def scale(self) -> float:
        """Of the loss. A squared one has that of the target's variance, whatever its mean."""
        if self.problem.family is not GAUSSIAN:
            return 1.0
        mean, variance, _ = self._target
        return (variance if variance > 1e-30 * mean**2 else mean**2) / 2 or 1.0

    def first_point(self) -> Array:
        """Where the nodes start: at one point, or each at its row."""
        start = self.problem.start
        return start if start is not None and self.is_start_taken else self.usual_start()

    @cached_property
    def is_start_taken(self) -> bool:
        """An earlier linear model is passed over if it fits these rows worse than none does."""
        problem, network = self.problem, self.network
        if problem.start is None or not (problem.is_warm and problem.is_convex):
            return problem.start is not None
        warm, cold = (self.measure_start(z).objective for z in (problem.start, self.usual_start()))
        if not warm < cold:
            network.note("The model of init fits these rows no better than none. It is not used.")
        return warm < cold

    def measure_start(self, z: Array) -> Measurement:
        """At one point, or at a row for each node. Several parts ask for the same few starts."""
        if (key := z.tobytes()) not in self._starts:
            self._starts[key] = self.network.measure(list(np.atleast_2d(z)))
        return self._starts[key]

    def usual_start(self) -> Array:
        problem = self.problem
        is_unbounded = problem.is_convex and problem.backend.curvature_bound is None
        if is_unbounded or self.spec.is_preconditioned:
            return self._best_constant()
        return problem.model.start(problem.seed)

    def _best_constant(self) -> Array:
        """A start at which the level of a regression's target does not matter. Otherwise 0."""
        problem, encoder = self.problem, self.problem.data.encoder
        z = np.zeros(problem.model.size)
        has_level = encoder.constant and encoder.preprocess != "unit-norm"
        if problem.family and not problem.classifies and has_level:
            with np.errstate(all="ignore"):
                level = problem.family.link(self._target.mean) - self._target.offset
            z[-1] = level / encoder.constant if np.isfinite(level) else 0
        return z

    @cached_property
    def _target(self) -> Target:
        weights, means, variances, offsets = np.array(self.network.each(Cost.moments)).T
        mean = np.average(means, weights=weights)
        variance = np.average(variances + (means - mean) ** 2, weights=weights)
        return Target(float(mean), float(variance), float(np.average(offsets, weights=weights)))
