"""The mean and deviation of each colour that a network expects of its images."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import InputError


class Normalisation(NamedTuple):
    """On a scale from 0 to 1. The default is ImageNet's, as most pretrained networks expect."""

    mean: tuple[float, ...] = (0.485, 0.456, 0.406)
    deviation: tuple[float, ...] = (0.229, 0.224, 0.225)

    def __str__(self) -> str:
        mean, deviation = (", ".join(f"{value:.4g}" for value in part) for part in self)
        return f"mean {mean}; deviation {deviation}"

    def apply(self, image: Array) -> Array:
        """To pixels from 0 to 255, channels first."""
        mean, deviation = (255 * np.array(part, np.float32)[:, None, None] for part in self)
        return np.asarray((image - mean) / deviation)


def declared(layers: Iterable[object]) -> Normalisation | None:
    """That of the first layer that has one, so that a wrapped backbone counts too."""
    for layer in layers:
        for name in ("pretrained_cfg", "default_cfg", "preprocess_cfg"):
            config = getattr(layer, name, None)
            entries = config if isinstance(config, Mapping) else getattr(config, "__dict__", {})
            if entries.get("mean") is None or entries.get("std") is None:
                continue
            mean, std = (tuple(np.ravel(entries[key]).tolist()) for key in ("mean", "std"))
            if not {len(mean), len(std)} <= {1, 3} or min(std) <= 0:
                raise InputError(
                    f"The model's {name} must have a mean and a positive std for each of red, "
                    f"green and blue; it has {mean} and {std}."
                )
            return Normalisation(mean, std)
    return None
