"""Modules that do more than a plain forward pass train as in a plain loop, or are refused."""

import itertools
from functools import partial

import numpy as np
import pytest
import torch
from ray import cloudpickle
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint, checkpoint_sequential
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

import pushsaga_ray as ps
from pushsaga_ray.data.read import streams
from tests.helpers import assert_same_run, rows, started, train

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:None of the inputs"),
]

X, Y = rows(24, 5, 3)
SMALL = {"data": (X, Y), "epochs": 3, "step_size": 0.3, "dtype": "float64", "preprocess": "none"}
SMALL |= {"threads": 1}
WHOLE = SMALL | {"algorithm": "gp", "nodes": 2, "topology": "complete", "update": "atc"}
ALONE = SMALL | {"algorithm": "sgd"}
BATCHES = SMALL | {"nodes": 2, "batch_size": 4}


def network(*middle):
    return nn.Sequential(nn.Linear(5, 5), nn.Tanh(), *middle, nn.Linear(5, 3)).double()


def seeded(make):
    torch.manual_seed(0)
    return make()


def assert_as_in_torch(make, options=ALONE, make_optimizer=torch.optim.SGD, inputs=X):
    result, module = train(**options, model=seeded(make)), seeded(make)
    module.eval()(torch.tensor(inputs))  # gives lazy layers their shapes
    optimizer = make_optimizer(module.train().parameters(), 0.3)
    for _ in range(3):
        optimizer.zero_grad()
        F.cross_entropy(module(torch.tensor(inputs)), torch.tensor(Y)).backward()
        optimizer.step()
    ours = result.module.state_dict()
    torch.testing.assert_close(ours, module.state_dict(), rtol=0, atol=1e-8)
    value = F.cross_entropy(module.eval()(torch.tensor(inputs)), torch.tensor(Y))
    assert result.objective == pytest.approx(value.item(), abs=1e-8)
    return result


class Checkpointed(nn.Sequential):
    def __init__(self, run, *middle):
        super().__init__(*network(nn.Linear(5, 5), *middle))
        self.run = run

    def forward(self, x):
        first, *rest = self
        return self.run(nn.Sequential(*rest), first(x))


CHECKPOINTS = {
    "reentrant": partial(checkpoint, use_reentrant=True),
    "not reentrant": partial(checkpoint, use_reentrant=False),
    "sequential": lambda layers, x: checkpoint_sequential(layers, 2, x, use_reentrant=False),
    "sequential, reentrant": lambda layers, x: checkpoint_sequential(layers, 2, x, True),
}


@pytest.mark.parametrize("run", CHECKPOINTS.values(), ids=CHECKPOINTS)
def test_activation_checkpointing_changes_no_gradient(run):
    assert_as_in_torch(lambda: Checkpointed(run), WHOLE)
    assert_as_in_torch(lambda: Checkpointed(run, nn.BatchNorm1d(5), nn.Tanh()))
    ours, plain = (
        train(**BATCHES, model=seeded(lambda r=r: Checkpointed(r, nn.Dropout(0.3), nn.Tanh())))
        for r in (run, nn.Sequential.__call__)
    )
    assert_same_run(ours, plain)


def test_a_transformers_checkpointing_changes_no_gradient():
    transformers = pytest.importorskip("transformers")
    config = transformers.BertConfig(
        vocab_size=2, hidden_size=4, num_hidden_layers=1, num_attention_heads=1,
        intermediate_size=4, max_position_embeddings=5, num_labels=3,
    )  # fmt: skip
    model = transformers.BertForSequenceClassification(config)
    options = ALONE | {"data": ({"input_ids": (X > 0).astype(int)}, Y), "model": model}
    plain = train(**options)
    for reentrant in (False, True):
        model.gradient_checkpointing_enable({"use_reentrant": reentrant})
        np.testing.assert_allclose(train(**options).model.z, plain.model.z, 0, 1e-13)


def changed(change):
    def make():
        module = network(nn.Linear(5, 5))
        change(module)
        return module

    return make


def halve(parameter):
    parameter.grad.mul_(0.5)


class Decaying(nn.Linear):
    def __init__(self):
        super().__init__(5, 3, dtype=torch.float64)
        self.weight.register_hook(self.decay)

    def decay(self, gradient):
        return gradient + 0.5 * self.weight.detach()


class Listed(nn.Linear):
    """torch.func would not replace the parameter in the list."""

    def __init__(self):
        super().__init__(5, 3, dtype=torch.float64)
        self.again = [self.weight]

    def forward(self, x):
        return super().forward(x) + x.tanh() @ self.again[0].T


class Spectral(nn.Module):
    """Its complex numbers lie at an odd place of z."""

    def __init__(self, kind):
        super().__init__()
        self.head, self.kind = nn.Linear(5, 3, dtype=torch.float64), kind
        self.gain = nn.Parameter(torch.ones(1, dtype=torch.float64))
        values = torch.randn(5, dtype=torch.complex128)
        if kind in ("buffer", "moving"):
            self.register_buffer("filter", values)
        else:
            values = torch.view_as_real(values) if kind == "pairs" else values
            self.filter = nn.Parameter(values, requires_grad=kind != "frozen")

    def forward(self, x):
        if self.kind == "moving" and self.training:
            self.filter = self.filter * (0.8 + 0.6j)
        values = torch.view_as_complex(self.filter) if self.kind == "pairs" else self.filter
        return self.head((torch.fft.fft(x) * values).imag * self.gain)


LINEAR = {
    "mask": changed(lambda m: m[0].weight.register_hook(lambda g: g * torch.eye(5))),
    "after accumulating": changed(lambda m: m[0].bias.register_post_accumulate_grad_hook(halve)),
    "a method as hook": Decaying,
    "forward hook": changed(lambda m: m[0].register_forward_hook(lambda _, x, out: out + x[0])),
    "pre-hook": changed(lambda m: m[2].register_forward_pre_hook(lambda _, x: 2 * x[0])),
    "backward hook": changed(lambda m: m[2].register_full_backward_hook(lambda _, g, o: (-g[0],))),
    "weight norm": changed(lambda m: parametrizations.weight_norm(m[0])),
    "old weight norm": changed(lambda m: nn.utils.weight_norm(m[0])),
    "orthogonal": changed(lambda m: parametrizations.orthogonal(m[2])),
    "pruned": changed(lambda m: prune.l1_unstructured(m[0], "weight", 0.5)),
    "tied": changed(lambda m: setattr(m[2], "weight", m[0].weight)),
    "listed": Listed,
    **{f"complex {k}": partial(Spectral, k) for k in ("parameter", "pairs", "buffer", "frozen")},
}


@pytest.mark.parametrize("name", LINEAR)
def test_a_module_trains_on_two_nodes_as_in_a_plain_loop(name):
    assert_as_in_torch(LINEAR[name], WHOLE)


clipped = changed(lambda m: m[3].weight.register_hook(lambda g: g.clamp(-0.01, 0.01)))
OTHERS = {
    "clipped": clipped,
    "spectral norm": changed(lambda m: parametrizations.spectral_norm(m[0])),
    "complex moving buffer": partial(Spectral, "moving"),
    "lazy": lambda: network(nn.LazyBatchNorm1d()),
    "compiled": lambda: torch.compile(clipped(), backend="eager"),
}


@pytest.mark.parametrize("name", OTHERS)
def test_a_module_trains_on_one_node_as_in_a_plain_loop(name):
    assert_as_in_torch(OTHERS[name])


def test_what_an_actor_is_sent_keeps_hooks_and_parametrizations():
    module = seeded(clipped)
    parametrizations.weight_norm(module[0])
    with started(**ALONE, model=module) as driver:
        there = cloudpickle.loads(cloudpickle.dumps(driver.problem)).model
    assert_same_run(train(**ALONE, model=there.module), train(**ALONE, model=module))


def test_a_hook_sees_the_whole_gradient_and_stays_in_the_result():
    many = SMALL | {"data": (np.tile(X, (30, 1)), np.tile(Y, 30)), "algorithm": "gp", "nodes": 1}
    result, plain = train(**many, model=seeded(clipped)), assert_as_in_torch(clipped)
    np.testing.assert_allclose(result.model.z, plain.model.z, 0, 1e-13)
    (module := result.module)(torch.tensor(X)).sum().backward()
    assert module[3].weight.grad.abs().max() == 0.01


def test_a_hook_that_adds_noise_is_seeded():
    noisy = changed(lambda m: m[0].bias.register_hook(lambda g: g + torch.randn_like(g)))()
    first, second = (train(**BATCHES, model=noisy) for _ in range(2))
    assert_same_run(first, second)
    assert abs(first.module[0].bias - noisy[0].bias).max() > 0.3


def test_complex_parameters_have_an_optimizer_and_are_stored():
    make, options = partial(Spectral, "parameter"), ALONE | {"optimizer": "adamw", "out": "run"}
    result = assert_as_in_torch(make, options, torch.optim.AdamW)
    with torch.inference_mode():
        scores = ps.load("run", model=make()).model.scores(X)
    np.testing.assert_allclose(scores, result.module(torch.tensor(X)).detach(), 0, 1e-13)


def test_complex_items_keep_their_imaginary_parts():
    inputs = X + 1j * X[::-1]
    data = list(zip(torch.tensor(inputs), Y, strict=True))
    options = ALONE | {"data": Subset(data, range(24))}
    assert_as_in_torch(partial(Spectral, "parameter"), options, inputs=inputs)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_widened(dtype):
    half = network().to(dtype)
    assert_same_run(train(**ALONE, model=half), train(**ALONE, model=half.double()))


def clip(layer, _):
    layer.weight.data.clamp_(-1, 1)


def step(parameter):
    parameter.data -= parameter.grad


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: torch.jit.script(network()), "TorchScript"),
        (lambda: torch.jit.trace(network(), torch.tensor(X)), "TorchScript"),
        (lambda: network(torch.jit.script(nn.Linear(5, 5))), "TorchScript"),
        (changed(lambda m: m[0].register_forward_pre_hook(clip)), "changes its parameter 0.weight"),
        (changed(lambda m: m[0].bias.register_post_accumulate_grad_hook(step)), "changes its"),
        (changed(lambda m: m[0].bias.register_hook(lambda g: g + m[0].bias.data)), "outer"),
        (changed(lambda m: m[0].register_forward_hook(lambda _, x, y: m[2](y))), "outer variable"),
        (changed(lambda m: m[0].add_module("spare", nn.LazyLinear(2))), "0.spare.weight is never"),
        (lambda: network().to("meta"), "cannot be copied"),
    ],
    ids=range(9),
)
def test_a_module_that_would_train_otherwise_is_refused(make, message):
    with pytest.raises(ps.InputError, match=message):
        train(**ALONE, model=make())


def normed(**options):
    return nn.Sequential(nn.BatchNorm1d(5, **options), nn.Linear(5, 3)).double()


@pytest.mark.parametrize(
    "options",
    [{}, {"algorithm": "sgp", "shuffle": True}, {"algorithm": "push-svrg"}, {"algorithm": "gp"}],
    ids=str,
)
def test_a_lone_last_row_joins_another_batch(options):
    """Three rows a node make one batch, whether its size is 2 or 3."""
    options = SMALL | {"nodes": 8, "model": normed()} | options
    assert_same_run(train(**options, batch_size=2), train(**options, batch_size=3))


@pytest.mark.parametrize(("count", "lazy"), [(513, False), (4097, False), (33, True)])
def test_a_lone_last_row_is_evaluated_and_predicted_with_others(count, lazy):
    A, y = rows(count, 5, 3)
    data = Subset(list(zip(A, y, strict=True)), range(count)) if lazy else (A, y)
    options = ALONE | {"data": data, "test_data": data, "epochs": 0}
    result = train(**options, model=normed(track_running_stats=False))
    last = slice(-min(count, 513), None)
    scores = result.module(torch.tensor(A[last])).detach()
    np.testing.assert_allclose(result.model.scores(data if lazy else A)[last], scores, 0, 1e-12)
    with pytest.raises(ps.InputError, match="two rows to predict"):
        result.predict(A[:1])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"nodes": 13}, r"node \d+ holds only one"), ({"batch_size": 1}, "batch_size is 1")],
)
def test_batchnorm_with_no_second_row_is_refused_before_training(options, message):
    with pytest.raises(ps.InputError, match=message):
        train(**SMALL | options, model=normed())
    wide = network(nn.Unflatten(1, (1, 5)), nn.BatchNorm1d(1), nn.Flatten())
    assert train(**SMALL | options | {"epochs": 1}, model=wide).status == "finished"


class Stream(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items())


class Counted(Stream):
    def __len__(self):
        return 24


def refilled():
    row = torch.zeros(5, dtype=torch.float64)
    return ((row.copy_(torch.tensor(x)), y) for x, y in zip(X, Y, strict=True))


@pytest.mark.parametrize("preprocess", ["none", "standardize"])
def test_a_stream_is_read_once_or_refused(preprocess, monkeypatch):
    monkeypatch.setattr(streams, "MOST_ITEMS", 100)
    options = ALONE | {"model": network(), "preprocess": preprocess}
    plain = train(**options)
    for data in (Stream(refilled), Counted(refilled), Stream(refilled) + Stream(list)):
        np.testing.assert_allclose(train(**options | {"data": data}).model.z, plain.model.z)
    for data, message in (
        (Stream(lambda: itertools.repeat((X[0], 0))), "not ended after 101 items"),
        (Stream(lambda: ((X[i], Y[i]) for i in range(25))), "Item 24 .* IndexError"),
        (Stream(list), "items"),
        (DataLoader(TensorDataset(torch.tensor(X), torch.tensor(Y))), "Dataset; got DataLoader"),
    ):
        with pytest.raises(ps.InputError, match=message):
            train(**options | {"data": data})
