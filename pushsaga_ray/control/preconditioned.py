"""The controller of a preconditioned run: when to refresh P, the step, the batches, the guard.

The rules are explained, with their measurements, in docs/preconditioning.md.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.control.controller import ControllerState, StepController
from pushsaga_ray.control.probe import rank_for
from pushsaga_ray.control.step_rule import LEAST_FLATTEST
from pushsaga_ray.control.stopping import Trouble, Watch
from pushsaga_ray.methods.catalog import Fused
from pushsaga_ray.methods.preconditioner import Curvature, Preconditioner
from pushsaga_ray.models.optimum import recedes
from pushsaga_ray.node.network import Measurement, Network, norm

_LEAST_ROUNDS = 10
_LEAST_WORK = 300_000
"""The multiplications in a round's batches below which their size hardly shows in its time."""
_MOST_ROUNDS = 1000
"""From one row of metrics to the next, however seldom the controller decides."""
_MOST_ROUNDING = 1e-5
"""A larger gap is never put down to rounding."""
_PATIENCE = 4
"""Evaluations without a record that make a stall."""
_ONE_BATCH, _LOWER_RANK, _PLAIN = 3, 6, 9
"""The retreats after which the guard takes each of these measures. Each one shortens the step."""


@dataclass
class Plan:
    """What a checkpoint holds of this controller, beside P."""

    batches: int = 1
    """On each node that has that many rows; 0 for `Problem.batches`."""
    most_batches: float = math.inf
    epoch: int = 0
    round: int = 0
    """Epochs are counted on from this epoch and round, since their length can change."""
    spacing: int = 1
    """The epochs to the next evaluation."""
    rate: float = 1.0
    """By which a round is expected to lower the logarithm of the distance to the optimum."""
    bound: float = math.inf
    """On the gap at the best point."""
    floor: float = 0.0
    """The bound below which rounding hides all progress."""
    misses: int = 0
    """Evaluations since the last record."""
    refreshed: tuple[int, float, float] = (0, math.inf, 0.0)
    """The round, the bound and the nodes' mean curvature when P was last formed."""
    lags: int = 0
    """How often the rank has proved too low."""
    is_plain: bool = False


class PreconditionedController(StepController):
    """P only ever changes at the best point so far. Once the guard gives up, P is the identity
    and the plain controller decides.
    """

    _curvature: Curvature
    _bound: float | None

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self._plan = Plan()

    def first_point(self) -> Measurement:
        return self._network.measure([self._best_constant()])

    def begin(self, start: Measurement) -> None:
        first = norm(start.gradient)
        self.state = ControllerState(Watch(start.objective, start.objective, first), first)
        self.best = start.z
        self._refresh(0, start, anew=True)
        self._judge(start)
        self._network.call("start", start.z, 0, start.tracked)

    @property
    def tolerance(self) -> float:
        """Without a penalty, the default brings coefficients to 1e-5 of their standard errors."""
        tolerance, s = super().tolerance, self._settings
        if s.is_penalized or s.tolerance is not None or self._plan.is_plain:
            return tolerance
        unexplained = self.state.watch.objective / self._scale if s.model == "ridge" else 1
        wanted = tolerance * unexplained / self._problem.rows.sum()
        return min(max(wanted, self._plan.floor), tolerance)

    def _estimate(self, row: dict[str, Any]) -> float:
        """The gap, unless the bound shows that what is left of it is rounding."""
        bound, s = row.get("gap_bound"), self._settings
        if bound is None:
            return super()._estimate(row)
        if row["gap"] is None:
            return float(bound)
        if row["gap"] > _MOST_ROUNDING * self._scale:
            return float(row["gap"])
        if not s.is_penalized and s.tolerance is None:
            return float(bound)
        return float(min(row["gap"], 100 * bound))

    @property
    def refills(self) -> bool:
        return self._plan.batches > 1 and self._settings.method.estimator in ("saga", "svrg")

    def next_evaluation(self, epoch: int) -> int:
        if self._plan.is_plain or self._settings.evaluate_every:
            return super().next_evaluation(epoch)
        return self._plan.epoch + self._plan.spacing

    def next_row(self, epoch: int) -> int:
        if self._plan.is_plain or self._settings.evaluate_every:
            return super().next_row(epoch)
        every = math.ceil(_MOST_ROUNDS / self._rounds_an_epoch)
        return min(self.next_evaluation(epoch), epoch + every - (epoch - self._plan.epoch) % every)

    def last_round(self, epoch: int) -> int:
        return self._plan.round + self._rounds_in(epoch - self._plan.epoch)

    def glance(self, epoch: int, k: int, now: Measurement) -> None:
        super().glance(epoch, k, now)
        self._judge(now)

    def observe(self, epoch: int, k: int, now: Measurement) -> None:
        (super().observe if self._plan.is_plain else self._steer)(epoch, k, now)
        self._judge(now)

    def figures(self) -> dict[str, Any]:
        return {"gap_bound": self._bound}

    def summary(self) -> dict[str, Any]:
        rank, batches = len(self._curvature.P.G), int(self.batches.max())
        return {"preconditioned": not self._plan.is_plain, "rank": rank, "batches": batches}

    def meta(self) -> dict[str, Any]:
        return super().meta() | {"plan": asdict(self._plan)}

    def arrays(self) -> dict[str, Array]:
        P, flattest, diagonal = self._curvature
        known = {f"P{i}": np.asarray(v) for i, v in enumerate([*P, flattest])}
        return super().arrays() | known | {"P6": diagonal}

    def restore(self, meta: dict[str, Any], arrays: dict[str, Array]) -> None:
        super().restore(meta, arrays)
        diagonal, G, signs, classes, flattest = (arrays[f"P{i}"] for i in range(5))
        P, self._plan = Preconditioner(diagonal, G, signs, classes.item()), Plan(**meta["plan"])
        self._curvature = Curvature(P, flattest.item(), arrays["P6"])
        self._network.tell("precondition", P, self._curvature.flattest)
        self._rebatch(self._plan.batches)

    @property
    def _is_tracked(self) -> bool:
        """Whether w stands apart from P. A method with a round of its own sees only P times its
        gradients, and so starts afresh when P changes.
        """
        return isinstance(self._settings.method, Fused)

    @property
    def _is_whole(self) -> bool:
        return len(self._curvature.P.G) == len(self.best)

    def _is_bounded(self, row: dict[str, Any]) -> bool:
        is_precise = row["gap"] is not None or self._settings.dtype == "float64"
        is_whole = self._is_whole and not self._plan.is_plain
        return (is_whole and is_precise) or super()._is_bounded(row)

    @property
    def _is_smooth(self) -> bool:
        """Whether all has gone well so far, so that short cuts are allowed."""
        return not (self.state.retreats or self._plan.lags)

    def _steer(self, epoch: int, k: int, now: Measurement) -> None:
        plan, state, watch = self._plan, self.state, self.state.watch
        plan.epoch, plan.round, state.trouble = epoch, k, None
        bound, rise = self._curvature.bound(now.gradient), now.objective - watch.objective
        is_lower = rise < -1e-13 * abs(watch.objective) and bound < math.inf
        if is_lower or (bound < 0.9 * plan.bound and rise <= 1e-6 * self._scale):
            self.best, watch.objective, plan.bound, plan.misses = now.z, now.objective, bound, 0
            plan.lags += (lags := self._lags(k))
            if lags or self._is_stale(k, now):
                self._refresh(k, now)
                state.going_back = None if self._is_tracked else ""
            return
        plan.misses += 1
        state.trouble = self._trouble(now, bound)
        if self._is_auto and state.trouble in ("diverged", "oscillating"):
            self._back_off(epoch, k)

    def _judge(self, now: Measurement) -> None:
        """Bound the gap. Before that ends a run, an old Hessian is checked against the present
        one. P stays, so that the iterates never depend on the tolerance.
        """
        known = self._curvature
        self._bound = None if self._plan.is_plain else known.bound(now.gradient)
        is_end = self._bound is not None and self._bound <= self.tolerance
        is_stuck = self._may_lack_optimum and self._plan.misses > 1 and self._plan.bound < 1e-10
        is_old = self._plan.refreshed[1] > 1e-4 * abs(now.objective)
        is_old &= self._settings.model != "ridge"
        if (is_end or is_stuck) and self._is_whole and (is_old or self._may_lack_optimum):
            known = self._gauge.exact(now.z)
            self._bound = known.bound(now.gradient)
            is_end = self._bound <= self.tolerance
        is_late = is_end or (is_stuck and not self._plan.is_plain)
        if self._may_lack_optimum and (now.separates or (is_late and self._recedes(known, now))):
            self.state.trouble = "no optimum"

    def _is_stale(self, k: int, now: Measurement) -> bool:
        """Whether to form P anew: because the curvature drifts, or the run lags."""
        plan, (since, bound, curvature) = self._plan, self._plan.refreshed
        if self._settings.model == "ridge" and self._is_whole:
            return False
        if k - since < min(since, max(3 / plan.rate, 2 * _LEAST_ROUNDS)):
            return False
        has_drifted = abs(now.curvature.mean() - curvature) > curvature / 4
        is_slow = plan.bound > bound * math.exp(-plan.rate * (k - since))
        may_gain = self._is_whole or (k >= 2 * since and self._curvature.flattest < 0.5)
        return has_drifted or (is_slow and may_gain)

    def _lags(self, k: int) -> bool:
        """Whether the whole Hessian would have been done by now, and the rank may be to blame."""
        is_late = k * self.state.step > 25 * 2**self._plan.lags
        return is_late and self._curvature.flattest < LEAST_FLATTEST

    @np.errstate(all="ignore")
    def _refresh(self, k: int, at: Measurement, anew: bool = False) -> None:
        plan, state = self._plan, self.state
        rank = rank_for(self._problem, plan.lags, self._rule.mixing_rounds)
        rank = rank if state.retreats < _LOWER_RANK else min(rank // 4, 8)
        known, (local, noise) = self._gauge.refresh(
            at.z, rank, None if anew else self._curvature, self._is_smooth
        )
        self._curvature = known
        self._choose(local, noise)
        plan.bound, plan.misses = known.bound(at.gradient), 0
        plan.refreshed = k, plan.bound, float(at.curvature.mean())
        # x − αPw rounds away any step below ε|x|, and P magnifies the gradient's rounding.
        spread = known.P.diagonal + known.P.signs @ known.P.G**2
        size = np.sum(known.diagonal * (at.z**2 / state.step**2 + spread * self._scale))
        plan.floor = float(
            (10 * np.finfo(str(self._settings.dtype)).eps) ** 2 * size / known.flattest
        )

    def _choose(self, local: Array, noise: Array) -> None:
        """The longest step, and then the most batches whose noise and age do not slow it."""
        s, plan, state, flattest = self._settings, self._plan, self.state, self._curvature.flattest

        def step(batches: int) -> float:
            return self._rule.preconditioned(local, noise, flattest, self._dealt(batches))

        pace = max(flattest, LEAST_FLATTEST)
        batches = 0 if s.batch_size or s.method.estimator == "full" else 1
        if batches and state.retreats < _ONE_BATCH:
            longest = step(1)
            most = min(self._most_fresh(longest * pace), self._most_useful(), plan.most_batches)
            options = np.unique(np.geomspace(1, max(most, 1), 12).astype(int))
            batches = next(int(m) for m in options[::-1] if step(int(m)) >= 0.9 * longest)
        given = s.step_size
        state.step = step(batches) / 2**state.retreats if isinstance(given, str) else given
        plan.rate = min(state.step * pace, 1.0)
        self._rebatch(batches)
        rounds = self._rounds_apart(plan.rate)
        plan.spacing = max(round(rounds / self._rounds_an_epoch), 1 if self.refills else 2)

    def _rounds_apart(self, rate: float) -> float:
        """Between two evaluations."""
        return max(_LEAST_ROUNDS, 1 / rate, self._rule.mixing_rounds)

    def _most_fresh(self, rate: float) -> float:
        """With more batches, the table's age would set the rate. Refills allow more, the more
        nodes there are to average out its noise. That costs a few rounds, so it is for much data.
        """
        problem, data = self._problem, self._problem.data
        work = problem.rows.sum() * problem.model.size * (data.density if data.is_sparse else 1)
        bold = min(0.6 * math.sqrt(problem.graph.nodes) / rate, self._rounds_apart(rate))
        return float(max(0.5 / rate, self._is_smooth * min(bold, work / _LEAST_WORK)))

    def _most_useful(self) -> float:
        """With more, the batch is the smaller part of a round's work."""
        data, graph = self._problem.data, self._problem.graph
        others = len(self._curvature.P.G) + graph.edges / graph.nodes + 8
        density = data.density if data.is_sparse else 1
        return float(16 * self._problem.rows.mean() * density / others)

    def _dealt(self, batches: int) -> Array:
        problem = self._problem
        return np.minimum(batches, problem.most_batches) if batches else problem.batches

    def _rebatch(self, batches: int) -> None:
        self._plan.batches, dealt = batches, self._dealt(batches)
        if not np.array_equal(dealt, self.batches):
            self._network.tell("rebatch", dealt)
        self.batches = dealt

    @np.errstate(all="ignore")
    def _recedes(self, known: Curvature, now: Measurement) -> bool:
        """At the end of a run: whether its next step would still lead to infinity."""
        direction = known.P.times(now.gradient)
        along = direction @ sum(self._network.ask_costs("at", now.z, "curve", direction))
        return recedes(self._network.ask_costs, direction, float(along))

    def _trouble(self, now: Measurement, bound: float) -> Trouble | None:
        plan, watch = self._plan, self.state.watch
        rise = (now.objective - watch.start) / (abs(watch.start) or self._scale)
        if not (rise <= (0.5 if self._is_auto else 100) and bound < math.inf):
            return "diverged"
        if bound <= 100 * plan.floor:
            return "float floor" if plan.misses >= _PATIENCE else None
        has_surged = self._is_auto and bound > 1000 * plan.bound
        patience = _PATIENCE * (1 if self._is_auto else 3)
        return "oscillating" if has_surged or plan.misses >= patience else None

    def _back_off(self, epoch: int, k: int) -> None:
        state, step = self.state, self.state.step
        verb = "diverges" if state.trouble == "diverged" else "oscillates"
        state.retreats += 2 if state.trouble == "diverged" and state.retreats else 1
        state.trouble, at = None, self._network.measure([self.best])
        self._plan.most_batches = self._plan.batches / 2
        if state.retreats < _PLAIN:
            self._refresh(k, at, anew=True)
            size = self._problem.rows.sum() / self.batches.sum()
            how = f"rank {len(self._curvature.P.G)} and batches of {size:.0f}"
        else:
            self._give_up(at)
            how = "no preconditioner"
        self.state.going_back = (
            f"Epoch {epoch}: the run {verb} at step {step:g}. It goes back to its best point, "
            f"with step {self.state.step:g}, {how}."
        )

    def _give_up(self, at: Measurement) -> None:
        P, mu = Preconditioner.identity(len(at.z)), self._problem.mu
        self._curvature, self._plan.is_plain = Curvature(P, mu, P.diagonal), True
        self._network.tell("precondition", P, mu)
        self._rebatch(0)
        start = self.state.watch.start
        super().begin(at)
        watch = self.state.watch
        watch.start = start
        watch.since = watch.progressed = self._plan.epoch // self._every
