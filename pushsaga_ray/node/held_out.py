"""How a point does on the test rows: pooled and by node, from sums and binned counts."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.gradients.interface import Tested
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.queries import Query

if TYPE_CHECKING:
    from pushsaga_ray.node.network import Network

BINS = 1024
KEYS = ("test_loss", "test_rmse", "test_r2", "test_auc", "test_concordance")


class HeldOut(NamedTuple):
    """Sums over test rows. All but the two counts are weighted."""

    rows: float
    correct: float
    weight: float
    """Of the rows whose label was trained on. The others only count as wrong."""
    loss: float
    squared_error: float
    total: float
    scatter: float
    """The sum, and the sum of squares about its mean, of the target; or else of the log-odds."""
    pairs: float
    concordant: float


class Ranking(NamedTuple):
    """Of a block. Weights are whole multiples of a unit, so no order of summing changes a bit."""

    counts: Array
    """For each class, its rows in each of `BINS` bins of the log-odds."""
    pairs: Array
    """For each node, the pairs of a row of each class: all, those that the model ranks rightly,
    and those that their bins do."""


def held_out_figures(
    network: "Network", z: Array | None, with_auc: bool = True
) -> tuple[Json, list[Json]]:
    """For all test rows, and for each node's. Without z, each node takes its own point."""
    classes = len(network.problem.data.encoder.schema.classes or ())
    sums = network.ask(_Sums(z))
    whole = _pooled(sums)
    pooled, sites = (
        _figures(whole, classes),
        [_figures(HeldOut(*s), classes) for s in sums.tolist()],
    )
    if classes == 2 and with_auc and whole.weight and math.isfinite(whole.scatter):
        spread = math.sqrt(whole.scatter / whole.weight) or 1.0
        unit = 2.0 ** (math.frexp(whole.weight)[1] - 51)
        counts, parts = zip(
            *network.call(_Rank(whole.total / whole.weight, spread, unit)), strict=True
        )
        pairs = np.array(network.by_node(parts))
        pooled["test_auc"] = _auc(np.sum(counts, axis=0), pairs)
        for site, (count, won, _) in zip(sites, pairs.tolist(), strict=True):
            site["test_auc"] = won / (count or math.nan)
    return pooled, sites


def tested(block: Block, z: Array | None) -> Tested:
    """Each of the block's test rows, at z or at its node's own point."""
    assert block.test is not None
    (rows, shards), dtype = block.test, block.state.x.dtype
    found = Tested.zeros(len(shards.labels))
    if z is not None:
        block.engine.test(np.array(z, dtype), rows, shards, found)
    for i, own in enumerate(block.z if z is None else ()):
        block.engine.test(np.array(own, dtype), rows, shards.of_node(i), found)
    return found


@dataclass
class _Sums(Query[HeldOut, Array]):
    z: Array | None

    @np.errstate(all="ignore")
    def run(self, block: Block) -> list[HeldOut]:
        if block.test is None:
            return [HeldOut._make([0] * len(HeldOut._fields))] * len(block.nodes)
        found = block.tested = tested(block, self.z)
        family, labels, nodes = block.problem.family, block.test.shards.labels, _nodes(block)

        def by_node(values: Array) -> Array:
            return np.bincount(nodes, values, len(block.nodes))

        weights, losses, errors = found.weights, found.losses, np.zeros(len(labels))
        if block.problem.data.encoder.schema.classes:
            values = np.where(weights > 0, found.scores.clip(-20, 20), 0)
        elif labels.ndim > 1 or not block.problem.backend.is_sum_of_rows:
            values, errors = errors, errors + np.nan
        else:
            values, errors = (
                labels,
                (family.predict(found.scores) if family else found.scores) - labels,
            )
            losses = losses - weights * family.least_value(labels) if family else losses
        weight, total = by_node(weights), by_node(weights * values)
        about = values - np.nan_to_num(total / weight)[nodes]
        counts = by_node(found.correct >= 0), by_node(found.correct > 0)
        rest = by_node(losses), by_node(weights * errors**2), total, by_node(weights * about**2)
        return [
            HeldOut(*row)
            for row in np.column_stack(
                [*counts, weight, *rest, by_node(found.pairs), by_node(found.concordant)]
            ).tolist()
        ]

    def reduce(self, answers: list[HeldOut]) -> Array:
        return np.array(answers, float)


@dataclass
class _Rank:
    """Of the rows that were last tested. The bins are narrowest about `middle`, where most lie."""

    middle: float
    spread: float
    unit: float

    def run(self, block: Block) -> Ranking:
        if block.test is None:
            return Ranking(np.zeros((2, BINS)), np.zeros((len(block.nodes), 3)))
        found, shards, nodes = block.tested, block.test.shards, _nodes(block)
        members = (shards.labels == [[0], [1]]) & (found.weights > 0)
        turn = np.arctan((found.scores - self.middle) / self.spread) / np.pi
        bins = (BINS * (0.5 + np.nan_to_num(turn))).astype(int).clip(0, BINS - 1)
        for i in range(len(block.nodes)) if (least := block.problem.min_cell) else ():
            for own in members & (nodes == i):
                if 0 < own.sum() < least:
                    members[:, nodes == i] = False
                elif own.any():
                    bins[own] = _merged(bins[own], least)
        weights = members * (found.weights / self.unit).round() * self.unit
        order = np.argsort(found.scores)  # and then by node; several times as fast as lexsort
        order = order[np.argsort(nodes[order].astype(np.min_scalar_type(nodes[-1])), kind="stable")]
        sizes = [np.bincount(nodes, own, len(block.nodes)) for own in weights]
        won = _wins(nodes, found.scores[order], weights[:, order], len(block.nodes))
        order = np.lexsort((bins, nodes)) if least else order
        binned = _wins(nodes, bins[order], weights[:, order], len(block.nodes))
        counts = np.array([np.bincount(bins, own, BINS) for own in weights])
        return Ranking(counts, np.column_stack([sizes[0] * sizes[1], won, binned]))


def _nodes(block: Block) -> Array:
    """For each test row, its node's place in the block."""
    assert block.test is not None
    return np.repeat(np.arange(len(block.nodes)), np.diff(block.test.shards.starts))


def _wins(nodes: Array, values: Array, weights: Array, count: int) -> Array:
    """From rows in the order of node and value: each node's pairs in which the second class has
    the higher value. A tie counts half.
    """
    firsts = np.flatnonzero(np.r_[True, (nodes[1:] != nodes[:-1]) | (values[1:] != values[:-1])])
    (low, high), owners = np.add.reduceat(weights, firsts, axis=1), nodes[firsts]
    below = np.cumsum(low) - low
    below -= below[np.searchsorted(owners, owners)]
    return np.bincount(owners, high * (below + low / 2), count)


def _merged(bins: Array, least: int) -> Array:
    """Each row's bin, once neighbours have gone to their mean bin in groups of `least` or more."""
    places = np.argsort(np.argsort(bins, kind="stable"))
    groups = np.minimum(places // least, len(bins) // least - 1)
    return np.asarray((np.bincount(groups, bins) / np.bincount(groups)).round()[groups])


def _auc(counts: Array, pairs: Array) -> float:
    """Pairs of rows within a site are compared exactly, and those across sites by their bins."""
    low, high = counts
    won = np.sum(high * (np.cumsum(low) - low / 2)) + np.sum(pairs[:, 1] - pairs[:, 2])
    return float(won / (low.sum() * high.sum() or math.nan))


@np.errstate(all="ignore")
def _pooled(sums: Array) -> HeldOut:
    whole, parts = HeldOut(*sums.sum(axis=0).tolist()), HeldOut(*sums.T)
    apart = np.nan_to_num(
        np.divide(parts.total, parts.weight) - np.divide(whole.total, whole.weight)
    )
    return whole._replace(scatter=whole.scatter + float(np.sum(parts.weight * apart**2)))


def _figures(sums: HeldOut, classes: int) -> Json:
    rows, weight = sums.rows or math.nan, sums.weight or math.nan
    figures = {"test_rows": int(sums.rows), "test_loss": sums.loss / weight}
    if classes:
        return figures | {"test_accuracy": sums.correct / rows}
    if sums.pairs:
        return figures | {"test_concordance": sums.concordant / sums.pairs}
    varies = sums.scatter > 1e-28 * sums.total * sums.total / weight
    return figures | {
        "test_rmse": math.sqrt(sums.squared_error / weight),
        "test_r2": 1 - sums.squared_error / sums.scatter if varies else math.nan,
    }
