"""The functions of a formula that depend on all rows, such as a spline with knots at quantiles.

Each has the arguments of formulaic's function of that name, and gives its columns for the pooled
rows. `learn` sees those rows only through sums over the sites.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.errors import InputError

_MOST_COLUMNS = 100


class Pooled(Protocol):
    """A transform's first argument, over the training rows of all sites."""

    def sum(self, of: Callable[..., Array], *args: Any) -> Array: ...

    def quantiles(self, shares: Array) -> Array: ...


class Transform(NamedTuple):
    learn: Callable[..., Json]
    apply: Callable[[Array, Json], Array]


def _scale(x: Pooled, center: bool = True, scale: bool = True, ddof: int = 1) -> Json:
    rows, total = x.sum(_moments, {"alpha": [], "norms": []})
    mean = total / rows if center is True else float(center)
    square = x.sum(_moments, {"alpha": [mean], "norms": [rows]})[0]
    spread = np.sqrt(square / (rows - ddof)) if scale is True else float(scale or 1)
    return {"centre": float(mean), "scale": float(spread)}


def _scaled(x: Array, state: Json) -> Array:
    return np.asarray((x - state["centre"]) / state["scale"])


def _poly(x: Pooled, degree: int = 1, raw: bool = False) -> Json:
    """Orthogonal polynomials, by their three-term recurrence."""
    _require_count(degree)
    state: Json = {"degree": degree, "alpha": [], "norms": []}
    for _ in range(0 if raw else degree + 1):
        norm, weighted = x.sum(_moments, state).tolist()
        if not norm > 0:
            raise ValueError("its degree must be below the number of different values")
        state["alpha"].append(weighted / norm)
        state["norms"].append(norm)
    return state


def _recurrence(x: Array, state: Json) -> list[Array]:
    columns, norms = [np.ones(len(x))], state["norms"]
    for k, alpha in enumerate(state["alpha"]):
        earlier = norms[k] / norms[k - 1] * columns[k - 1] if k else 0
        columns.append((x - alpha) * columns[k] - earlier)
    return columns


def _moments(x: Array, state: Json) -> Array:
    square = _recurrence(x, state)[-1] ** 2
    return np.array([square.sum(), (x * square).sum()])


def _polynomials(x: Array, state: Json) -> Array:
    if not state["norms"]:
        return np.asarray(x[:, None] ** np.arange(1, state["degree"] + 1))
    return np.asarray(np.column_stack(_recurrence(x, state)[1:-1]) / np.sqrt(state["norms"][1:]))


def _spline(
    x: Pooled,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Json:
    _require_count(degree + 1)
    count = 0 if df is None else df - degree - include_intercept
    if count < 0 or (df is not None and knots is not None):
        raise ValueError("give either knots, or a df that is at least the degree")
    _require_count(count + 1)
    given = [lower_bound, *([None] * count if knots is None else sorted(knots)), upper_bound]
    places = np.array(given, float)
    if (is_open := np.isnan(places)).any():
        places[is_open] = x.quantiles(np.linspace(0, 1, len(places))[is_open])
    if (np.diff(places) < 0).any() or places[0] == places[-1]:
        raise ValueError("its knots must lie between two different bounds")
    padded = np.pad(places, degree, "edge").tolist()
    return {"knots": padded, "degree": degree, "first": int(not include_intercept)}


def _basis(x: Array, state: Json) -> Array:
    """Beyond its bounds a spline goes on as the outer polynomial, as in R."""
    from scipy.interpolate import BSpline

    knots, degree = np.array(state["knots"]), state["degree"]
    each = np.eye(len(knots) - degree - 1)[:, state["first"] :]
    # An inner knot on a bound leaves an empty interval there, which holds no polynomial.
    x = np.where(x == knots[-1], np.nextafter(x, -np.inf), x)
    return np.asarray(BSpline(knots, each, degree)(x))


def _require_count(count: int) -> None:
    if not (isinstance(count, int) and 0 < count <= _MOST_COLUMNS):
        raise InputError(f"--formula: a degree or a df is a whole number up to {_MOST_COLUMNS}.")


TRANSFORMS = {
    "center": Transform(lambda x: _scale(x, scale=False), _scaled),
    "scale": Transform(_scale, _scaled),
    "standardize": Transform(lambda x, ddof=0: _scale(x, ddof=ddof), _scaled),
    "poly": Transform(_poly, _polynomials),
    "bs": Transform(_spline, _basis),
}
