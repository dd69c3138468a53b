"""How well a model of two classes does at a site that it has not seen, which works that out."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.node.block import Block

_GROUPS, _ROWS_A_GROUP = 10, 20


@dataclass
class Calibrate:
    """Of the rows that were last tested, if a block has any."""

    def run(self, block: Block) -> Json:
        if block.test is None:
            return {}
        is_known = block.tested.weights > 0
        odds, weights = block.tested.scores[is_known], block.tested.weights[is_known]
        y, least = block.test.shards.labels[is_known], block.problem.min_cell
        if min(y.sum(), len(y) - y.sum()) < max(least, 2):
            return {}
        low, high = _interval(odds, y, weights)
        ones = np.ones((len(y), 1))
        return {
            "auc_low": low,
            "auc_high": high,
            "calibration_slope": _fitted(np.c_[ones, odds], 0 * odds, y, weights),
            "calibration_intercept": _fitted(ones, odds, y, weights),
            "calibration": _curve(odds, y, weights, least),
        }


def _interval(odds: Array, y: Array, weights: Array) -> tuple[float, float]:
    """DeLong's 95% interval of the AUC."""
    ranks, auc, variance = np.unique(odds, return_inverse=True)[1], 0.0, 0.0
    for label in 0, 1:
        others = np.bincount(ranks, weights * (y != label))
        below = ((np.cumsum(others) - others / 2) / others.sum())[ranks[y == label]]
        shares, wins = (
            weights[y == label] / weights[y == label].sum(),
            below if label else 1 - below,
        )
        auc = float(shares @ wins)
        variance += shares**2 @ (wins - auc) ** 2 * len(wins) / (len(wins) - 1)
    reach = float(special.ndtri(0.975)) * math.sqrt(variance)
    return max(auc - reach, 0.0), min(auc + reach, 1.0)


@np.errstate(all="ignore")
def _fitted(A: Array, offsets: Array, y: Array, weights: Array) -> float | None:
    """The last coefficient of a logistic regression, by Newton's method; None if it has none."""
    z = np.zeros(A.shape[1])
    for _ in range(100):
        chances = special.expit(A @ z + offsets)
        H = (A.T * weights * chances * (1 - chances)) @ A
        if not np.linalg.cond(H) < 1e12:
            return None
        step = np.linalg.solve(H, A.T @ (weights * (y - chances)))
        z += step / max(np.abs(A @ step).mean(), 1)
        if np.abs(A @ step).max() < 1e-9:
            return float(z[-1])
    return None


def _curve(odds: Array, y: Array, weights: Array, least: int) -> list[tuple[float, float]]:
    """The mean predicted and observed chance in groups of rising risk. Under --min-cell, groups
    are joined until each has that many rows of both classes.
    """
    count, groups = int(np.clip(len(y) // _ROWS_A_GROUP, 2, _GROUPS)), list[Array]()

    def is_thin(rows: Array) -> bool:
        return bool(min(y[rows].sum(), len(rows) - y[rows].sum()) < least)

    for rows in np.array_split(np.argsort(odds, kind="stable"), count):
        groups.append(np.r_[groups.pop(), rows] if groups and is_thin(groups[-1]) else rows)
    if len(groups) > 1 and is_thin(groups[-1]):
        groups[-2:] = [np.concatenate(groups[-2:])]
    means = (np.average([special.expit(odds[r]), y[r]], 1, weights[r]) for r in groups)
    return [(float(predicted), float(observed)) for predicted, observed in means]
