from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import pushsaga_ray as ps
from tests.helpers import assert_same_run, rows, train

pytestmark = pytest.mark.slow

SMALL = {"data": rows(48, 5, 3), "nodes": 3, "topology": "ring", "epochs": 2, "step_size": 0.1}


def network(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 4), *middle, nn.Linear(4, 3))


def twin_of(mlp, activation):
    """The torch module with the parameters of a run of `mlp`, whose biases are last columns."""
    module = network(activation).double()
    for layer, W in zip(module[::2], np.split(mlp.model.z, [4 * 6]), strict=True):
        W = torch.tensor(W).reshape(layer.out_features, -1)
        layer.weight.data, layer.bias.data = W[:, :-1].clone(), W[:, -1].clone()
    return module


@pytest.mark.parametrize(
    ("algorithm", "update", "activation", "batch_size"),
    [
        ("push-saga", "cta", "sigmoid", 1),
        ("push-saga", "atc", "relu", 3),
        ("push-svrg", "cta", "sigmoid", 4),
        ("sgp", "atc", "sigmoid", 5),
        ("addopt", "cta", "relu", 1),
    ],
)
def test_mlp_matches_the_same_network_in_torch(algorithm, update, activation, batch_size):
    """The torch path keeps a dense table, so this also checks the factored one."""
    options = SMALL | {"algorithm": algorithm, "update": update, "batch_size": batch_size}
    options |= {"dtype": "float64", "l2": 0.01, "partition": "uneven"}
    mlp = {"model": "mlp", "hidden": 4, "activation": activation}
    layer = nn.ReLU() if activation == "relu" else nn.Sigmoid()
    module = twin_of(train(**options | mlp | {"epochs": 0}), layer)
    ours, theirs = train(**options | mlp), train(**options, model=module)
    for name, value in twin_of(ours, layer).state_dict().items():
        np.testing.assert_allclose(theirs.module.state_dict()[name], value, atol=1e-12)
    np.testing.assert_allclose(ours.history.objective, theirs.history.objective, atol=1e-12)


def test_a_local_class_with_dropout_trains_on_actors_and_is_saved(local_ray):
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = network(nn.Tanh(), nn.Dropout(0.1))

        def forward(self, x):
            return self.layers(x)

    X, y = map(torch.tensor, rows(200, 5, 3))
    options = {"data": TensorDataset(X.float(), y), "model": Net(), "nodes": 2, "epochs": 10}
    options |= {"step_size": 0.3, "batch_size": 16}
    result = train(**options, actors="per-node", out="run")
    assert result.actors == 2 and result.objective < 0.7 * result.history.objective[0]
    assert_same_run(result, train(**options, threads=1))
    fresh = Net().eval()
    fresh.load_state_dict(torch.load("run/state_dict.pt", weights_only=True))
    assert (fresh(X.float()).argmax(1).numpy() == result.predict(X.numpy())).all()


def test_a_factory_by_name_resumes_to_the_same_bits(pushsaga):
    Path("my_nets.py").write_text(
        "from torch import nn\n"
        "def small(inputs, outputs):\n"
        "    return nn.Sequential(nn.Flatten(), nn.Dropout(0.2), nn.Linear(inputs, outputs))\n"
    )
    run = ("run", "--model", "my_nets:small", "--actors", "none", "--nodes", 2)
    assert pushsaga(*run, "--epochs", 1, "--out", "a")[0] == 0
    assert pushsaga("resume", "a", "--epochs", 2)[0] == 0
    assert pushsaga(*run, "--epochs", 2, "--out", "b")[0] == 0
    assert_same_run(ps.load("a"), ps.load("b"))


def test_regression_with_a_loss_of_ones_own():
    X, y = rows(classes=0)
    options = {"data": (X, y), "nodes": 2, "epochs": 150, "batch_size": 10, "preprocess": "none"}
    result = train(**options, model=nn.Linear(5, 1), loss=nn.MSELoss(), step_size=0.03)
    A = np.c_[X, np.ones(len(X))]
    np.testing.assert_allclose(result.predict(X), A @ np.linalg.lstsq(A, y)[0], atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "nowhere:net"}, "cannot be imported"),
        ({"model": nn.Linear(5, 7)}, "does not fit the labels"),
        ({"model": nn.Linear(9, 3)}, r"fails on rows of shape \(5,\)"),
        ({"model": network(), "loss": nn.MSELoss}, r"Pass an instance: MSELoss\(\)"),
        ({"model": network(), "loss": lambda o, y: o.sum() * torch.nan}, "NaN or infinite"),
    ],
    ids=range(5),
)
def test_a_bad_model_gets_a_clear_message(options, message):
    with pytest.raises(ps.InputError, match=message):
        train(**SMALL | options)


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
def test_a_missing_gpu_is_named():
    with pytest.raises(ps.InputError, match="sees no GPU"):
        train(**SMALL, model=network(), device="cuda")


def test_a_table_that_cannot_fit_is_refused_with_the_ways_out():
    wide = nn.Sequential(nn.Linear(5, 2_000_000), nn.Linear(2_000_000, 3))
    with pytest.raises(ps.InputError, match=r"TB for the SAGA table.*push-svrg.*more hosts"):
        train(data=rows(100_000, 5, 3), model=wide, batch_size=1)


def test_an_error_in_the_users_code_is_reported_once(local_ray):
    class Faulty(nn.Linear):
        def forward(self, x):
            if len(x) > 2:
                raise ZeroDivisionError("my bug")
            return super().forward(x)

    said = r"test_torch.py, line \d+\): ZeroDivisionError: my bug\nThis was at nodes 0, 1, 2 on .*$"
    with pytest.raises(ps.RunError, match=said):
        train(**SMALL, model=Faulty(5, 3), actors=1)
