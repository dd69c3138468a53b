"""Data that the driver holds whole, and deals to the nodes."""

from dataclasses import dataclass, field

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.config import Settings
from pushsaga_ray.data.site import Description, Selection, Site, describe

DECIDED_BY = (
    *("data", "target", "drop", "categorical", "missing", "header", "classes", "train_size"),
    *("test_data", "test_fraction", "preprocess", "sample_weight", "model", "loss", "task"),
)
"""Runs that agree in these settings, and in the seed if rows are held out, share one pool."""


@dataclass(frozen=True)
class Pool:
    site: Site
    description: Description
    labels: Array
    optima: dict[object, float] = field(default_factory=dict)
    """F* for each objective on these rows that has been solved."""

    @classmethod
    def load(cls, settings: Settings) -> "Pool":
        source = "digits" if settings.data is None else settings.data
        site = Site.open(source, Selection.of(settings), settings.test_data, settings.sample_weight)
        description = describe(lambda name, *args: [getattr(site, name)(*args)], settings)
        return cls(site, description, description.encoder.schema.labels(site.train))

    @property
    def weights(self) -> Array:
        weights = self.site.train.weights
        return np.ones(len(self.labels)) if weights is None else weights

    def share(self, rows: Array, node: int, nodes: int) -> Site:
        """A node's site: its training `rows`, and its share of the test rows."""
        tests = (table.take(slice(node, None, nodes)) for table in self.site.tests)
        return Site(self.site.train.take(rows), tuple(tests))
