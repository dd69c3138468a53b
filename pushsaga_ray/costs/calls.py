"""Calling a user's cost. Each error names the node, and what to write instead."""

import traceback
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.costs.cost import Cost
from pushsaga_ray.errors import InputError, brief


class NodeCost(NamedTuple):
    """The cost gets a copy of z, which it may change."""

    node: int
    cost: Cost

    @property
    def name(self) -> str:
        return f"costs[{self.node}] ({type(self.cost).__name__})"

    def value(self, z: Array) -> float:
        value = self._called("value", self.cost.value, z.copy())
        if value.size != 1:
            raise InputError(
                f"{self.name}: `value` must give one number; got the shape {value.shape}."
            )
        return float(value.item())

    def gradient(self, z: Array, samples: Array) -> Array:
        gradient = self._called("gradient", self.cost.gradient, z.copy(), samples)
        if gradient.shape != z.shape and (gradient.ndim or len(z) > 1):
            raise InputError(
                f"{self.name}: `gradient` must give an array of the shape {z.shape}, as its "
                f"`size` is {len(z)}; got {gradient.shape}."
            )
        return gradient.reshape(z.shape)

    def _called(self, name: str, method: Callable[..., object], *arguments: Array) -> Array:
        form = f"`{name}(self, z{', samples' * (len(arguments) > 1)})`"
        try:
            with np.errstate(all="ignore"):
                answer = method(*arguments)
        except NotImplementedError:
            raise InputError(f"{self.name} must define {form}.") from None
        except Exception as error:
            frames = [f for f in traceback.extract_tb(error.__traceback__) if f.name == name]
            place = f" at {frames[0].filename}, line {frames[0].lineno}" if frames else ""
            raise InputError(
                f"{self.name}: {form} failed{place}, for a z of length {len(arguments[0])}: "
                f"`{type(error).__name__}: {error}`."
            ) from error
        numbers = np.asarray(None if isinstance(answer, tuple | str) else answer)
        if numbers.dtype.kind not in "fiu":
            raise InputError(f"{self.name}: {form} must return real numbers; got {brief(answer)}.")
        return numbers.astype(float)
