"""The arrays that the package passes around."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A two-dimensional NumPy array or a SciPy CSR array."""
Json: TypeAlias = dict[str, Any]
"""As a JSON or a TOML file holds it."""

LINE = 64
"""The bytes of a cache line."""


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """They start on a cache line. A vector instruction that straddles two takes twice as long."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + LINE, np.uint8)
    start = -memory.ctypes.data % LINE
    return memory[start : start + size].view(dtype).reshape(shape)
