"""Names for the types that the package passes around."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A two-dimensional NumPy array or a SciPy CSR array."""
Json: TypeAlias = dict[str, Any]
"""As a JSON or a TOML file holds it."""
