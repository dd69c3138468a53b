"""Between sites, each wait of the driver costs twice the delay."""

from unittest import mock

import pytest

import pushsaga_ray as ps
from pushsaga_ray.node.queries import Call
from tests.helpers import rows, started

pytestmark = pytest.mark.slow

RUN = {"data": rows(8), "nodes": 4, "step_size": 0.1, "actors": 2, "cpus_per_actor": 0}


def test_a_row_of_metrics_costs_two_round_trips(kept_actors):
    with started(**RUN, transport="direct", batch_size=2) as driver:
        workers = driver.network.workers
        with mock.patch.object(workers, "wait", wraps=workers.wait) as wait:
            driver.train_epoch()
        assert driver.progress.round == 1 and wait.call_count == 2


@pytest.mark.parametrize("transport", ["refs", "direct"])
def test_a_failure_that_was_not_waited_for_is_raised_by_the_next_wait(transport, kept_actors):
    with started(**RUN, transport=transport) as driver:
        driver.network.tell(Call(lambda block: 1 / 0))
        with pytest.raises(ps.RunError, match="ZeroDivisionError"):
            driver.train_epoch()
