"""The step policy of a preconditioned run: when to refresh P, the step and the batches.

The rules are explained, with their measurements, in docs/preconditioning.md.
"""

import math
from dataclasses import asdict, dataclass

import numpy as np

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.control.policy import StepPolicy
from pushsaga_ray.control.preconditioners.catalog import FORMS, rank_for
from pushsaga_ray.control.preconditioners.curvature import Curvature, Effort
from pushsaga_ray.control.state import Diagnosis
from pushsaga_ray.control.step_rule import LEAST_EIGENVALUE
from pushsaga_ray.features import Feature
from pushsaga_ray.models.cost import Cost
from pushsaga_ray.models.families import GAUSSIAN
from pushsaga_ray.models.optimum import recedes
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.network import Measurement
from pushsaga_ray.node.queries import Call, UsePreconditioner
from pushsaga_ray.threads import one_blas_thread

_LEAST_ROUNDS, _MOST_ROUNDS = 10, 1000
"""From one row of metrics to the next."""
_LEAST_WORK = 300_000
"""The multiplications in a round's batches below which their size hardly shows in its time."""
_NOISE_MARGIN = 10
"""A few rows may be far noisier than the mean says."""
_NEWTON_STEPS = 2
"""Before the first round of a warm start."""
_PATIENCE = 4
"""The updates without a better point that make a stall."""
_ONE_BATCH, _LOWER_RANK, _PLAIN = 3, 6, 9
"""The retreats after which it takes each of these measures. Each one shortens the step."""


@dataclass
class _State:
    batches: int = 1
    """On each node that has that many rows; 0 for `Problem.batches`."""
    most_batches: float = math.inf
    spacing: int = 1
    """The epochs to the next update."""
    rate: float = 1.0
    """By which a round is expected to lower the logarithm of the distance to the optimum."""
    bound: float = math.inf
    """On the gap at the best point."""
    floor: float = 0.0
    misses: int = 0
    """The updates since the best point last changed."""
    refreshed: tuple[int, float, float] = (0, math.inf, 0.0)
    """The round, the bound and the nodes' mean curvature when P was last formed."""
    lags: int = 0
    """How often the rank has proved too low."""
    seen: float = 0.5
    """Half the eigenvalue of P∇²F along the last move, of which a sketch's bound says little."""
    pace: float = LEAST_EIGENVALUE
    """The least eigenvalue that the step was chosen for."""


class PreconditionedSteps(StepPolicy):
    """P only ever changes at the best point so far."""

    curvature: Curvature
    _latest: Curvature
    """That of the last bound."""
    _tracked: Array
    """The smooth part's gradient at the best point."""

    def first_point(self) -> Measurement:
        return self.context.measure_start(self.context.first_point())

    def begin(self, at: Measurement) -> None:
        self._state, self._tracked = _State(), at.tracked
        self._refresh(0, at, None)
        if self.problem.is_warm and self.context.is_start_taken and not self.spec.is_over(0, 0):
            at = self._after_newton_steps(at)
        is_apart = self.problem.start is not None and self.problem.start.ndim == 2
        z, w = (self.context.first_point(), None) if is_apart else (at.z, at.tracked)
        self.context.network.call(Call(Block.start, z, 0, w))

    def update(self, epoch: int, k: int, now: Measurement) -> Diagnosis | None:
        own, state = self._state, self.context.state
        state.epoch, state.round = epoch, k
        bound, rise = self.curvature.bound(now.gradient), now.objective - state.best_objective
        is_lower = rise < -1e-13 * abs(state.best_objective) and bound < math.inf
        if not (is_lower or (bound < 0.9 * own.bound and rise <= 1e-6 * self.context.scale)):
            own.misses += 1
            return self._diagnosis(now, bound)
        own.seen, self._tracked = self._eigenvalue(now) / 2, now.tracked
        self.context.best, state.best_objective = now.z, now.objective
        own.bound, own.misses = bound, 0
        own.lags += (lags := self._lags(k))
        if lags or self._is_stale(k, now):
            self._refresh(k, now, self.curvature)
            # A method with a round of its own sees only P times its gradients, and starts afresh.
            state.restart = None if Feature.FIXED_ROUND in self.problem.method.features else ""
        return None

    def shorten(self, epoch: int, k: int, diagnosis: Diagnosis) -> str | None:
        context, state = self.context, self.context.state
        state.retreats += 2 if diagnosis == "diverged" and state.retreats else 1
        if state.retreats >= _PLAIN:
            return None
        self._state.most_batches = self._state.batches / 2
        self._refresh(k, context.network.measure([context.best]), None)
        size = self.problem.rows.sum() / context.batches.sum()
        return f", rank {self.curvature.P.rank} and batches of {size:.0f}"

    def gap_bound(self, now: Measurement, tolerance: float) -> float:
        """Before it ends a run, an old Hessian is checked against the present one. P stays, so
        that the iterates never depend on the tolerance.
        """
        self._latest, may_recede = self.curvature, self.problem.may_lack_optimum and tolerance
        is_old = self._state.refreshed[1] > 1e-4 * abs(now.objective) and not self._is_quadratic
        is_end = self._latest.bound(now.gradient) <= tolerance or (may_recede and self._is_stuck)
        if is_end and self._latest.is_whole and (is_old or may_recede):
            self._latest = self.context.probe.exact(now.z)
        return self._latest.bound(now.gradient)

    @np.errstate(all="ignore")
    def recedes(self, epoch: int, now: Measurement, tolerance: float) -> bool:
        """At the end of a run: whether its next step would still lead to infinity."""
        if not (self._latest.bound(now.gradient) <= tolerance or self._is_stuck):
            return False
        network, direction = self.context.network, self._latest.P.times(now.gradient)
        network.move_to(now.z)
        return recedes(network, direction, float(direction @ network.sum(Cost.curve, direction)))

    def saved(self) -> tuple[Json, dict[str, Array]]:
        P, least, diagonal, _, is_estimate = self.curvature
        arrays = {f"P.{name}": np.asarray(part) for name, part in P._asdict().items()}
        known = {"form": type(P).__name__, "is_estimate": is_estimate}
        return asdict(self._state) | known, arrays | {
            "least": np.asarray(least),
            "diagonal": diagonal,
            "tracked": self._tracked,
        }

    def restore(self, values: Json, arrays: dict[str, Array]) -> None:
        parts: Json = {
            name[2:]: v if v.ndim else v.item() for name, v in arrays.items() if name[:2] == "P."
        }
        P, least = FORMS[values.pop("form")](**parts), arrays["least"].item()
        self.curvature = Curvature(P, least, arrays["diagonal"], None, values.pop("is_estimate"))
        self._state, self._tracked = _State(**values), arrays["tracked"]
        self.context.network.tell(UsePreconditioner(P, self.curvature.least_eigenvalue))
        self._rebatch(self._state.batches)

    def next_update(self, epoch: int) -> int:
        if not self.spec.chooses_rows:
            return super().next_update(epoch)
        return self.context.state.epoch + self._state.spacing

    def next_row(self, epoch: int) -> int:
        if not self.spec.chooses_rows:
            return super().next_row(epoch)
        every = math.ceil(_MOST_ROUNDS / self.context.rounds_an_epoch)
        return min(
            self.next_update(epoch), epoch + every - (epoch - self.context.state.epoch) % every
        )

    @property
    def floor(self) -> float:
        return self._state.floor

    @property
    def _is_quadratic(self) -> bool:
        return self.problem.family is GAUSSIAN

    @property
    def _is_stuck(self) -> bool:
        return self._state.misses > 1 and self._state.bound < 1e-10

    @property
    def _went_well(self) -> bool:
        """Whether short cuts are still allowed."""
        return not (self.context.state.retreats or self._state.lags)

    def _after_newton_steps(self, at: Measurement) -> Measurement:
        """Near the optimum, as an earlier fit is, each does the work of many rounds."""
        context = self.context
        for _ in range(0 if self.problem.penalty else _NEWTON_STEPS):
            step = context.probe.newton_step(at.z, at.gradient, self.curvature)
            if not (now := context.network.measure([at.z - step])).objective < at.objective:
                break
            at, context.best, context.state.best_objective = now, now.z, now.objective
            self._state.bound, self._tracked = self.curvature.bound(now.gradient), now.tracked
        return at

    def _eigenvalue(self, now: Measurement) -> float:
        """From the secant between the best point and this one, to two digits."""
        change = now.tracked - self._tracked
        along = float(np.sum(change * (now.z - self.context.best)))
        with one_blas_thread():
            return (
                float(f"{min(self.curvature.P.square(change) / along, 1):.1e}")
                if along > 0
                else 0.0
            )

    def _pace(self) -> float:
        seen = 0.0 if self.context.state.retreats else self._state.seen
        return max(self.curvature.least_eigenvalue, LEAST_EIGENVALUE, seen)

    def _is_stale(self, k: int, now: Measurement) -> bool:
        """Whether to form P anew: because the curvature drifts, or the run lags."""
        own, known, (since, bound, curvature) = self._state, self.curvature, self._state.refreshed
        if self._is_quadratic and (known.is_whole or known.is_estimate):
            return False
        if k - since < min(since, max(3 / own.rate, 2 * _LEAST_ROUNDS)):
            return False
        if not 0.5 < self._pace() / own.pace < 2:
            return True
        has_drifted = abs(now.curvature.mean() - curvature) > curvature / 4
        is_slow = own.bound > bound * math.exp(-own.rate * (k - since))
        # A whole Hessian that is fresh has no eigenvalue but 1, so the last move can belie it.
        is_slow |= known.is_whole and self.spec.step == "auto" and 0 < own.seen < 0.25
        may_gain = known.is_whole or (k >= 2 * since and known.least_eigenvalue < 0.5)
        return bool(has_drifted or (is_slow and may_gain))

    def _lags(self, k: int) -> bool:
        """Whether the whole Hessian would have been done by now, and the rank may be to blame."""
        is_late = k * self.context.state.step > 25 * 2**self._state.lags
        known = self.curvature
        is_late &= self._state.seen < LEAST_EIGENVALUE / 3
        return is_late and (known.is_estimate or known.least_eigenvalue < LEAST_EIGENVALUE)

    @np.errstate(all="ignore")
    def _refresh(self, k: int, at: Measurement, earlier: Curvature | None) -> None:
        own, context, state = self._state, self.context, self.context.state
        rank = rank_for(self.problem, own.lags, context.rule.mixing_rounds)
        rank = rank if state.retreats < _LOWER_RANK else min(rank // 4, 8)
        known, (local, noise) = context.probe.refresh(at.z, Effort(rank, self._went_well, earlier))
        self.curvature = known
        self._choose(local, noise)
        own.bound, own.misses = known.bound(at.gradient), 0
        own.refreshed = k, own.bound, float(at.curvature.mean())
        own.floor = known.floor(at.z, state.step, context.scale, self.problem.dtype)

    def _choose(self, local: Array, noise: Array) -> None:
        """The longest step, and then the most batches whose noise and age do not slow it."""
        own, state = self._state, self.context.state
        pace = own.pace = self._pace()

        def step(batches: int) -> float:
            return self.context.rule.preconditioned(local, noise, pace, self._dealt(batches))

        batches, given = int(self.spec.chooses_batches), self.spec.step
        if batches and state.retreats < _ONE_BATCH:
            longest = step(1)
            most = min(
                self._most_fresh(longest, pace, noise), self._most_useful(), own.most_batches
            )
            options = np.unique(np.geomspace(1, max(most, 1), 12).astype(int))
            batches = next(int(m) for m in options[::-1] if step(int(m)) >= 0.9 * longest)
        state.step = step(batches) / 2**state.retreats if isinstance(given, str) else given
        own.rate = min(state.step * pace, 1.0)
        self._rebatch(batches)
        epochs = round(self._rounds_apart(own.rate) / self.context.rounds_an_epoch)
        own.spacing = max(epochs, 1 if self.refills else 2)

    def _rounds_apart(self, rate: float) -> float:
        """Between two updates."""
        return max(_LEAST_ROUNDS, 1 / rate, self.context.rule.mixing_rounds)

    def _most_fresh(self, step: float, pace: float, noise: Array) -> float:
        """With more batches, the table's age would set the rate. Refills allow more, the more
        nodes there are to average out its noise. That costs a few rounds, so it is for much data.

        With very many rows, an epoch may last until its descent meets the noise of its batches.
        """
        problem, rate, rows = self.problem, step * pace, int(self.problem.rows.sum())
        bold = min(0.6 * math.sqrt(problem.graph.nodes) / rate, self._rounds_apart(rate))
        quiet = math.log(rows / max(_NOISE_MARGIN * step * float(noise.mean()) * bold, 1)) / (
            2 * rate
        )
        work = rows * problem.work_a_row
        return max(0.5 / rate, self._went_well * min(max(bold, quiet), work / _LEAST_WORK))

    def _most_useful(self) -> float:
        """With more, the batch is the smaller part of a round's work."""
        problem = self.problem
        others = self.curvature.P.rank + problem.graph.edges / problem.graph.nodes + 8
        return float(16 * problem.rows.mean() * problem.data.stored_share / others)

    def _dealt(self, batches: int) -> Array:
        return np.minimum(batches, self.problem.most_batches) if batches else self.problem.batches

    def _rebatch(self, batches: int) -> None:
        self._state.batches = batches
        self.refills = batches > 1 and self.problem.method.estimator in ("saga", "svrg")
        self.context.rebatch(self._dealt(batches))

    def _diagnosis(self, now: Measurement, bound: float) -> Diagnosis | None:
        own, first, is_auto = (
            self._state,
            self.context.state.first_objective,
            self.spec.step == "auto",
        )
        rise = (now.objective - first) / (abs(first) or self.context.scale)
        if not (rise <= (0.5 if is_auto else 100) and bound < math.inf):
            return "diverged"
        if bound <= 100 * own.floor:
            return "float floor" if own.misses >= _PATIENCE else None
        has_surged = is_auto and bound > 1000 * own.bound
        return (
            "oscillating" if has_surged or own.misses >= _PATIENCE * (1 if is_auto else 3) else None
        )
