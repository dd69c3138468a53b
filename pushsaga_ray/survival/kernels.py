"""Passes over rows that are sorted by stratum, and by time from the last back."""

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import Kernel


@Kernel
def accumulate(values: Array, strata: Array, direction: int) -> None:
    """In place, the running sums within each stratum: downwards for 1, and upwards for -1."""
    for step in range(1, len(values)):
        r = step if direction > 0 else len(values) - 1 - step
        if strata[r] == strata[r - direction]:
            for c in range(values.shape[1]):
                values[r, c] += values[r - direction, c]


@Kernel
def rank_pairs(
    ranks: Array, weights: Array, events: Array, ties: Array, strata: Array, tree: Array, out: Array
) -> None:
    """For each event, the weight of the rows that outlive it: all, and those with a lower rank.

    A row that is censored at its very time outlives it. Equal ranks count half. `tree` is room
    for a Fenwick tree over the ranks, which start at 1 and rise from stratum to stratum.
    """
    start, before, total = 0, 0.0, 0.0
    while start < len(ranks):
        end = start + 1
        while end < len(ranks) and ties[end] == ties[start] and events[end] == events[start]:
            end += 1
        if start and strata[start] != strata[start - 1]:
            before = total
        for r in range(start, end if events[start] else start):
            lower = 0.0
            for last in range(ranks[r] - 1, ranks[r] + 1):
                i = last
                while i > 0:
                    lower, i = lower + tree[i] / 2, i - (i & -i)
            out[r, 0], out[r, 1] = weights[r] * (total - before), weights[r] * (lower - before)
        for r in range(start, end):
            total, i = total + weights[r], ranks[r]
            while i < len(tree):
                tree[i] += weights[r]
                i += i & -i
        start = end
