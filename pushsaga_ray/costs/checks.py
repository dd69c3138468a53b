"""The checks on a user's costs before a run."""

import hashlib
from collections.abc import Sequence
from numbers import Integral

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.costs.calls import NodeCost
from pushsaga_ray.costs.cost import Cost
from pushsaga_ray.errors import InputError, brief

_AGREEMENT = 1e-3
"""Loose enough for a cost that works in float32."""
_LENGTHS = 1e-5, 1e-3, 1e-7, 1e-2, 1e-9
"""Of the differences. The first that agrees ends the test."""


def size_of(costs: Sequence[Cost]) -> int:
    """That of all of them."""
    for node, cost in enumerate(costs):
        for name, what in ("size", "the length of z"), ("samples", "the number of its terms"):
            number = getattr(cost, name, None)
            if not isinstance(number, Integral) or number < 1:
                raise InputError(
                    f"{NodeCost(node, cost).name} must have `{name}`, {what}, as a positive whole "
                    f"number; got {brief(number)}."
                )
        if cost.size != costs[0].size:
            raise InputError(
                f"{NodeCost(node, cost).name} has the size {cost.size}, but costs[0] has "
                f"{costs[0].size}. All nodes share one z."
            )
    return int(costs[0].size)


def require_consistent(own: NodeCost, start: Array) -> None:
    """Near the start, but off it, where a wrong term is unlikely to vanish."""
    rng, every = np.random.default_rng(own.node), np.arange(own.cost.samples)
    if not np.isfinite(own.value(start) + own.gradient(start, every).sum()):
        raise InputError(
            f"{own.name}: its value or its gradient is NaN or infinite at the start. Give another "
            "`init`."
        )
    z = start + np.where(start, 0.2 * abs(start), 0.5) * rng.uniform(-1, 1, len(start))
    gradient = own.gradient(z, every)
    if not np.isfinite(own.value(z) + gradient.sum()):  # outside its domain
        z, gradient = start, own.gradient(start, every)
    for direction in rng.standard_normal((2, len(z))):
        _require_slope(own, z, direction / np.linalg.norm(direction), gradient)
    if len(every) > 1:
        first, others = own.gradient(z, every[:1]), own.gradient(z, every[1:])
        mean = (first + (len(every) - 1) * others) / len(every)
        if abs(mean - gradient).max() > 1e-4 * abs(np.r_[first / len(every), others]).max():
            raise InputError(
                f"{own.name}: the gradients of its terms do not average to that of all. "
                "`gradient` must give the mean over `samples`, not their sum."
            )


def digest(costs: Sequence[NodeCost]) -> str:
    """By which a resumed run knows them. Few digits count, so that another machine agrees."""
    z = 0.5 + 0.25 * np.cos(np.arange(costs[0].cost.size))
    text = " ".join(f"{len(z)} {own.cost.samples} {own.value(z):.6g}" for own in costs)
    return hashlib.sha256(text.encode()).hexdigest()


def _require_slope(own: NodeCost, z: Array, direction: Array, gradient: Array) -> None:
    slope, usual = float(gradient @ direction), np.linalg.norm(gradient) / len(z) ** 0.5
    found = []
    for length in np.multiply(_LENGTHS, max(abs(z).max(), 1)):
        ahead, behind = own.value(z + length * direction), own.value(z - length * direction)
        found.append((ahead - behind) / (2 * length))
        rounding = 4e-16 * abs(ahead) / length * (length >= 1e-5)
        if abs(found[-1] - slope) <= _AGREEMENT * max(abs(slope), usual) + rounding:
            return
    if np.isfinite(found[0]):
        raise InputError(
            f"{own.name}: `gradient` disagrees with `value`. Along one direction it gives the "
            f"slope {slope:.6g}, but the values change by {found[0]:.6g}. Check its factors and "
            "signs, and that it draws nothing at random."
        )
