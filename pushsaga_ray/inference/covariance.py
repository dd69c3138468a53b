"""Standard errors from a Hessian, and the two reasons why a term may have none."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pushsaga_ray.arrays import Array

_COLLINEAR = 3e-11
"""The share of a term's length that must be left once the earlier terms are taken out."""


class Basis(NamedTuple):
    """The terms that are no combination of earlier ones."""

    kept: Array
    root: Array
    """The Cholesky factor of their second moment."""
    shares: Array
    """Column j writes term j as a combination of the kept ones."""


def basis(terms: Array, lengths: Array) -> Basis:
    """Gram-Schmidt on the columns of `terms`, passing over each that adds nothing.

    `lengths` are those of the columns before any centring, which decide their rounding.
    """
    units, kept = np.zeros(terms.T.shape), np.zeros(len(lengths), bool)
    for j, rest in enumerate(terms.T):
        for _ in range(2):  # once more, for what rounding has left
            rest = rest - (units[:j] @ rest) @ units[:j]
        if (length := np.linalg.norm(rest)) > _COLLINEAR * lengths[j]:
            units[j], kept[j] = rest / length, True
    along = units[kept] @ terms
    shares = linalg.solve_triangular(along[:, kept], along)
    shares[:, kept] = np.eye(len(along))
    return Basis(kept, np.triu(along[:, kept]).T, shares)


class Inverse(NamedTuple):
    """H⁻¹ = factor @ factor.T, but for the directions in which H is flat."""

    factor: Array
    flat: Array
    curved: Array
    """The two sets of directions, as columns that move the rows' scores equally far."""

    def is_unbounded(self, contrasts: Array) -> Array:
        """For each row of `contrasts`, whether a flat direction changes it."""
        flat, curved = (
            np.sum((contrasts @ part) ** 2, axis=1) for part in (self.flat, self.curved)
        )
        return np.asarray(flat > 1e-8 * curved)


def inverse(R: Array, root: Array, flat: float) -> Inverse:
    """Of H = RᵀR. A direction is flat if its rows curve less than `flat` times the steepest's.

    The measure is the second moment, `root` @ `root`.T, so the columns' scales do not count.
    """
    whiten = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    whiten = np.kron(np.eye(R.shape[1] // len(root)), whiten)
    whitened = R @ whiten.T
    values, vectors = np.linalg.eigh(whitened.T @ whitened)
    directions, curves = whiten.T @ vectors, values > flat * max(values[-1], 0)
    curved = directions[:, curves]
    return Inverse(curved / np.sqrt(values[curves]), directions[:, ~curves], curved)
