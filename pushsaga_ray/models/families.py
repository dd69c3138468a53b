"""The families of the generalized linear models, each a loss of one row's score and label."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, SupportsIndex

import numpy as np

from pushsaga_ray.errors import InputError

Numbers = Any
"""An array or a single number, in NumPy or in a kernel."""
Formula = Callable[[Numbers, Numbers], Numbers]
_FAR = 700.0
"""Stands for an infinite score. Its exponential is still a float."""


@dataclass(frozen=True)
class Family:
    """A convex loss of the linear predictor η and the target y. Pass one as `model`.

    Write each function with arithmetic and NumPy's functions, so that it serves arrays and single
    numbers alike. Gamma regression with a log link is:

    >>> gamma = Family(
    ...     value=lambda eta, y: y * np.exp(-eta) + eta,
    ...     slope=lambda eta, y: 1 - y * np.exp(-eta),
    ...     curvature=lambda eta, y: y * np.exp(-eta),
    ...     link=np.log,
    ...     mean=np.exp,
    ...     scaled=True,
    ... )
    """

    value: Formula
    """The negative log-likelihood, up to terms without η."""
    slope: Formula
    """Its first derivative in η."""
    curvature: Formula
    """Its second derivative in η."""
    link: Callable[[Numbers], Numbers]
    """η for a given mean of y."""
    mean: Callable[[Numbers], Numbers] | None = None
    """The inverse of `link`. Without it, that is found by bisection."""
    scaled: bool = False
    """Whether the family has a dispersion, which is then estimated from the residuals."""
    least: float = -math.inf
    """The least target that it can model."""

    def __post_init__(self) -> None:
        """A derivative with a slip in it would give a wrong model, so both are checked."""
        eta, y = (grid.ravel() for grid in np.meshgrid([-0.73, 0.31, 1.17], [0.0, 1.0]))
        for name, of in ("slope", "value"), ("curvature", "slope"):
            try:
                with np.errstate(all="ignore"):
                    rise = getattr(self, of)(eta + 1e-6, y) - getattr(self, of)(eta - 1e-6, y)
                    is_wrong = abs(getattr(self, name)(eta, y) - rise / 2e-6) > 1e-4 + 50 * abs(
                        rise
                    )
            except Exception as error:
                raise InputError(
                    f"A family's {of} and {name} must take arrays (eta, y), but: {error}"
                ) from error
            if np.any(is_wrong):
                raise InputError(f"The family's {name} is not the derivative of its {of} in eta.")

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        """A built-in family is the same object in every process."""
        names = (name for name, value in globals().items() if value is self)
        return next(names, None) or super().__reduce_ex__(protocol)

    def predict(self, eta: Numbers) -> Numbers:
        """The mean of y."""
        return _inverse(self.link, eta) if self.mean is None else self.mean(eta)

    def least_value(self, y: Numbers) -> Numbers:
        """The least that any η gives. The deviance is twice the value's excess over this."""
        with np.errstate(all="ignore"):
            best = np.nan_to_num(self.link(y), nan=np.nan, posinf=_FAR, neginf=-_FAR)
        return self.value(best, y)


def _inverse(link: Callable[[Numbers], Numbers], eta: Numbers) -> Numbers:
    """Bisection over the floats in their order, for a link that rises where it is defined."""

    def as_floats(ranks: Numbers) -> Numbers:
        return np.copysign(np.abs(ranks).view(float), ranks)

    high = np.full(np.shape(eta), np.float64(np.inf).view(np.int64))
    low = -high
    with np.errstate(all="ignore"):
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            there = link(as_floats(middle))
            is_low = np.where(np.isnan(there), as_floats(middle) < 0.5, there < eta)
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return as_floats(high)


def _expit(eta: Numbers) -> Numbers:
    return 1 / (1 + np.exp(-np.maximum(eta, -700)))


GAUSSIAN = Family(
    value=lambda eta, y: (eta - y) ** 2 / 2,
    slope=lambda eta, y: eta - y,
    curvature=lambda eta, y: np.ones_like(eta),
    link=lambda mean: mean,
    mean=lambda eta: eta,
    scaled=True,
)
BINOMIAL = Family(
    value=lambda eta, y: np.log1p(np.exp(-abs(eta))) + (np.maximum(eta, 0) - y * eta),
    slope=lambda eta, y: _expit(eta) - y,
    curvature=lambda eta, y: 0.25 / np.cosh(np.clip(eta, -700, 700) / 2) ** 2,
    link=lambda mean: np.log(mean / (1 - mean)),
    mean=_expit,
)
POISSON = Family(
    value=lambda eta, y: np.exp(eta) - y * eta,
    slope=lambda eta, y: np.exp(eta) - y,
    curvature=lambda eta, y: np.exp(eta),
    link=np.log,
    mean=np.exp,
    least=0,
)
HAZARD = replace(POISSON)
"""Of a Cox model, whose scores are the logarithms of hazard ratios. Its loss is in `survival/`."""
FAMILIES = {"ridge": GAUSSIAN, "poisson": POISSON}
"""The regressions, by their names as `model`."""
