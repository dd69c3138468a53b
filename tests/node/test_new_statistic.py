"""A statistic at the nodes, added from this file alone."""

import numpy as np
import pytest

from pushsaga_ray.node.queries import Query
from tests.helpers import rows, started


class LargestEntry(Query):
    def run(self, block):
        return [np.abs(cost.A).max(axis=0) for cost in block.costs]

    def reduce(self, answers):
        return np.max(answers, axis=0)


@pytest.mark.parametrize("actors", ["none", pytest.param(2, marks=pytest.mark.slow)])
def test_it_is_that_of_the_pooled_rows(actors):
    X, y = rows()
    with started(data=(X, y), nodes=3, preprocess="none", actors=actors) as driver:
        assert driver.network.ask(LargestEntry()).tolist() == [*np.abs(X).max(axis=0), 1]
