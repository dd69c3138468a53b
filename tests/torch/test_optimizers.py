"""Optimisers, schedules and buffers. The oracle is a plain torch loop on the same batches."""

import copy
import os
import signal
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn, optim
from torch.nn import functional as F
from torch.optim import lr_scheduler

import pushsaga_ray as ps
from pushsaga_ray import draws
from pushsaga_ray.methods.catalog import METHODS
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.queries import Call, Snapshot
from tests.helpers import assert_same_run, rows, started, train

pytestmark = pytest.mark.slow

X, Y = rows(48, 5, 3)
SMALL = {"data": (X, Y), "preprocess": "none", "partition": "contiguous", "batch_size": 8}
SMALL |= {"epochs": 3, "threads": 1, "dtype": "float64"}
ROUNDS = 18


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 4, bias=False), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 3))


def plain_loop(make, schedule=None, every=1, dtype=torch.float64):
    module = network().to(dtype)
    optimizer = make(module)
    scheduler = schedule and schedule(optimizer)
    for k in range(ROUNDS):
        batch = slice(int(6 * draws.uniforms(0, draws.SAMPLE, np.array([0]), k)[0]), None, 6)
        optimizer.zero_grad()
        F.cross_entropy(module(torch.tensor(X[batch]).to(dtype)), torch.tensor(Y[batch])).backward()
        optimizer.step()
        if scheduler and (k + 1) % every == 0:
            scheduler.step()
    return module


def assert_same_module(result, module, tolerance=1e-10):
    for name, value in module.state_dict().items():
        np.testing.assert_allclose(result.module.state_dict()[name], value, 0, tolerance)


def of(kind, **options):
    return lambda module: kind(module.parameters(), **options)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-6)])
@pytest.mark.parametrize(
    ("options", "make"),
    [
        ({"step_size": 0.1}, of(optim.SGD, lr=0.1)),
        ({"step_size": 0.1, "weight_decay": 0.1}, of(optim.SGD, lr=0.1, weight_decay=0.1)),
        ({"step_size": 0.03, "optimizer": "momentum"}, of(optim.SGD, lr=0.03, momentum=0.9)),
        ({"optimizer": "adamw"}, of(optim.AdamW)),
        (
            {"step_size": 0.02, "optimizer": "adamw", "momentum": 0.5, "weight_decay": 0.2},
            of(optim.AdamW, lr=0.02, betas=(0.5, 0.999), weight_decay=0.2),
        ),
    ],
    ids=["sgd", "decay", "momentum", "adamw", "adamw, set"],
)
def test_one_node_matches_a_plain_loop_with_batch_norm(options, make, dtype, tolerance):
    result = train(**SMALL | options | {"dtype": dtype}, model=network(), algorithm="sgd")
    assert_same_module(result, plain_loop(make, dtype=getattr(torch, dtype)), tolerance)


def two_groups(module):
    groups = [{"params": module[3].parameters()}, {"params": module[:3].parameters(), "lr": 0.001}]
    return optim.AdamW(groups, lr=0.05)


class Counting(optim.Optimizer):
    """It keeps Python numbers, in its state and in its group, and spoils the gradient."""

    def __init__(self, params):
        super().__init__(params, {"lr": 0.1, "steps": 0})

    @torch.no_grad()
    def step(self):
        (group,) = self.param_groups
        group["steps"] += 1
        for p in group["params"]:
            self.state[p]["total"] = self.state[p].get("total", 0) + p.grad.norm().item()
            p -= p.grad.mul_(group["lr"] * group["steps"] ** 0.5 / (1 + self.state[p]["total"]))


KINDS = ("Adadelta", "Adafactor", "Adagrad", "Adamax", "ASGD", "NAdam", "RAdam", "RMSprop", "Rprop")
FACTORIES = [*(getattr(optim, kind) for kind in KINDS if hasattr(optim, kind)), Counting]


@pytest.mark.parametrize("factory", [*FACTORIES, two_groups], ids=lambda f: f.__name__)
def test_any_optimizer_matches_its_plain_loop_across_a_resume(factory):
    objects = {"data": (X, Y), "model": network(), "optimizer": factory}
    with started(**SMALL | objects, algorithm="sgd") as first:
        first.train_epoch()
        saved = {0: copy.deepcopy(first.network.ask(Snapshot())[0])}
    with started(**SMALL | objects, algorithm="sgd") as second:
        second.network.call(Call(Block.restore, saved))
        second.network.workers.advance(6, ROUNDS, second.controller.schedule)
        z = second.network.iterates()[0][0]
    module = plain_loop(factory if factory is two_groups else of(factory))
    np.testing.assert_allclose(z, nn.utils.parameters_to_vector(module.parameters()).data, 0, 1e-10)


def warm_cosine(optimizer):
    rise = lr_scheduler.LinearLR(optimizer, 1 / 6, total_iters=5)
    fall = lr_scheduler.CosineAnnealingLR(optimizer, ROUNDS - 6)
    return lr_scheduler.SequentialLR(optimizer, [rise, fall], [6])


def cycle(optimizer):
    return lr_scheduler.OneCycleLR(optimizer, 0.2, ROUNDS)


def linear(optimizer, rounds):
    return lr_scheduler.LambdaLR(optimizer, lambda k: 1 - k / rounds)


halving = partial(lr_scheduler.StepLR, step_size=1, gamma=0.5)


@pytest.mark.parametrize(
    ("options", "schedule", "every"),
    [
        ({"schedule": "cosine", "warmup": 1}, warm_cosine, 1),
        ({"schedule": cycle}, cycle, 1),
        ({"schedule": linear}, partial(linear, rounds=ROUNDS), 1),
        ({"schedule": halving}, halving, 6),
    ],
    ids=["cosine", "cycle", "by round", "by epoch"],
)
def test_a_schedule_matches_torchs(options, schedule, every):
    options |= {"algorithm": "sgd", "optimizer": "momentum", "step_size": 0.1}
    module = plain_loop(of(optim.SGD, lr=0.1, momentum=0.9), schedule, every)
    assert_same_module(train(**SMALL, **options, model=network()), module)


def test_the_optimizer_is_given_the_tracked_direction_and_the_push_sum_point():
    options = {"nodes": 3, "topology": [[1, 1, 1], [1, 1, 0], [0, 1, 1]], "step_size": 0.1}
    options |= SMALL | {"model": network(), "optimizer": "momentum", "weight_decay": 0.3}
    with started(**options) as driver:
        B, m = driver.problem.graph.matrix().toarray(), 0
        for k in range(4):
            x, y, w = (np.array([s[n] for s in driver.network.ask(Snapshot())]) for n in "xyw")
            m = 0.9 * m + w + 0.3 * x / y
            driver.network.workers.advance(k, k + 1, driver.controller.schedule)
            z = (B @ x - 0.1 * m) / (B @ y)
            np.testing.assert_allclose(driver.network.iterates()[0], z, 0, 1e-13)


@pytest.mark.parametrize("optimizer", ["momentum", "adamw"])
def test_the_automatic_step_trains_the_built_in_network(optimizer):
    options = {"model": "mlp", "activation": "relu", "nodes": 4, "batch_size": 8, "threads": 1}
    assert train(**options, optimizer=optimizer, epochs=6).test_accuracy > 0.83


@pytest.mark.parametrize("algorithm", [name for name in METHODS if name != "tree-saga"])
def test_batch_norm_learns_under_every_method(algorithm):
    nodes = 1 if METHODS[algorithm].network == "single" else 3
    options = {"data": (X + 3, Y), "algorithm": algorithm, "nodes": nodes, "step_size": 0.1}
    result = train(**SMALL | options | {"epochs": 12}, model=network())
    norm, hidden = result.module[1], result.module[0](torch.tensor(X + 3)).detach()
    assert result.objective < 0.95 * result.history.objective[0]
    assert (norm.running_mean - hidden.mean(0)).norm() < 0.5 * hidden.mean(0).norm()
    value = F.cross_entropy(result.module(torch.tensor(X + 3)), torch.tensor(Y))
    assert result.objective == pytest.approx(value.item(), rel=1e-12)


def test_the_table_holds_the_gradients_of_the_fixed_batches_and_they_make_the_full_one():
    module, gradients = network().double(), []
    for j in range(6):
        loss = F.cross_entropy(module(torch.tensor(X[j::6])), torch.tensor(Y[j::6]))
        gradients.append(
            torch.cat([g.ravel() for g in torch.autograd.grad(loss, [*module.parameters()])])
        )
    with started(**SMALL, model=network(), algorithm="saga") as driver:
        np.testing.assert_allclose(driver.network.ask(Snapshot())[0]["table"], gradients, 0, 1e-13)
    with started(**SMALL, model=network(), algorithm="gp", nodes=1) as driver:
        full = driver.network.ask(Snapshot())[0]["g"]
    np.testing.assert_allclose(full, np.mean(gradients, axis=0), 0, 1e-13)


@pytest.mark.parametrize(("algorithm", "different_batches"), [("sgd", 18), ("saga", 6)])
def test_shuffled_rows_come_once_a_pass_and_in_new_batches_unless_tabled(
    algorithm, different_batches
):
    seen = []

    class Telling(nn.Linear):
        def forward(self, x):
            seen.extend([tuple(x[:, 0].tolist())] * (self.training and len(x) == 8))
            return super().forward(x)

    train(**SMALL, model=Telling(5, 3), algorithm=algorithm, shuffle=True)
    drawn = seen[-ROUNDS - 1 : -1]
    passes = [tuple(drawn[first : first + 6]) for first in (0, 6, 12)]
    assert len(set(passes)) == 3 and all(sorted(sum(one, ())) == sorted(X[:, 0]) for one in passes)
    assert len(set(map(frozenset, drawn))) == different_batches


def test_pooled_statistics_are_those_of_all_rows():
    module = nn.Sequential(nn.BatchNorm1d(5, momentum=1.0), nn.Linear(5, 3))
    apart = X + np.repeat([[0], [5], [20]], 16, axis=0)
    train(**SMALL | {"data": (apart, Y), "batch_size": 16}, model=module, nodes=3, out="run")
    saved = torch.load("run/state_dict.pt", weights_only=True)
    np.testing.assert_allclose(saved["0.running_mean"], apart.mean(0))
    np.testing.assert_allclose(saved["0.running_var"], apart.var(0), rtol=2e-3)
    assert torch.equal(ps.load("run", model=module).module[0].running_var, saved["0.running_var"])


def test_a_norm_that_the_user_put_in_evaluation_mode_keeps_its_statistics():
    module = network().double()
    module[1].eval().running_mean += 0.5
    with started(**SMALL, model=module, algorithm="gp", nodes=1) as driver:
        ours = driver.network.ask(Snapshot())[0]["g"]
    loss = F.cross_entropy(module(torch.tensor(X)), torch.tensor(Y))
    theirs = torch.cat([g.ravel() for g in torch.autograd.grad(loss, [*module.parameters()])])
    np.testing.assert_allclose(ours, theirs, 0, 1e-13)
    assert (train(**SMALL, model=module).module[1].running_mean == 0.5).all()


def test_frozen_parameters_are_not_sent_tabled_or_saved():
    def model(seed=0):
        torch.manual_seed(seed)
        backbone = nn.Sequential(nn.Linear(5, 300), nn.Linear(300, 300), nn.Linear(300, 4))
        return nn.Sequential(backbone.requires_grad_(False), nn.Linear(4, 3))

    options = SMALL | {"nodes": 3, "topology": "ring", "optimizer": "adamw"}
    result = train(**options, model=model(), out="run")
    assert result.bytes_sent == result.rounds * 3 * (2 * 15 + 1) * 8
    assert sum(file.stat().st_size for file in Path("run/checkpoint").rglob("*")) < 100_000
    assert torch.equal(result.module[0][1].weight, model()[0][1].weight.double())
    with pytest.raises(ps.InputError, match="frozen part of the model has changed"):
        ps.resume("run", data=(X, Y), model=model(1), epochs=4)
    with pytest.raises(ps.InputError, match="frozen parameters are not"):
        ps.load("run", model=model(1)).predict(X)


@pytest.mark.parametrize("method", [{}, {"algorithm": "sgp", "shuffle": True}], ids=["saga", "sgp"])
def test_a_killed_actor_goes_on_with_its_optimizer_and_its_buffers(local_ray, method):
    pids, epochs = [], []

    class Telling(nn.Sequential):
        def forward(self, x):
            (folder / str(os.getpid())).touch()
            return super().forward(x)

    def kill(row):
        epochs.append(row["epoch"])
        if row["epoch"] == 3:
            pids.extend({int(file.name) for file in folder.iterdir()} - {os.getpid()})
            os.kill(pids[0], signal.SIGKILL)

    (folder := Path("pids").absolute()).mkdir()
    options = SMALL | {"model": Telling(*network()), "nodes": 2, "epochs": 5, "optimizer": "adamw"}
    options |= {"schedule": halving, "checkpoint_every": 2, "step_size": 0.05} | method
    result = train(**options, actors=2, on_epoch=kill, out="run")
    undisturbed = train(**options)
    assert (result.recoveries, len(pids), epochs) == (1, 2, [1, 2, 3, 4, 5])
    assert_same_run(result, undisturbed)
    assert_same_module(result, undisturbed.module, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "adam"}, "adamw"),
        ({"optimizer": optim.SGD(network().parameters())}, "pass a factory"),
        ({"optimizer": lambda params: optim.SGD(network().parameters())}, "what its factory is"),
        ({"optimizer": optim.LBFGS}, "closure"),
        ({"optimizer": optim.Adam, "weight_decay": 0.1}, "its own weight decay"),
        ({"optimizer": "adamw", "algorithm": "push-pull"}, "takes no optimizer"),
        ({"optimizer": "adamw", "model": "logistic"}, "for networks"),
        ({"momentum": 0.5}, "needs"),
        ({"schedule": lr_scheduler.ReduceLROnPlateau}, "function of the round"),
    ],
    ids=range(9),
)
def test_a_bad_optimizer_gets_a_clear_message(options, message):
    with pytest.raises(ps.InputError, match=message):
        train(**SMALL | {"model": network(), "nodes": 2} | options)
