"""Sweeps on a Ray with a logical GPU on each of two hosts, which torch cannot see."""

import os

import numpy as np
import pytest
import ray
from ray.cluster_utils import Cluster

import pushsaga_ray as ps
from pushsaga_ray.cluster.connection import connected
from tests.helpers import rows

pytestmark = pytest.mark.slow

torch = pytest.importorskip("torch")


class Witness(torch.nn.Linear):
    """In a process of Ray, the check for a GPU fails with what that process has been given."""

    def __setstate__(self, state):
        from pushsaga_ray.torch import code as torch_code
        from pushsaga_ray.torch import costs as torch_costs

        def tell(device):
            given = ray.get_runtime_context().get_assigned_resources()
            raise ps.RunError(f"GPUs {os.environ.get('CUDA_VISIBLE_DEVICES')} and {sorted(given)}")

        super().__setstate__(state)
        if ray.is_initialized() and ray.get_runtime_context().get_actor_id():
            torch_code.require_device = torch_costs.require_device = tell


OPTIONS = {"data": rows(), "model": Witness(5, 2), "nodes": 2, "epochs": 1}


@pytest.fixture(scope="module", autouse=True)
def _ray_with_a_gpu():
    cluster = Cluster()
    try:
        each = {"num_gpus": 1, "memory": 2**31}
        cluster.add_node(num_cpus=1, resources={"north": 1}, include_dashboard=False, **each)
        cluster.add_node(num_cpus=0, resources={"south": 1}, **each)
        with connected(cluster.address):
            yield
    finally:
        cluster.shutdown()


def test_a_trial_is_given_a_gpu_and_waits_for_one_only_so_long():
    other = ray.util.placement_group([{"GPU": 1}] * 2)
    ray.get(other.ready())
    with pytest.raises(ps.RunError, match=r"no room for a trial, which asks for .*GPU 1"):
        ps.sweep(**OPTIONS, device="cuda", seed=[0], start_timeout=1, quiet=True)
    ray.util.remove_placement_group(other)
    (trial,) = ps.sweep(**OPTIONS, device="cuda", seed=[0], quiet=True).trials
    assert trial["error"].startswith("GPUs 0 and")


def test_a_pinned_shard_gets_the_gpu_of_its_host():
    X, y = rows()
    np.savez("a.npz", X=X, y=y)
    options = OPTIONS | {"data": None, "nodes": None, "shards": "a.npz", "pin": "a=south"}
    (trial,) = ps.sweep(**options, device="cuda", seed=[0], quiet=True).trials
    assert trial["error"].startswith("GPUs 0 and") and "south" in trial["error"]


@pytest.mark.parametrize(
    ("fixed", "varied", "bundles"),
    [
        ({"device": "cuda"}, {}, [{"CPU": 1, "GPU": 1}]),
        ({"actors": 2}, {"device": "cuda"}, [{"CPU": 1}, {"GPU": 1}]),
        ({"device": "cuda"}, {"device": "cpu"}, None),
        (
            {"device": "cuda", "pin": "0=north,1=south,2=north"},
            {},
            [{"CPU": 1}, {"north": 0.002, "GPU": 0.5}, {"south": 0.001, "GPU": 0.5}],
        ),
    ],
)
def test_a_tuners_trial_asks_for_a_gpu_if_its_run_needs_one(fixed, varied, bundles):
    request = ps.trainable(**fixed).default_resource_request(varied)
    assert (request and request.bundles) == bundles
