"""Which columns of a sparse design are the categories of one term, and which terms are nested.

It goes by the rows alone, so it serves a table and a one-hot matrix alike.
"""

import itertools
from typing import NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import Kernel
from pushsaga_ray.models.cost import Cost, Costs
from pushsaga_ray.models.rows import SparseRows

MOST_TERMS = 400
_SCREENED_ROWS = 4000
_MOST_STRAYS = 0.25
"""In a nested term, the rows outside their category's parent, over those that chance would put."""


class Nesting(NamedTuple):
    """See `TwoLevel`."""

    parents: Array
    children: Array
    strays: Array
    units: Array
    terms: Array


def nesting(costs: Costs, width: int) -> Nesting | None:
    """None where the columns do not fall into a few terms, as with words."""
    if (starts := _term_starts(np.min(costs.each(_next_columns), axis=0))) is None:
        return None
    terms = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    spans = sorted((range(a, b) for a, b in itertools.pairwise(starts) if b - a > 1), key=len)
    parents, strays, units = np.full(width, -1), np.ones(width), np.arange(width)
    if len(spans) < 2:
        return Nesting(parents, parents[:0], strays, units, terms)
    found, expected = costs.sum(_screen, spans)
    links, taken, shared = [], set(), set()
    for child in reversed(range(len(spans))):
        # The categories of a term with two terms below it must stay units of their own.
        for parent in () if child in shared else reversed(range(child)):
            is_likely = found[child, parent] <= _MOST_STRAYS * expected[child, parent]
            if is_likely and (link := _link(costs, spans[child], spans[parent])):
                columns = np.array(spans[child])
                if parent in taken:  # a forest has no room for a second term below this one
                    first = np.unique(link[0], return_index=True, return_inverse=True)
                    units[columns] = columns[first[1][first[2]]]
                    shared.add(parent)
                else:
                    parents[columns], strays[spans[parent]] = link
                    links.append(columns[link[0] >= 0])
                    taken.add(parent)
                break
    for columns in reversed(links):
        units[columns], terms[columns] = units[parents[columns]], terms[parents[columns]]
    return Nesting(parents, np.concatenate([parents[:0], *links]), strays, units, terms)


def _term_starts(following: Array) -> list[int] | None:
    """A term is a run of columns of which no row has two."""
    ends, starts = np.minimum.accumulate(following[::-1])[::-1], [0]
    while starts[-1] < len(ends) and len(starts) <= MOST_TERMS:
        starts.append(int(ends[starts[-1]]))
    return starts if starts[-1] == len(ends) else None


def _link(costs: Costs, child: range, parent: range) -> tuple[Array, Array] | None:
    """Each child's parent, and the share of each parent's rows that stray; None if too many do."""
    votes = np.array(costs.each(_votes, child, parent))
    parents = votes[votes[:, 1].argmax(axis=0), 0, np.arange(len(child))].astype(np.int64)
    rows, strays = costs.sum(_strays, child, parent, parents)
    by_chance = rows.sum() - rows @ rows / rows.sum()
    if not strays.sum() / 2 < _MOST_STRAYS * by_chance:
        return None
    return parents, strays / np.maximum(rows, 1)


# What follows runs at each node.


def _next_columns(cost: Cost) -> Array:
    """For each column, the first that follows it in any row."""
    following = np.full(cost.A.shape[1], cost.A.shape[1], np.int32)
    _lower_to_next(cost.rows, following)
    return following


def _screen(cost: Cost, spans: list[range]) -> Array:
    """For each pair of terms, on a few rows: how often two rows that share a category of the first
    differ in the second, and how often they would by chance.
    """
    stride = -(-cost.A.shape[0] // _SCREENED_ROWS)
    codes, out = (
        [_codes(cost, span, stride) for span in spans],
        np.zeros((2, len(spans), len(spans))),
    )
    alike = [np.sum((np.unique(c, return_counts=True)[1] / len(c)) ** 2) for c in codes]
    for child, own in enumerate(codes):
        order = np.argsort(own, kind="stable")
        pairs = np.flatnonzero((np.diff(own[order]) == 0) & (own[order][1:] >= 0))
        for parent, other in enumerate(codes[:child]):
            out[0, child, parent] = np.count_nonzero(other[order[pairs]] != other[order[pairs + 1]])
            out[1, child, parent] = len(pairs) * (1 - alike[parent])
    return out


def _votes(cost: Cost, child: range, parent: range) -> Array:
    """Each child's most frequent parent, if it has a majority, and its lead."""
    votes = np.zeros((2, len(child)), np.int32)
    votes[0] = -1
    _vote(_codes(cost, child), _codes(cost, parent), child.start, votes[0], votes[1])
    return votes


def _strays(cost: Cost, child: range, parent: range, parents: Array) -> Array:
    """For each parent: its rows, and those that it has or lacks against what their children say."""
    own, other = _codes(cost, child), _codes(cost, parent)
    meant = np.where(own >= 0, parents[np.maximum(own - child.start, 0)], -1)

    def count(codes: Array) -> Array:
        return np.bincount(codes[codes >= 0] - parent.start, minlength=len(parent))

    return np.array([count(other), count(other[meant != other]) + count(meant[meant != other])])


def _codes(cost: Cost, span: range, stride: int = 1) -> Array:
    """The column that every `stride`-th row has in a term, or -1."""
    codes = np.full(-(-cost.A.shape[0] // stride), -1)
    _find(cost.rows, span.start, span.stop, stride, codes)
    return codes


@Kernel
def _lower_to_next(rows: SparseRows, following: Array) -> None:
    for r in range(len(rows.starts) - 1):
        for e in range(rows.starts[r], rows.starts[r + 1] - 1):
            if rows.columns[e + 1] < following[rows.columns[e]]:
                following[rows.columns[e]] = rows.columns[e + 1]


@Kernel
def _find(rows: SparseRows, first: int, end: int, stride: int, codes: Array) -> None:
    for i in range(len(codes)):
        for e in range(rows.starts[i * stride], rows.starts[i * stride + 1]):
            if first <= rows.columns[e] < end:
                codes[i] = rows.columns[e]


@Kernel
def _vote(children: Array, parents: Array, first: int, winners: Array, leads: Array) -> None:
    """Boyer and Moore's majority vote, for each child."""
    for r in range(len(children)):
        j = children[r] - first
        if j >= 0:
            if leads[j] == 0:
                winners[j] = parents[r]
            leads[j] += 2 * (winners[j] == parents[r]) - 1
