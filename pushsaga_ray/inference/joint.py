"""Tests of several coefficients at once."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from pushsaga_ray.arrays import Array, Json


def members(groups: Sequence[str]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for i, group in enumerate(groups):
        found.setdefault(group, []).append(i)
    return found


def chi_square(values: Array, covariance: Array, freedom: float = 0) -> Json:
    """Whether the values are all 0. With `freedom`, that of an estimated dispersion, it is an F
    test. There is none if the covariance is singular, as it is with fewer clusters than values.
    """
    count, test = len(values), {"statistic": None, "df": len(values), "p_value": None}
    spread = np.sqrt(np.diag(covariance).clip(0))
    if not (spread > 0).all():
        return test
    sizes, directions = np.linalg.eigh(covariance / np.outer(spread, spread))
    if not sizes[0] > 1e-11:
        return test
    square = math.fsum((values / spread @ directions) ** 2 / sizes)
    tail = (
        special.fdtrc(count, freedom, square / count) if freedom else special.chdtrc(count, square)
    )
    return {"statistic": square / count if freedom else square, "df": count, "p_value": float(tail)}
