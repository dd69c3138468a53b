"""Local steps, against a recursion in plain torch."""

import copy

import networkx as nx
import numpy as np
import pytest
import torch
from torch.nn import functional as F
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import pushsaga_ray as ps
from tests.helpers import assert_same_run, rows, train

GRAPH = nx.DiGraph([(0, 1), (1, 2), (2, 0), (0, 2)])
B = torch.tensor([[1 / 3, 0, 1 / 2], [1 / 3, 1 / 2, 0], [1 / 3, 1 / 2, 1 / 2]], dtype=torch.float64)
X, Y = rows(60, 4, classes=3)
SHARDS = [(X[a:b], Y[a:b]) for a, b in ((0, 10), (10, 25), (25, 60))]
SMALL = {"shards": SHARDS, "topology": GRAPH, "preprocess": "none", "dtype": "float64"}


def network():
    torch.manual_seed(0)
    return torch.nn.Sequential(
        torch.nn.Linear(4, 5), torch.nn.Tanh(), torch.nn.Linear(5, 3)
    ).double()


def recursion(module, steps, rounds, tracks, momentum):
    """With full batches. A node's share of the rows scales its loss."""

    def gradient(i, z):
        vector_to_parameters(z, module.parameters())
        features, labels = map(torch.tensor, SHARDS[i])
        loss = F.cross_entropy(module(features), labels, reduction="sum") * 3 / 60
        return parameters_to_vector(torch.autograd.grad(loss, module.parameters()))

    x, y = (
        parameters_to_vector(module.parameters()).detach().repeat(3, 1),
        torch.ones(3, 1).double(),
    )
    correction, velocity, mean = (torch.zeros_like(x) for _ in range(3))
    w = torch.stack([gradient(i, x[i]) for i in range(3)])
    for k in range(1, rounds + 1):
        velocity = momentum * velocity + w
        x = x - 0.1 * velocity
        if k % steps == 0:
            x, y = B @ x, B @ y
        g = torch.stack([gradient(i, (x / y)[i]) for i in range(3)])
        mean += (g + correction) / steps / (4 if steps > 1 else 1)
        if k % steps == 0 and tracks:
            correction, mean = correction + B @ mean - mean, 0 * mean
        w = g + correction
    return (x / y).numpy()


@pytest.mark.parametrize("algorithm", ["sgp", "saddopt"])
@pytest.mark.parametrize(("steps", "optimizer"), [(1, "sgd"), (4, "sgd"), (3, "momentum")])
def test_they_are_their_recursion(algorithm, steps, optimizer):
    options = {"algorithm": algorithm, "update": "atc", "optimizer": optimizer, "batch_size": 60}
    module = network()
    result = train(
        **SMALL, **options, model=copy.deepcopy(module), local_steps=steps, step_size=0.1, rounds=14
    )
    right = recursion(module, steps, 14, algorithm == "saddopt", 0.9 * (optimizer == "momentum"))
    assert np.abs(result.model.nodes - right).max() < 1e-12
    vectors = 1 + (algorithm == "saddopt")
    assert result.bytes_sent == 14 // steps * 4 * 8 * (vectors * right.shape[1] + 1)


@pytest.mark.parametrize(
    "links",
    [{}, {"link_loss": 0.3}, {"compress": "int8"}, {"node_use": 0.7}, {"topology": "one-peer"}],
)
@pytest.mark.parametrize("update", ["cta", "atc"])
def test_a_convex_problem_reaches_its_exact_optimum(links, update):
    task = {"data": rows(80), "nodes": 4, "partition": "by-label", "topology": "ring-plus:0.3"}
    result = train(**task | links, l2=0.05, local_steps=5, update=update)
    assert result.status == "converged" and abs(result.gap) < 1e-12


@pytest.mark.parametrize(
    "options",
    [
        {"transport": "refs", "model": "mlp", "link_loss": 0.3},
        {"transport": "direct", "model": "mlp", "compress": "int4", "update": "cta"},
    ],
)
def test_they_resume_between_exchanges_on_actors(options, local_ray, no_report):
    placement = {"actors": 2, "transport": options.pop("transport")}
    task = SMALL | options | {"local_steps": 7, "batch_size": 4, "algorithm": "saddopt"}
    train(**task, epochs=2, out="run")
    resumed = ps.resume("run", shards=SHARDS, topology=GRAPH, epochs=6, quiet=True, **placement)
    assert_same_run(resumed, train(**task, epochs=6))


def test_a_run_says_what_it_will_send(capsys, monkeypatch):
    from pushsaga_ray.control import advice
    from pushsaga_ray.errors import size_text

    monkeypatch.setattr(advice, "MUCH_TRAFFIC", 1000)
    for steps in 1, 4:
        result = train(model="mlp", batch_size=8, epochs=1, local_steps=steps, quiet=False)
        said = capsys.readouterr().err
        assert f"It will send about {size_text(result.bytes_sent)}." in said
        assert ("--local-steps 16" in said) == (steps == 1)
    with pytest.raises(ps.InputError, match="takes no local_steps"):
        train(algorithm="ab-saga", local_steps=2)
