"""From the description of a sweep to its list of trials."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pushsaga_ray.config.parsing import as_arguments
from pushsaga_ray.config.settings import check_keys
from pushsaga_ray.errors import InputError, unknown
from pushsaga_ray.methods.catalog import as_algorithm, method_of
from pushsaga_ray.usercode import Keywords

MOST_UNCONFIRMED = 200
_TAKE_A_LIST = (
    "classes",
    "drop",
    "categorical",
    "missing",
    "sample_weight",
    "costs",
    "record",
    "strata",
)
_ARGUMENT = "arguments."
Draw = Callable[[Generator], object]


class Space(NamedTuple):
    fixed: Keywords
    trials: list[Keywords]
    """Each trial's values of the settings that vary."""


def expand(options: Keywords, samples: int = 1, large: bool = False) -> Space:
    """A list is a grid, and a table such as {loguniform = [0.1, 10]} is a distribution.

    Every point of the grid gets the same `samples` draws, so that none has better luck.
    """
    check_keys(options)
    fixed, grids, draws = {}, {}, {}
    own = {_ARGUMENT + k: v for k, v in as_arguments(options.get("arguments", {})).items()}
    given: Keywords = {k: v for k, v in options.items() if k != "arguments"} | own
    for name, value in given.items():
        if _is_grid(name, value):
            value = {"grid": list(value)}
        if hasattr(value, "sample") and hasattr(value, "sampler"):  # one of Tune's own
            draws[name] = _from_tune(value)
        elif not isinstance(value, dict) or name == "pin" or _weighs_labels(name, value):
            fixed[name] = value
        elif len(value) != 1:
            raise InputError(f"{name} needs one of grid, choice, uniform, loguniform, randint.")
        elif {"grid", "grid_search"} & value.keys():
            grids[name] = _values(name, *value.values())
        else:
            draws[name] = _distribution(name, *next(iter(value.items())))
    if not isinstance(samples, int) or samples < 1 or (samples > 1 and not draws):
        raise InputError(
            "samples must be a whole number, and above 1 it needs a distribution, such as "
            f"step_size = {{loguniform = [0.1, 10]}}; got {samples!r}."
        )
    count = samples * math.prod(map(len, grids.values()))
    if count > MOST_UNCONFIRMED and not large:
        raise InputError(
            f"This sweep has {count:,} trials. Above {MOST_UNCONFIRMED}, confirm with --large."
        )
    rng = np.random.default_rng(0)
    drawn = [{name: draw(rng) for name, draw in draws.items()} for _ in range(samples)]
    points = (dict(zip(grids, point, strict=True)) for point in itertools.product(*grids.values()))
    return Space(fixed, [point | sample for point in points for sample in drawn])


def _weighs_labels(name: str, table: Mapping[object, object]) -> bool:
    return name == "class_weight" and not any(isinstance(v, list | tuple) for v in table.values())


def with_arguments(space: Space) -> Space:
    """Give each trial the `arguments` that its method takes, and drop the trials that repeat."""
    names = [name for name in space.fixed | space.trials[0] if name.startswith(_ARGUMENT)]
    if not names:
        return space
    trials, known = {}, dict[str, object]()
    for trial in space.trials:
        given = space.fixed | trial
        method = method_of(as_algorithm(given.get("algorithm", "push-saga")))
        known |= method.arguments
        own = {
            name: given[_ARGUMENT + name] for name in method.arguments if _ARGUMENT + name in names
        }
        rest = {name: value for name, value in trial.items() if name not in names}
        trials[tuple(map(id, [*rest.values(), *own.values()]))] = rest | {"arguments": own}
    for name in (name.removeprefix(_ARGUMENT) for name in names):
        if not known:
            raise InputError(f"No method of this sweep takes arguments; got {name!r}.")
        if name not in known:
            raise unknown("argument of this sweep's methods", name, known)
    return Space({k: v for k, v in space.fixed.items() if k not in names}, list(trials.values()))


def _is_grid(name: str, value: object) -> bool:
    if name == "shards" and isinstance(value, list):
        return any(isinstance(item, list | tuple) and not _is_rows(item) for item in value)
    if name == "init":
        return isinstance(value, list) and not all(np.isscalar(v) and np.isreal(v) for v in value)
    if name in _TAKE_A_LIST:
        return isinstance(value, list) and any(isinstance(item, list | tuple) for item in value)
    return isinstance(value, list | range) or (isinstance(value, np.ndarray) and value.ndim == 1)


def _is_rows(item: Sequence[Any]) -> bool:
    return len(item) == 2 and len(getattr(item[0], "shape", ())) > 1 and np.ndim(item[1]) == 1


def _values(name: str, values: object) -> list[Any]:
    if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
        raise InputError(f"The range of {name} is empty. Give it a list of at least one value.")
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def _from_tune(domain: Any) -> Draw:
    return lambda rng: domain.sample(random_state=rng)


def _distribution(name: str, kind: str, arguments: object) -> Draw:
    values = _values(name, arguments)
    if kind == "choice":
        return lambda rng: values[rng.integers(len(values))]
    if kind not in ("uniform", "loguniform", "randint"):
        raise unknown("distribution", kind, ("grid", "choice", "uniform", "loguniform", "randint"))
    numbers = (int,) if kind == "randint" else (int, float)
    is_pair = len(values) == 2 and all(isinstance(v, numbers) and math.isfinite(v) for v in values)
    if not is_pair or values[0] >= values[1] or (kind == "loguniform" and values[0] <= 0):
        least = " and above 0" if kind == "loguniform" else ""
        raise InputError(
            f"The range of {name} is empty: {kind} takes [low, high], with low below high{least}; "
            f"got {values}."
        )
    if kind == "randint":
        return lambda rng: int(rng.integers(*values))
    if kind == "uniform":
        return lambda rng: float(f"{rng.uniform(*values):.4g}")
    return lambda rng: float(f"{math.exp(rng.uniform(*np.log(values))):.4g}")
