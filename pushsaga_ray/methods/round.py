"""The compiled round: one function for all its methods, models, placements and transports.

Qureshi, Xin, Kar and Khan, "Push-SAGA: A decentralized stochastic algorithm with variance
reduction over directed graphs", Algorithm 1 (arXiv:2008.06082).
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.gradients.interface import Gradients
from pushsaga_ray.gradients.state import State
from pushsaga_ray.methods.direction import Direction
from pushsaga_ray.methods.rounds import Setting
from pushsaga_ray.methods.sleep import Resting
from pushsaga_ray.mixing.exchange import Exchanges
from pushsaga_ray.mixing.local_steps import LocalSteps
from pushsaga_ray.mixing.mixer import Mixer


def run_round(
    k: int,
    alpha: float,
    order: str,
    state: State,
    B: Mixer | LocalSteps,
    estimate: Callable[[int], None],
    direction: Direction,
) -> Exchanges:
    """Round k for one block. It pauses at each exchange until a transport has served it.

    `estimate` is lines 4 to 7 and the end of line 8: z = x / y, draw a sample, form g⁺ at z,
    update the table, and add g⁺ − g to w. Without tracking, w is g and is not mixed. The step
    −αw becomes −αd where `direction` makes a d of w.
    """
    x, y, w, _ = state
    tracker = (w,) if state.tracking else ()
    direction.update(k, alpha)
    if order == "cta":
        yield from B.exchange(k, x, y, *tracker)
        B.mix(x, then_descend=alpha)  # line 2   x ← Bx − αw
        B.mix(y)  # line 3   y ← By
        if tracker:
            B.mix(w)  # line 8   w ← Bw ...
        estimate(k + 1)  # lines 4 to 8   ... + g⁺ − g
    else:
        yield from B.exchange(k, x, y, first_descend=alpha)
        B.mix(x, first_descend=alpha)  # x ← B(x − αw)
        B.mix(y)  # y ← By
        estimate(k + 1)
        if tracker:
            yield from B.exchange(k, w)
            B.mix(w)  # w ← B(w + g⁺ − g)


class FusedRounds:
    """Runs that round on a block, as `MethodRounds` runs a method's own."""

    def __init__(self, tracking: bool, setting: Setting) -> None:
        mixer, size, dtype, order, _, steps = setting
        self._order, self._may_sleep = order, mixer.links.node_use < 1
        self._mixer = mixer if steps == 1 else LocalSteps(mixer, steps)
        self.state = State.zeros(len(mixer.nodes), mixer.ghosts, size, dtype, tracking)
        self.exchanges = (2 if order == "atc" and tracking else 1) / steps
        self.estimates = np.zeros(len(mixer.nodes))

    def attach(self, gradients: Gradients, direction: Direction, threads: int) -> None:
        if self._may_sleep:
            direction = Resting(direction, self._mixer.awake, len(self.estimates))
        self._gradients, self._direction = gradients, direction
        self._mixer.attach(self.state.y, threads, direction.d)
        for name in "xw" if self.state.tracking else "x":
            self._mixer.carry(name, getattr(self.state, name))

    @property
    def z(self) -> Array:
        with np.errstate(all="ignore"):
            return self.state.z

    def start(self, z: Array, k: int, w: Array | None = None) -> None:
        """Line 1: every node starts from z, with y = 1 and w = g, unless `w` is given."""
        state = self.state
        state.x[:], state.y[:], state.w[:], state.g[:] = 0, 1, 0, 0
        state.x[: len(state.g)] = z
        for array in self._between_exchanges().values():
            array[:] = 0
        with np.errstate(all="ignore"):
            self._gradients.estimate(k, first=True)
        if w is not None and state.tracking:
            state.w[:] = w

    def refill(self) -> None:
        """Fill the estimator's memory anew. w changes as g does, so their sums stay equal."""
        with np.errstate(all="ignore"):
            self._gradients.estimate(0, first=True)

    def round(self, k: int, alpha: float) -> Exchanges:
        estimate: Callable[[int], None] = self._gradients.estimate
        if (awake := self._mixer.awake(k)) is not None:
            estimate = partial(self._gradients.estimate, awake=awake)
        self.estimates += 1.0 if awake is None else awake
        return run_round(k, alpha, self._order, self.state, self._mixer, estimate, self._direction)

    def variables(self) -> dict[str, Array]:
        state, names = self.state._asdict(), "xywg" if self.state.tracking else "xyg"
        return {name: state[name][: len(self.state.g)] for name in names}

    def memory(self) -> dict[str, list[Array]]:
        return {
            name: list(rows)
            for name, rows in (self.variables() | self._between_exchanges()).items()
        }

    def _between_exchanges(self) -> dict[str, Array]:
        mixer = self._mixer
        return {"s": mixer.mean[: len(self.estimates)]} if isinstance(mixer, LocalSteps) else {}

    def make_room(self, saved: Mapping[int, dict[str, Array]]) -> None:
        """Its state always has the same arrays."""
