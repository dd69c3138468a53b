"""The eigenvectors of a whole Hessian, also where columns are nearly collinear.

A Hessian squares the columns' condition number, so rounding hides its eigenvalues below 1e-16 of
the largest. Those of year, year² and year³ lie near there. A second pass over the rows therefore
measures the curvature along just the directions that came out small.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array

MOST_PARAMETERS = 1500
"""For which a whole Hessian is formed."""
COLLINEAR = {"float64": 1e-20, "float32": 1.5e-14}
"""An eigenvalue below this is rounding, for rows of this precision."""
SMALL = 1e-8
"""An eigenvalue below this is measured again."""


class Eigen(NamedTuple):
    """Of a Hessian H whose diagonal is scaled to 1. `vectors`ᵀ H `vectors` = diag(`values`)."""

    values: Array
    vectors: Array
    is_null: Array
    """Which of them change no row's score, because columns are collinear."""

    def root(self) -> Array:
        """R with RᵀR = H. Unlike H itself, it keeps the small eigenvalues."""
        roots = np.sqrt(self.values[~self.is_null])
        return np.asarray(roots[:, None] * np.linalg.inv(self.vectors)[~self.is_null])

    def inverse_root(self) -> Array:
        """G with GᵀG = H⁻¹. Its other rows are orthogonal to the null directions, so that of many
        optima a run finds the shortest, as the plain method does.
        """
        G: Array = (self.vectors / np.sqrt(np.where(self.is_null, 1, self.values))).T
        null = np.linalg.qr(G[self.is_null].T)[0]
        G[~self.is_null] -= G[~self.is_null] @ null @ null.T
        return np.ascontiguousarray(G)


def eigen(H: Array, projected: Callable[[Array], Array], dtype: str = "float64") -> Eigen:
    """`projected(V)` is VᵀHV, worked out from the rows."""
    diagonal = np.diag(H)
    unit = np.where(diagonal > 0, diagonal, 1) ** -0.5
    values, vectors = np.linalg.eigh(unit[:, None] * H * unit)
    vectors *= unit[:, None]
    if (small := values < SMALL).any():
        values[small], rotation = np.linalg.eigh(projected(vectors[:, small]))
        vectors[:, small] = vectors[:, small] @ rotation
    return Eigen(values, vectors, values < COLLINEAR[dtype])
