"""A block's tables become the rows that its model trains on."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.data.chunks import spans
from pushsaga_ray.data.site import Site
from pushsaga_ray.data.table import Table
from pushsaga_ray.errors import InputError
from pushsaga_ray.models.rows import DenseRows, Shards, stack_sparse
from pushsaga_ray.node.problem import Problem
from pushsaga_ray.threads import each

_CELLS_A_PIECE = 1 << 20


class Encoded(NamedTuple):
    rows: Any
    """`Rows`, or items that are read batch by batch: whichever the backend has asked for."""
    shards: Shards

    def by_node(self) -> Iterator[tuple[Matrix, Array, Array, Array | None]]:
        """Each node's features, labels, weights and offsets."""
        _, starts, _, labels, weights, offsets = self.shards
        for a, b in itertools.pairwise(starts):
            yield (
                self.rows.matrix(a, b),
                labels[a:b],
                weights[a:b],
                offsets[a:b] if len(offsets) else None,
            )


def encode_train(problem: Problem, nodes: Array, sites: Sequence[Site], threads: int) -> Encoded:
    tables = [problem.data.weighted(site.train) for site in sites]
    shards = _shards(problem, nodes, [[table] for table in tables], is_test=False)
    if not (pooled := [site.pooled for site in sites if site.pooled]):
        return Encoded(_rows(problem, tables, threads), shards)
    whole, order = pooled[0][0], np.concatenate([rows for _, rows in pooled])
    if problem.data.encoder.schema.is_sparse(whole):
        return Encoded(_rows(problem, [whole.take(order)], threads), shards)
    places = np.empty(len(whole), np.int64)
    places[order] = np.arange(len(places))
    return Encoded(_dense(problem, [whole], places, threads), shards)


def encode_test(
    problem: Problem, nodes: Array, sites: Sequence[Site], threads: int
) -> Encoded | None:
    schema = problem.data.encoder.schema
    tables = [[table for table in site.usable_tests(schema) if len(table)] for site in sites]
    if not any(tables):
        return None
    rows = _rows(problem, [*itertools.chain(*tables)], threads)
    return Encoded(rows, _shards(problem, nodes, tables, is_test=True))


def extras_of(
    problem: Problem, sites: Sequence[Site]
) -> tuple[list[dict[str, Array]], dict[str, Array]]:
    """Of each node's training rows, and of all the block's test rows."""
    schema = problem.data.encoder.schema
    tests = [table.extras for site in sites if site.tests for table in site.usable_tests(schema)]
    joined = {
        name: np.concatenate([own[name] for own in tests]) for own in tests[:1] for name in own
    }
    return [site.train.extras for site in sites], joined


def _shards(
    problem: Problem, nodes: Array, tables: Sequence[Sequence[Table]], is_test: bool
) -> Shards:
    """`tables` are those of each of the `nodes`."""
    encoder, filled = problem.data.encoder, [*itertools.chain(*tables)]
    targets = [encoder.schema.targets(table) for table in filled]
    for table, own in zip(filled, targets, strict=True):
        if problem.family and own.min() < (least := problem.family.least):
            raise InputError(f"{table.origin}: this --model needs targets of {least:g} or more.")
    starts = np.r_[0, np.cumsum([sum(map(len, node)) for node in tables])].astype(np.int64)
    parts = [np.ones(len(t)) if t.weights is None else t.weights for t in filled]
    weights = np.concatenate(parts if is_test else [*map(problem.row_weights, nodes, parts)])
    offsets = np.concatenate([[], *(t.offsets for t in filled if t.offsets is not None)])
    batches = np.ones_like(nodes) if is_test else problem.batches[nodes]
    return Shards(nodes, starts, batches, np.concatenate(targets), weights, offsets)


def _rows(problem: Problem, tables: Sequence[Table], threads: int) -> object:
    encoder = problem.data.encoder
    if tables[0].items is not None:
        from pushsaga_ray.torch.data.items import BlockItems

        return BlockItems([encoder.items(table) for table in tables])
    if not (encoder.schema.is_sparse(tables[0]) and (encoder.constant or encoder.through_origin)):
        return _dense(problem, tables, np.arange(sum(map(len, tables))), threads)
    matrices = each(lambda t: sparse.csr_array(encoder.encode(t, problem.dtype)), tables, threads)
    return stack_sparse(matrices, threads)


def _dense(problem: Problem, tables: Sequence[Table], places: Array, threads: int) -> DenseRows:
    """The tables' rows go to their `places`, in pieces that stay in the cache on the way."""
    encoder = problem.data.encoder
    values, size = (
        np.empty((len(places), encoder.width), problem.dtype),
        max(_CELLS_A_PIECE // encoder.width, 4096),
    )
    parts = np.split(places, np.cumsum([*map(len, tables)])[:-1])

    def fill(piece: tuple[int, slice]) -> None:
        i, rows = piece
        A = encoder.encode(tables[i].take(rows), problem.dtype)
        values[parts[i][rows]] = A.toarray() if sparse.issparse(A) else A

    each(
        fill,
        [(i, rows) for i, part in enumerate(parts) for rows in spans(len(part), size)],
        threads,
    )
    return DenseRows(values)
