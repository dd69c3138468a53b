"""The table of compressors. Each packs a difference that the next message will correct."""

import math
from collections.abc import Callable

import numpy as np

from pushsaga_ray import usercode
from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import InputError, unknown


class Compressor:
    """Subclass it, and pass an instance as `compress`. Signs and one magnitude, for example:

    >>> class Sign(Compressor):
    ...     pace = 0.3
    ...
    ...     def pack(self, v):
    ...         return np.abs(v).mean(axis=1, keepdims=True), np.packbits(v > 0, axis=1)
    ...
    ...     def unpack(self, size, magnitude, bits):
    ...         return magnitude * (2.0 * np.unpackbits(bits, axis=1, count=size) - 1)

    A run stays exact if what is lost of a row is less than the row itself, at every scale.
    """

    pace = 1.0
    """γ in the weights (1 − γ)I + γB. The coarser the packing, the slower the mixing must be."""

    def pack(self, v: Array) -> tuple[Array, ...]:
        """What travels: arrays with a row for each row of v, always of the same width and type."""
        raise NotImplementedError

    def unpack(self, size: int, *packed: Array) -> Array:
        """Nearly v again, whose rows had `size` entries."""
        raise NotImplementedError


class Int8(Compressor):
    """The nearest of 255 levels, with one scale a message."""

    def pack(self, v: Array) -> tuple[Array, ...]:
        return _rounded(v, 127)

    def unpack(self, size: int, *packed: Array) -> Array:
        scale, codes = packed
        return np.asarray(scale * codes)


class Int16(Int8):
    """Of 65,535 levels, for Hessians whose inverse magnifies what `Int8` rounds away."""

    def pack(self, v: Array) -> tuple[Array, ...]:
        return _rounded(v, 32767)


class Int4(Compressor):
    """The nearest of 15 levels. A byte holds an entry from each half of the row."""

    def pack(self, v: Array) -> tuple[Array, ...]:
        scale, codes = _rounded(v, 7)
        half = (v.shape[1] + 1) // 2
        pairs = codes[:, :half] << 4
        pairs[:, : v.shape[1] - half] |= codes[:, half:] & 15
        return scale, pairs

    def unpack(self, size: int, *packed: Array) -> Array:
        scale, pairs = packed
        return np.asarray(scale * (np.concatenate([pairs, pairs << 4], axis=1)[:, :size] >> 4))


class TopK(Compressor):
    """The largest entries of a row, in float32, and their places."""

    def __init__(self, fraction: float) -> None:
        if not 0 < fraction <= 1:
            raise ValueError
        self.fraction, self.pace = fraction, min(2 * fraction, 1.0)

    def pack(self, v: Array) -> tuple[Array, ...]:
        kept = math.ceil(self.fraction * v.shape[1])
        places = np.argpartition(-np.abs(v), kept - 1, axis=1)[:, :kept]
        values = np.take_along_axis(v, places, axis=1).astype(np.float32)
        return places.astype(np.min_scalar_type(v.shape[1] - 1)), values

    def unpack(self, size: int, *packed: Array) -> Array:
        places, values = packed
        v = np.zeros((len(values), size), values.dtype)
        np.put_along_axis(v, places, values, axis=1)
        return v


COMPRESSORS: dict[str, Callable[..., Compressor | None]] = {
    "none": lambda: None,
    "int16": Int16,
    "int8": Int8,
    "int4": Int4,
    "top-k:FRACTION": TopK,
}
_FORMS = {form.partition(":")[0]: form for form in COMPRESSORS}


def as_compress(value: object) -> str | Compressor:
    """A form of the table, a `package.module:Name` that is not yet imported, or an instance."""
    if value is None:
        return "none"
    if not isinstance(value, str):
        return _instance(value)
    name, _, rest = value.strip().partition(":")
    if name.lower() not in _FORMS and rest.isidentifier():
        return value.strip()
    compressor_of(value.strip().lower())
    return value.strip().lower()


def compressor_of(compress: str | Compressor) -> Compressor | None:
    if isinstance(compress, Compressor):
        return compress
    name, *numbers = compress.split(":")
    if name not in _FORMS:
        if numbers and numbers[0].isidentifier():
            return _instance(usercode.imported(compress, "--compress"))
        raise unknown("--compress", name, COMPRESSORS)
    try:
        return COMPRESSORS[_FORMS[name]](*map(float, numbers))
    except (TypeError, ValueError):
        limits = ", with a number above 0 and at most 1" if ":" in _FORMS[name] else ""
        raise InputError(f"Write --compress {_FORMS[name]}{limits}; got {compress!r}.") from None


def _instance(value: object) -> Compressor:
    if isinstance(value, type) and issubclass(value, Compressor):
        kind = value
        try:
            value = kind()
        except TypeError as error:
            raise InputError(
                f"{kind.__name__} cannot be made without arguments (`{error}`). Give an instance."
            ) from error
    if not isinstance(value, Compressor):
        raise InputError(f"--compress must be a name or derive from ps.Compressor; got {value!r}.")
    if not 0 < value.pace <= 1:
        raise InputError(f"{type(value).__name__}.pace must be above 0 and at most 1.")
    return value


def _rounded(v: Array, levels: int) -> tuple[Array, Array]:
    scale = np.abs(v).max(axis=1, keepdims=True) / levels
    codes = v / np.where(scale > 0, scale, 1)
    return scale, np.rint(codes, out=codes).astype(np.min_scalar_type(-levels))
