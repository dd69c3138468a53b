"""The test figures, for all rows and for each site, from the nodes' sums and binned counts."""

import math
from collections.abc import Sequence

import numpy as np

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.inference.queries import OfSums
from pushsaga_ray.inference.sums import HeldOut, NodeSums, Ranking, wins
from pushsaga_ray.node.network import Network

KEYS = ("test_loss", "test_rmse", "test_r2", "test_auc")


def held_out_figures(network: Network, z: Array, classes: int) -> tuple[Json, list[Json]]:
    """A regression has no `classes`."""
    parts = network.ask(OfSums(NodeSums.test, z))
    whole = _pooled(parts)
    pooled, sites = _figures(whole, classes), [_figures(part, classes) for part in parts]
    if classes == 2 and whole.weight:
        spread = math.sqrt(whole.scatter / whole.weight) or 1.0
        rankings = network.ask(OfSums(NodeSums.ranking, z, whole.total / whole.weight, spread))
        pooled["test_auc"] = _auc(rankings)
        for site, ranking in zip(sites, rankings, strict=True):
            site["test_auc"] = ranking.auc
    return pooled, sites


def _pooled(parts: Sequence[HeldOut]) -> HeldOut:
    whole = HeldOut(*map(sum, zip(*parts, strict=True)))
    means = [(p.weight, p.total / p.weight - whole.total / whole.weight) for p in parts if p.weight]
    return whole._replace(scatter=whole.scatter + sum(n * apart**2 for n, apart in means))


def _figures(sums: HeldOut, classes: int) -> Json:
    rows, weight = sums.rows or math.nan, sums.weight or math.nan
    figures = {"test_rows": sums.rows, "test_loss": sums.loss / weight}
    if classes:
        return figures | {"test_accuracy": sums.correct / rows}
    varies = sums.scatter > 1e-28 * sums.total**2 / weight
    return figures | {
        "test_rmse": math.sqrt(sums.squared_error / weight),
        "test_r2": 1 - sums.squared_error / sums.scatter if varies else math.nan,
    }


def _auc(rankings: Sequence[Ranking]) -> float:
    """Pairs of rows within a site are compared exactly, and those across sites by their bins."""
    counts = np.sum([ranking.counts for ranking in rankings], axis=0)
    won = wins(*counts)
    for auc, (low, high) in rankings:
        if not math.isnan(auc):
            won += auc * low.sum() * high.sum() - wins(low, high)
    return float(won / (counts[0].sum() * counts[1].sum() or math.nan))
