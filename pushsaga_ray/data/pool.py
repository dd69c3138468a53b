"""Data that the driver holds whole, and deals to the nodes."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.description import Description, describe
from pushsaga_ray.data.site import Selection, Site
from pushsaga_ray.data.table import Rows, Table

_SHORT = 50_000
"""Rows. With more, it pays to give the threads a node each."""


@dataclass(frozen=True)
class Pool:
    site: Site
    description: Description
    labels: Array
    optima: dict[object, tuple[float, bool]] = field(default_factory=dict)
    """F* for each objective on these rows that has been solved."""

    @classmethod
    def load(
        cls, source: object, selection: Selection, test_source: object, weights: ArrayLike | None
    ) -> "Pool":
        site = Site.open(source, selection, test_source, weights)
        description = describe(site.ask, selection)
        return cls(site, description, description.encoder.schema.labels(site.train))

    @property
    def weights(self) -> Array:
        weights = self.description.weighted(self.site.train).weights
        return np.ones(len(self.labels)) if weights is None else weights

    def share(self, rows: Array, node: int, nodes: int, is_local: bool = False) -> Site:
        """A node's site: its training `rows`, and its share of the test rows.

        Where all nodes are in this process, dense or short columns stay, to be encoded together.
        """
        train, schema = self.site.train, self.description.encoder.schema
        tests = tuple(table.take(_share_of(table, node, nodes)) for table in self.site.tests)
        if is_local and train.columns and (len(train) < _SHORT or not schema.is_sparse(train)):
            return Site(replace(train, columns={}).take(rows), tests, pooled=(train, rows))
        return Site(train.take(rows), tests)


def _share_of(table: Table, node: int, nodes: int) -> Rows:
    """Times to an event are compared within their strata, which must therefore stay whole."""
    if "event" not in table.extras:
        return slice(node, None, nodes)
    return np.asarray(table.extras.get("strata", np.zeros(len(table), int)) % nodes == node)
