"""Runs a `Method` object on a block, as `FusedRounds` runs the compiled round."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.gradients.interface import Gradients
from pushsaga_ray.gradients.state import State
from pushsaga_ray.methods.direction import Direction
from pushsaga_ray.methods.rounds import Setting
from pushsaga_ray.methods.validation import Checks, Work
from pushsaga_ray.mixing.channels import Channels
from pushsaga_ray.mixing.exchange import Exchanges
from pushsaga_ray.mixing.matrices import edge_weights
from pushsaga_ray.mixing.mixer import Mixer
from pushsaga_ray.mixing.requests import Request

if TYPE_CHECKING:
    from pushsaga_ray.methods.method import Method, Variables

_FURTHER_CALL = 1 << 40
"""Added to the round for each further gradient in it, which so draws a sample of its own."""


class GradientCall:
    """The `gradient` that a method is given."""

    def __init__(
        self, function: Callable[[Array], Array], direction: Direction, mu: float, mixer: Mixer
    ) -> None:
        self._function, self._direction, self._mu = function, direction, mu
        self.ids, self.nodes = mixer.nodes.copy(), mixer.graph.nodes

    @property
    def mu(self) -> float:
        return self._direction.mu or self._mu

    def __call__(self, z: Array) -> Array:
        return self._function(z)


class MethodRounds:
    """`state` is only where gradients are taken: at x, with y = 1, into g."""

    exchanges: float

    def __init__(self, method: Method, setting: Setting) -> None:
        mixer, size, dtype, _, self._mu, _ = setting
        self._method, self._mixer = copy.deepcopy(method), mixer
        self.state = State.zeros(len(mixer.nodes), 0, size, dtype, tracking=False)
        self.estimates = np.zeros(len(mixer.nodes))
        self._checks, self._is_first = Checks(method, self.state.x), False
        self._offsets: Array | None = None

    def attach(self, gradients: Gradients, direction: Direction, threads: int) -> None:
        self._gradients, self._direction = gradients, direction
        self.gradient = GradientCall(self._gradient, direction, self._mu, self._mixer)
        self._awake: Array | None = None
        y = np.ones((len(self._mixer.nodes) + self._mixer.ghosts, 1), self.state.x.dtype)
        self._mixer.attach(y, threads)
        self._channels = Channels(self._mixer, y)
        if direction.P is not None:
            self._offsets = np.zeros_like(self.state.x)
        self._rehearse()

    @property
    def z(self) -> Array:
        return np.array(self._variables["z"])

    def variables(self) -> Variables:
        return self._variables

    def start(self, z: Array, k: int, w: Array | None = None) -> None:
        """Call the method's `start` at z. How a tracker begins is the method's own affair.

        A preconditioned method starts anew with each P. So that this does not throw the nodes
        apart, each adds a constant to its gradients that makes the first one Pw, where
        w = ∇F(z). The constants add up to 0, and so leave the optimum where it is.
        """
        self._is_first, counted, self._awake = True, self.estimates.copy(), None
        self._channels.start()
        self.state.x[:], self._draw, self._alpha = z, k, 0.0
        if self._direction.P is not None and self._offsets is not None:
            self._offsets[:] = 0
            if w is not None:
                self._offsets[:] = self._direction.P.times(w) - self._gradient(self.state.x)
        self._variables = self._started(self._method, self.gradient)
        if self._is_first:  # it took no gradient, but the estimator's memory must be filled
            self._gradient(self.state.x)
        self.estimates = counted

    def refill(self) -> None:
        self.state.x[:] = self.z
        self._gradients.estimate(0, first=True)

    def round(self, k: int, alpha: float) -> Exchanges:
        """A sleeping node's floats stand still. Its counters go on, to stay in step."""
        self._draw, self._alpha, self._awake = k + 1, alpha, self._mixer.awake(k)
        kept = {}
        if self._awake is not None:
            asleep = ~self._awake
            kept = {name: v[asleep] for name, v in self._variables.items() if v.dtype.kind == "f"}
        work, answer, turn = self._begun(self._method, alpha, self.gradient), None, 0
        while (asked := self._resumed(work, answer)) is not None:
            answers = yield from self._channels.mixed(k, turn, self._checks.requests(*asked))
            answer, turn = answers[0] if isinstance(asked[0], Request) else tuple(answers), turn + 1
        for name, rows in kept.items():
            self._variables[name] = v = self._variables[name].copy()
            v[asleep] = rows

    def memory(self) -> dict[str, list[Array]]:
        own = {f"state_{name}": list(v[:, None]) for name, v in self._variables.items()}
        own |= {} if self._offsets is None else {"offsets": list(self._offsets)}
        return own | self._channels.memory()

    def make_room(self, saved: Mapping[int, dict[str, Array]]) -> None:
        first = next(iter(saved.values()))
        stored = {n.removeprefix("state_"): v for n, v in first.items() if n.startswith("state_")}
        self._checks.require_same(self._variables, stored)
        self._variables = {n: np.require(v, None, ["O", "W"]) for n, v in self._variables.items()}
        self._channels.reopen(first)

    def _gradient(self, z: Array) -> Array:
        """Every gradient of the method passes here, and becomes the run's direction."""
        self.state.x[:] = self._checks.point(z)
        self._gradients.estimate(self._draw, self._is_first, self._awake)
        self._direction.update(self._draw % _FURTHER_CALL, self._alpha)
        self._draw, self._is_first = self._draw + _FURTHER_CALL, False
        self.estimates += 1.0 if self._awake is None else self._awake
        d = self._direction.d
        return d.copy() if self._offsets is None else d + self._offsets

    def _rehearse(self) -> None:
        """Two rounds of a copy, with no data and no messages, so that mistakes and refusals come
        before the run does. They leave a state of the right shapes for a checkpoint to fill.
        """
        method, checks = copy.deepcopy(self._method), self._checks
        centre = np.cos(np.arange(self.state.x.shape[1]), dtype=self.state.x.dtype)
        gradient = GradientCall(
            lambda z: checks.point(z) - centre, self._direction, self._mu, self._mixer
        )
        self._variables = self._started(method, gradient)
        for k in range(2):
            work, answer, self.exchanges = self._begun(method, 0.1, gradient), None, 0
            while (asked := self._resumed(work, answer)) is not None:
                requests = checks.requests(*asked)
                for request in requests:
                    if request.matrix is None:
                        self._mixer.links.require(request.weights, method.title)
                    else:
                        edge_weights(request, self._mixer.links, k)
                answers = tuple(request.array.astype(centre.dtype) for request in requests)
                answer = answers[0] if isinstance(asked[0], Request) else answers
                self.exchanges += 1

    def _started(self, method: Method, gradient: GradientCall) -> Variables:
        try:
            with np.errstate(all="ignore"):
                return self._checks.state(method.start(self.state.x.copy(), gradient))
        except Exception as error:
            raise self._checks.failure("start", error)  # noqa: B904

    def _begun(self, method: Method, alpha: float, gradient: GradientCall) -> Work:
        try:
            return self._checks.generator(method.round(dict(self._variables), alpha, gradient))
        except Exception as error:
            raise self._checks.failure("round", error)  # noqa: B904

    def _resumed(self, work: Work, answer: object) -> tuple[object] | None:
        """Run the method's round to its next yield, or to its end and take the new state."""
        try:
            with np.errstate(all="ignore"):
                return (work.send(answer),)
        except StopIteration as end:
            self._variables = self._checks.state(end.value, self._variables)
            return None
        except Exception as error:
            raise self._checks.failure("round", error)  # noqa: B904
