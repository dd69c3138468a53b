"""The costs in the place of a run's data. Each goes to its own node alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pushsaga_ray.costs.calls import NodeCost
from pushsaga_ray.costs.checks import digest
from pushsaga_ray.data.description import Description
from pushsaga_ray.data.encoder import Encoder
from pushsaga_ray.data.schema.schema import Schema
from pushsaga_ray.data.site import Ask, Selection, Site
from pushsaga_ray.data.source import Source
from pushsaga_ray.data.table import Table


@dataclass(frozen=True)
class CostSite(Site):
    """Its table has a row for each term, and no column."""

    own: NodeCost = field(kw_only=True)


@dataclass(frozen=True)
class OwnCosts(Source):
    costs: Sequence[NodeCost]

    def site(self, node: int) -> Site:
        own = self.costs[node]
        return CostSite(Table(own.name, "array", np.arange(own.cost.samples)), (), own=own)

    def describe(
        self, ask: Ask, selection: Selection, reopen: Callable[[Source], None]
    ) -> Description:
        """As if each term were a row with a feature for each entry of z."""
        size = int(self.costs[0].cost.size)
        terms = np.array([own.cost.samples for own in self.costs], np.int64)
        schema = Schema("array", None, None, [], {}, 0, size, [size], False)
        encoder = Encoder(schema, "none", np.zeros(size), np.zeros(size), np.ones(size), 0.0)
        weight = float(terms.sum())
        return Description(encoder, terms, 0, weight, [], 0.0, True, digest(self.costs), [])
