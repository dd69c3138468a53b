"""The rule behind `--step-size auto`.

The rule is explained, with its measurements, in docs/step-size.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import InputError
from pushsaga_ray.graphs.spectrum import eigenvalues, stationary
from pushsaga_ray.methods.catalog import Fused
from pushsaga_ray.methods.facts import Facts
from pushsaga_ray.methods.method import Method
from pushsaga_ray.mixing.links import Links
from pushsaga_ray.models.smoothness import Smoothness
from pushsaga_ray.specs import Order

_LOADS = 2.0 ** np.arange(-40, 0.6, 0.125)
"""The values of step × curvature at which the network's stability is worked out."""
_LONG_LOADS = 2.0 ** np.arange(-40, 3, 0.125)
_MARGIN = 1.2
"""On the curvature, since the nodes' costs are neither alike nor quadratic."""
LEAST_EIGENVALUE = 0.1
"""In the metric of P. A sketch's bound can be far lower, but few directions are that flat."""
_TABLE_PACE = 0.6
"""The descent in an epoch, step × μ × batches, past which the table's age sets the rate."""


def mode_radius(eigenvalue: Array, load: Array, tracking: bool, order: Order) -> Array:
    """The factor by which a round shrinks a mode of B, if every node has the cost ½ h z².

    With load = αh, the tracked modes solve (s − λ)² + load (s − 1) = 0, and under `atc` the load
    is multiplied by λ².
    """
    if not tracking:
        return np.asarray(abs(eigenvalue - load if order == "cta" else eigenvalue * (1 - load)))
    load = load if order == "cta" else load * eigenvalue**2
    centre = eigenvalue - load / 2
    spread = np.sqrt(centre**2 - eigenvalue**2 + load)
    return np.asarray(np.maximum(np.abs(centre + spread), np.abs(centre - spread)))


@dataclass(frozen=True)
class StepRule:
    links: Links
    method: Method
    order: Order
    rows: Array
    batches: Array

    def convex(
        self, data: Smoothness, bound: float, curvature: Array, mu: float, constant: float
    ) -> float:
        """The step for a linear model whose loss has this mean `curvature` at each node now.

        The intercept, whose input is `constant`, may be flatter than μ.
        """
        least = min(mu, float(curvature.mean()) * constant**2)
        local = curvature * data.top + mu
        batch = local + (bound * data.typical + mu - local) * (self.batches - 1) / self.rows
        return self._of_method(
            lambda rule: rule._convex(data, bound, curvature, mu, least), batch, local, least
        )

    def preconditioned(self, local: Array, noise: Array, least: float, batches: Array) -> float:
        """The step in the metric of P, where F curves by at least `least` and about at most 1.

        Each node's cost curves by at most `local`, and one of its rows by `noise`.
        """
        noise = noise * (batches - 1) / self.rows
        return self._of_method(
            lambda rule: rule._preconditioned(local, noise, least),
            local + noise,
            local,
            least,
        )

    def _preconditioned(self, local: Array, noise: Array, least: float) -> float:
        # What a node curves more than F lies in directions of its own, which mixing damps. The
        # slowest mode of a slow graph spans many nodes, and sees even less of it.
        felt = 0.45 * min(4 / self.mixing_rounds, 1) ** 0.5
        eased = (_MARGIN + felt * np.maximum(local - 1, 0)) / self._weights
        h, period = float(np.cbrt(eased.max() * eased.mean() ** 2)), self.links.graph.period
        # A sketch leaves F steeper than 1 in places, though never more than the nodes are.
        newtons = 1.0 if least == 1 else float(np.clip(1 / local.mean(), 0.6, 1))
        steps = np.minimum(_LONG_LOADS / (h * period), newtons)
        step = steps[np.argmax(np.minimum(steps * max(least, LEAST_EIGENVALUE), self._long_rates))]
        if (
            self.order == "cta" and len(local) > 1
        ):  # but here a node steps along its own gradient, unmixed
            step = min(step, 0.4 / (local / self._weights).max())
        return _rounded(min(step, 0.5 * self._noise_limit(noise + 1e-300, h)))

    @cached_property
    def _long_rates(self) -> Array:
        """`_rates` for `_LONG_LOADS`, up to the first that is unstable."""
        return np.where(np.minimum.accumulate(self._all_rates) > 0, self._all_rates, 0)

    def least_rounds(self) -> float:
        """To lower the gap twelve orders, if every node's cost had the curvature 1."""
        ones = np.ones(len(self.rows))
        rule = self._variant(self.order, True)
        return 14 / rule._preconditioned(ones, 0 * ones, 1.0)

    def neural(self) -> float:
        """A network's curvature is not known beforehand, so a usual one is assumed."""
        usual = np.array([2.0])
        return self._of_method(StepRule._neural, usual, usual, 1 / float(self.rows.sum()))

    def _of_method(
        self, of_rule: Callable[["StepRule"], float], batch: Array, local: Array, mu: float
    ) -> float:
        """Ask the method. `batch` and `local` are each node's curvatures."""

        def push_sum_step(order: Order = self.order, tracking: bool = True) -> float:
            return of_rule(self._variant(order, tracking))

        curvatures = float(np.maximum(batch, local).max()), float(local.max()), float(local.mean())
        graph = self._modes, self._weights, self.links.graph.period
        rounds = float(self.rows.sum() / np.sum(self.rows / self.batches))
        step = self.method.automatic_step(Facts(*curvatures, mu, *graph, rounds, push_sum_step))
        if not isinstance(step, int | float | np.floating) or step <= 0:
            raise InputError(
                f"{self.method.title}.automatic_step must return a positive number; got {step!r}."
            )
        return _rounded(step)

    def _variant(self, order: Order, tracking: bool) -> "StepRule":
        if (order, tracking) not in self._variants:
            method = Fused(self.method.title, self.method.estimator, tracking)
            self._variants[order, tracking] = replace(self, method=method, order=order)
        return self._variants[order, tracking]

    @cached_property
    def _variants(self) -> dict[tuple[Order, bool], "StepRule"]:
        """This rule for each order, with and without tracking."""
        return {(self.order, self.method.tracking): self}

    def _convex(
        self, data: Smoothness, bound: float, curvature: Array, mu: float, least: float
    ) -> float:
        """Algorithm 1's step."""
        local = (curvature * data.top + mu) / self._weights
        h = float(np.cbrt(local.max() * local.mean() ** 2))  # neighbours hold the steepest in check
        # Beyond the step at which the network's slowest mode lags behind the descent itself, a
        # longer one only slows the run down.
        steps = _LOADS / (_MARGIN * h * self.links.graph.period)
        step = steps[np.argmax(np.minimum(steps * least, self._rates))]
        if self.method.estimator != "full":
            step = min(
                step, self._noise_limit((bound * data.typical + mu) * self.batches / self.rows, h)
            )
            step = min(step, _TABLE_PACE / (least * np.median(self.batches)))
        return _rounded(step)

    def _neural(self) -> float:
        h = 2 / self._weights.min()
        stable = _LOADS[max(int(np.argmax(np.r_[self._rates, 0] <= 0)) - 1, 0)]
        step = stable / (h * self.links.graph.period)
        return _rounded(min(step, 0.02 * np.sqrt((self.rows / self.batches).sum()), 0.5))

    @property
    def mixing_rounds(self) -> float:
        """The rounds that the network takes to shrink a disagreement by a factor of e."""
        return float(1 / max(self._rates[0], 1e-9))

    def _noise_limit(self, L: Array, h: float) -> float:
        """The noise of the samples must die out, in the nodes' mean and in their differences."""
        in_mean = len(L) / L.mean()
        kept = np.abs(self._modes) ** 2
        let_in = kept**2 if self.order == "atc" else 1
        gain = np.sum(let_in / np.maximum(1 - kept, 1e-9)) / max(len(kept), 1)
        in_differences = 1 / np.sqrt((L / self._weights).mean() * h * gain + 1e-300)
        return float(min(in_mean, in_differences))

    @cached_property
    def _weights(self) -> Array:
        """Each node's push-sum weight in the long run; on random links, a low one."""
        graph = self.links.graph
        return np.asarray(stationary(graph) * graph.nodes * self.links.delivery)

    @cached_property
    def _modes(self) -> Array:
        links = self.links
        pace = links.delivery * (links.compressor.pace if links.compressor else 1)
        return np.asarray(1 - pace * (1 - eigenvalues(links.graph)))

    @property
    def _rates(self) -> Array:
        return self._all_rates[: len(_LOADS)]

    @cached_property
    def _all_rates(self) -> Array:
        """For each of `_LONG_LOADS`, one minus the radius of the slowest mode, per round."""
        radii = _radii(tuple(self._modes.tolist()), self.method.tracking, self.order)
        return np.asarray((1 - radii) / self.links.graph.period)


@lru_cache(8)
def _radii(modes: tuple[complex, ...], tracking: bool, order: Order) -> Array:
    """Each fit of a sweep asks for the same."""
    radius = mode_radius(np.array(modes), _LONG_LOADS[:, None], tracking, order)
    return np.asarray(radius.max(axis=1, initial=0))


def faster_order(links: Links, method: Method) -> Order:
    """`atc` takes two exchanges a round, so it must allow a step that is clearly longer."""
    if links.graph.nodes == 1:
        return "cta"
    ones = np.ones(links.graph.nodes)
    cta, atc = (
        StepRule(links, method, order, ones, ones).preconditioned(3 * ones, ones, 1.0, ones)
        for order in ("cta", "atc")
    )
    return "atc" if atc > 1.3 * cta else "cta"


def _rounded(step: float) -> float:
    """To two digits, so that the last bits of a spectrum never reach the iterates."""
    return float(f"{step:.1e}")
