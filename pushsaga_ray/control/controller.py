"""What the driver decides after each epoch: the next step, a way back, or the end."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.control.probe import CurvatureGauge
from pushsaga_ray.control.step_rule import Schedule, StepRule
from pushsaga_ray.control.stopping import (
    MOST_EPOCHS,
    MOST_ROUNDS,
    SLOW_GRAPH,
    Reading,
    StoppingRule,
    Trouble,
    Watch,
    advice,
    is_too_slow,
)
from pushsaga_ray.control.theory import Theory
from pushsaga_ray.errors import InputError
from pushsaga_ray.graphs.spectrum import graph_constants
from pushsaga_ray.methods.catalog import METHODS
from pushsaga_ray.methods.method import Method
from pushsaga_ray.models.losses import CURVATURE_BOUND
from pushsaga_ray.models.smoothness import Smoothness
from pushsaga_ray.node.network import Measurement, Network, norm
from pushsaga_ray.node.problem import Problem

_MOST_RETREATS = 12
_EPOCHS_IN_GOOD_FAITH = 256
"""After these, a run without a penalty finds out whether there is an optimum to reach."""
_NEAR = {"float64": 1e-9, "float32": 1e-5}
"""The largest gap that counts as the optimum, once rounding has ended all progress."""


class Target(NamedTuple):
    """Weighted over all training rows."""

    mean: float
    variance: float
    offset: float


@dataclass
class ControllerState:
    """The part of the controller that a checkpoint holds."""

    watch: Watch
    first_gradient_norm: float
    step: float = 0.0
    ceiling: float = math.inf
    """The longest step that is still allowed after trouble."""
    retreats: int = 0
    trouble: Trouble | None = None
    going_back: str | None = None
    """Why the next epoch must start from the best point, if it must. Empty if that is routine."""
    flatness: float = 0.0
    """The gap over ‖∇F‖², as measured when a check last refuted a claim of the optimum."""

    def stored(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "ControllerState":
        fields = dict(stored)
        return cls(Watch(**fields.pop("watch")), **fields)


def _squared(value: float) -> float:
    return value * value


def theory_of(problem: Problem, data: Smoothness) -> Theory:
    mu = problem.settings.l2
    if not mu:
        raise InputError("The theorem needs a strongly convex problem. Give --l2 above 0.")
    if problem.model.loss not in CURVATURE_BOUND or problem.settings.l1:
        raise InputError(
            "The theorem needs a smooth loss with a bounded curvature: logistic or ridge."
        )
    if problem.settings.min_cell:
        raise InputError("The theorem needs the longest row, which --min-cell keeps at its site.")
    constants = graph_constants(problem.graph)
    if constants.lam >= 1 - 1e-12:
        raise InputError("The theorem needs λ < 1, which this sequence of graphs does not have.")
    L = CURVATURE_BOUND[problem.model.loss] * float(data.largest.max()) + mu
    return Theory(constants, L, mu, int(problem.batches.min()), int(problem.batches.max()))


class StepController:
    """For the plain method."""

    state: ControllerState
    best: Array

    def __init__(self, network: Network) -> None:
        problem = self._problem = network.problem
        s = self._settings = problem.settings
        self._network, self._is_auto, self.batches = network, s.step_size == "auto", problem.batches
        self._rule = StepRule(problem.links, s.method, s.update, problem.rows, problem.batches)
        self._leaks = s.link_loss > 0 and not s.loss_protection
        self._every = s.evaluate_every or 1
        self._scale, self._gauge = self._loss_scale(), CurvatureGauge(network)

    def first_point(self) -> Measurement:
        s, model = self._settings, self._problem.model
        is_unbounded = s.is_convex and model.loss not in CURVATURE_BOUND
        self._network.call(
            "start", self._best_constant() if is_unbounded else model.start(s.seed), 0
        )
        return self._network.measure(self._network.iterates()[0])

    def begin(self, start: Measurement) -> None:
        gradient_norm = norm(start.gradient)
        self.state = ControllerState(
            Watch(start.objective, start.objective, gradient_norm), gradient_norm
        )
        self.best, step = start.z, self._settings.step_size
        if step == "theory":
            step = float(f"{theory_of(self._problem, self._data).step:.12g}")
        self.state.step = self._automatic(start) if isinstance(step, str) else step

    @property
    def schedule(self) -> Schedule:
        """`auto` decays like 2 / μk, the rate at which noise and bias vanish together."""
        decay, step, rounds = self._settings.step_decay, self.state.step, self._rounds_an_epoch
        if decay == "auto":
            decay = 2 / (step * self._problem.mu * rounds) if self._settings.is_convex else 5
        rate = 0.0 if isinstance(decay, str) else 1 / (decay * rounds)
        horizon = (self._settings.epochs or 0) * (self._settings.schedule == "cosine")
        return Schedule(step, rate, *map(self._rounds_in, (self._settings.warmup, horizon)))

    @property
    def tolerance(self) -> float:
        """By default a run with --epochs uses them all."""
        s = self._settings
        if s.tolerance is not None or s.epochs is not None:
            return s.tolerance or 0.0
        return (1e-12 if s.dtype == "float64" else 1e-7) * self._scale

    def error(self, row: dict[str, Any]) -> float:
        """What the tolerance applies to, in a row of metrics."""
        if not self.state.flatness:
            return self._estimate(row)
        return max(self._estimate(row), self.state.flatness * _squared(row["gradient_norm"]))

    def _estimate(self, row: dict[str, Any]) -> float:
        """The gap, or without F* its bound ‖∇F‖² / 2μ."""
        if row["gap"] is not None:
            return float(row["gap"])
        return _squared(row["gradient_norm"]) / (2 * self._problem.mu)

    def _is_bounded(self, row: dict[str, Any]) -> bool:
        """Whether `_estimate` can be trusted. μ bounds nothing where there is no penalty, or where
        the intercept, which has none, is nearly collinear with a column that is not centred.
        """
        s = self._settings
        if s.l1 or (row["gap"] is not None and s.dtype == "float64"):
            return True
        is_centred = s.preprocess != "none" or self._problem.data.is_sparse
        return s.is_penalized and is_centred

    @property
    def refills(self) -> bool:
        """Whether the pass that measures a point also renews the nodes' tables there."""
        return False

    def next_evaluation(self, epoch: int) -> int:
        return (epoch // self._every + 1) * self._every

    def next_row(self, epoch: int) -> int:
        return self.next_evaluation(epoch)

    def last_round(self, epoch: int) -> int:
        return self._rounds_in(epoch)

    def glance(self, epoch: int, k: int, now: Measurement) -> None:
        """Take in a last epoch that was not due. It changes nothing, unless it has diverged."""
        if self.has_diverged(now):
            self.state.trouble = "diverged"

    def has_diverged(self, now: Measurement) -> bool:
        return not now.objective <= self.state.watch.start + abs(self.state.watch.start)

    def observe(self, epoch: int, k: int, now: Measurement) -> None:
        """Take in an epoch, and decide on the next."""
        state, step = self.state, self.state.step
        # x − αw rounds away any step below ε‖x‖, and the tracker gathers rounding as it goes.
        noise = norm(now.z) / step + state.first_gradient_norm * math.sqrt(k)
        resolution = 30 * float(np.finfo(str(self._settings.dtype)).eps) * noise
        reading = Reading(epoch // self._every, now.objective, norm(now.gradient), resolution)
        if state.watch.record(reading):
            self.best = now.z
            if self._is_auto and self._stopping.exact:
                state.step = self._automatic(now)
        state.trouble = self._stopping.trouble(state.watch, reading)
        if self._lacks_optimum(epoch, now):
            state.trouble = "no optimum"
        can_retreat = self._is_auto and not self._leaks and state.retreats < _MOST_RETREATS
        if not can_retreat or state.trouble not in ("diverged", "oscillating"):
            return
        state.step = state.ceiling = step / (4 if state.trouble == "diverged" else 2)
        state.watch.since = state.watch.progressed = reading.epoch
        state.retreats += 1
        trouble, state.trouble = state.trouble, None
        state.going_back = (
            f"Epoch {epoch}: the run {'diverges' if trouble == 'diverged' else 'oscillates'} at "
            f"step {step:g}. It goes back to its best point, with step {state.step:g}."
        )

    def review(self, history: list[dict[str, Any]], now: Measurement) -> None:
        """Check a last row that claims the optimum, and give up a run that would never end."""
        state, s, row = self.state, self._settings, history[-1]
        if not s.is_convex:
            return
        is_floor = state.trouble == "float floor"
        near = _NEAR[str(s.dtype)] * self._scale
        claim = near if is_floor else self.tolerance
        if claim and self.error(row) <= claim and not self._is_bounded(row):
            gap = self._gauge.decrement(now.z, now.gradient)
            if gap > 10 * claim:
                state.flatness = gap / _squared(row["gradient_norm"])
        if is_floor and not self.error(row) <= near:
            state.trouble = "rounding"
        if s.epochs is None and state.trouble is None and not state.going_back:
            most = max(MOST_ROUNDS, MOST_EPOCHS * self._rounds_an_epoch)
            trial = most / (1000 if self.graph_rounds > most else 100)
            if is_too_slow(history, self.error, self.tolerance, trial, most):
                state.trouble = "too slow"

    @cached_property
    def graph_rounds(self) -> float:
        """About how many rounds this graph needs for the easiest of problems."""
        return self._rule.least_rounds()

    @property
    def is_short(self) -> bool:
        """Whether its trouble keeps the run from an optimum that exists."""
        return self.state.trouble not in (None, "float floor", "no optimum")

    @property
    def advice(self) -> str:
        trouble, title = self.state.trouble, self._settings.method.title
        if self.state.going_back:
            return "The step proved too long in the last epoch. Resume with more --epochs."
        if trouble is not None and self._leaks:
            return "Lost messages have drained mass from the network. Use --loss-protection."
        has_rule = type(self._settings.method).automatic_step is not Method.automatic_step
        said = trouble and advice(trouble, self.state.step, title, has_rule and not self._is_auto)
        return (said or "") + self._suspects

    @property
    def _suspects(self) -> str:
        """What may be to blame besides the step."""
        s, text = self._settings, ""
        is_slow = self.state.trouble in ("rounding", "too slow")
        if self.is_short and s.is_convex and self.graph_rounds > SLOW_GRAPH:
            text += " The graph mixes slowly: add links, or use --topology exponential."
        elif is_slow and s.is_preconditioned:
            text += " If columns are nearly collinear, centre them, or drop some."
        elif is_slow:
            text += " If columns are unscaled or nearly collinear, use --precondition on."
        if is_slow and s.dtype == "float32":
            text += " --dtype float64 rounds far less."
        if self.state.trouble in ("diverged", "oscillating"):
            if self._problem.links.compressor:
                text += " If no step helps, --compress is too coarse for this method: try int8."
            if s.method not in METHODS.values() and s.method.exact:
                text += " A method that reaches only a neighbourhood must set `exact = False`."
        return text

    def figures(self) -> dict[str, Any]:
        """Further columns of metrics.csv, for the point that it last took in."""
        return {}

    def summary(self) -> dict[str, Any]:
        return {"preconditioned": False}

    def take_cost(self) -> tuple[float, int]:
        """The seconds and bytes that it has asked of the nodes since the last call."""
        return self._gauge.take_cost()

    def meta(self) -> dict[str, Any]:
        return {"course": self.state.stored()}

    def arrays(self) -> dict[str, Array]:
        return {"best": self.best}

    def restore(self, meta: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.state, self.best = ControllerState.restored(meta["course"]), arrays["best"]

    def _rounds_in(self, epochs: float) -> int:
        return math.ceil(epochs * self._rounds_an_epoch - 1e-6)

    @property
    def _rounds_an_epoch(self) -> float:
        return self._problem.rounds_an_epoch(self.batches)

    @cached_property
    def _data(self) -> Smoothness:
        return self._network.smoothness()

    @cached_property
    def _stopping(self) -> StoppingRule:
        s = self._settings
        mixing = self._rule.mixing_rounds / self._rounds_an_epoch if s.is_convex else 0
        decays = s.step_decay != "none"
        return StoppingRule(s.is_convex, s.is_exact, self._is_auto, mixing / self._every, decays)

    @cached_property
    def _target(self) -> Target:
        weights, means, variances, offsets = np.array(self._network.ask_costs("moments")).T
        mean = np.average(means, weights=weights)
        variance = np.average(variances + (means - mean) ** 2, weights=weights)
        return Target(float(mean), float(variance), float(np.average(offsets, weights=weights)))

    def _best_constant(self) -> Array:
        """A start at which the level of a regression's target does not matter. Otherwise 0."""
        family, encoder = self._settings.family, self._problem.data.encoder
        z = np.zeros(self._problem.model.size)
        if family and encoder.preprocess != "unit-norm":
            with np.errstate(all="ignore"):
                level = family.link(self._target.mean) - self._target.offset
            z[-1] = level / encoder.constant if np.isfinite(level) else 0
        return z

    def _loss_scale(self) -> float:
        """A squared loss has the scale of the target's variance, whatever its mean."""
        if self._settings.model != "ridge":
            return 1.0
        mean, variance, _ = self._target
        return (variance if variance > 1e-30 * mean**2 else mean**2) / 2 or 1.0

    @property
    def _may_lack_optimum(self) -> bool:
        s = self._settings
        return s.is_convex and not s.is_penalized and s.model != "ridge" and bool(self.tolerance)

    def _lacks_optimum(self, epoch: int, now: Measurement) -> bool:
        if not self._may_lack_optimum:
            return False
        is_late = epoch - self._every < _EPOCHS_IN_GOOD_FAITH <= epoch
        return now.separates or (is_late and not self._network.optimum().attained)

    def _automatic(self, now: Measurement) -> float:
        if not self._settings.is_convex:
            return self._problem.optimizing.step
        bound = CURVATURE_BOUND.get(self._problem.model.loss, 3 * float(now.curvature.max()))
        mu, constant = self._problem.mu, self._problem.data.encoder.constant
        step = self._rule.convex(self._data, bound, now.curvature, mu, constant)
        return min(step, self.state.ceiling)
