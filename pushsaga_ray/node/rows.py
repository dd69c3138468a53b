"""A block's tables become the rows that its model trains on."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.data.table import Table
from pushsaga_ray.errors import InputError
from pushsaga_ray.models.rows import Shards, stack_rows
from pushsaga_ray.node.problem import Problem
from pushsaga_ray.threads import ahead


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


def encode(
    problem: Problem,
    nodes: Array,
    tables: Sequence[Sequence[Table]],
    threads: int,
    is_test: bool = False,
) -> Encoded:
    """`tables` are those of each of the `nodes`. Some must have rows."""
    encoder, filled = problem.data.encoder, [t for node in tables for t in node if len(t)]
    targets = [encoder.schema.targets(table) for table in filled]
    for table, own in zip(filled, targets, strict=True):
        if problem.family and own.min() < (least := problem.family.least):
            raise InputError(f"{table.origin}: this --model needs targets of {least:g} or more.")
    starts = np.r_[0, np.cumsum([sum(map(len, node)) for node in tables])].astype(np.int64)
    parts = [np.ones(len(t)) if t.weights is None else t.weights for t in filled]
    weights = np.concatenate(parts if is_test else [*map(problem.row_weights, parts)])
    offsets = np.concatenate([[], *(t.offsets for t in filled if t.offsets is not None)])
    batches = np.ones_like(nodes) if is_test else problem.batches[nodes]
    shards = Shards(nodes, starts, batches, np.concatenate(targets), weights, offsets)
    if filled[0].items is not None:
        from pushsaga_ray.torch.data.items import BlockItems

        return Encoded(BlockItems([encoder.items(table) for table in filled]), shards)
    matrices = ahead(encoder.encode, [(table, problem.dtype) for table in filled], threads)
    return Encoded(stack_rows(matrices, [*map(len, filled)], problem.dtype), shards)
