"""A loss or a module is taken as it is. The oracle is plain torch on all rows at once."""

import copy
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import pushsaga_ray as ps
from pushsaga_ray.node.queries import Snapshot
from tests.helpers import rows, started, train

pytestmark = pytest.mark.slow

X, THREE = rows(41, 5, 3)
TWO, VALUES = (THREE > 0).astype(int), X[:, 0] + X[:, 1] ** 2
SIGNS, ONE_HOT = 2 * TWO - 1, np.eye(3)[THREE]
GAPS = np.where(np.arange(41) % 4 == 3, -100, THREE)
WEIGHT = torch.tensor([1.0, 10.0, 0.3], dtype=torch.float64)
EXACT = {"nodes": 3, "partition": "uneven", "dtype": "float64", "preprocess": "none", "epochs": 1}
EXACT["threads"] = 1


class Then(nn.Linear):
    def __init__(self, outputs, then=lambda o: o):
        torch.manual_seed(0)
        super().__init__(5, outputs, dtype=torch.float64)
        self.then = then

    def forward(self, x):
        return self.then(super().forward(x))


def one(then=lambda o: o):
    return Then(1, lambda o: then(o[:, 0]))


def log_softmax(o):
    return o.log_softmax(1)


CASES = {
    # name: the loss for a reduction, the module, our labels, and torch's target
    "weights": (partial(nn.CrossEntropyLoss, WEIGHT), Then(3), THREE, THREE),
    "smoothing": (partial(nn.CrossEntropyLoss, WEIGHT, label_smoothing=0.2), Then(3), THREE, THREE),
    "ignored -100": (partial(nn.CrossEntropyLoss, WEIGHT), Then(3), GAPS, GAPS),
    "ignored 0": (partial(nn.CrossEntropyLoss, ignore_index=0), Then(3), THREE, THREE),
    "nll": (partial(nn.NLLLoss, WEIGHT, ignore_index=2), Then(3, log_softmax), THREE, THREE),
    "partial": (lambda **k: partial(F.cross_entropy, weight=WEIGHT, **k), Then(3), THREE, THREE),
    "lambda": (
        lambda **k: lambda o, y: F.cross_entropy(o / 2, y, WEIGHT, **k),
        Then(3),
        GAPS,
        GAPS,
    ),
    "multi-margin": (partial(nn.MultiMarginLoss, weight=WEIGHT), Then(3), THREE, THREE),
    "bce": (nn.BCELoss, one(torch.sigmoid), TWO, 1.0 * TWO),
    "bce, 3": (partial(nn.BCELoss, WEIGHT), Then(3, torch.sigmoid), THREE, ONE_HOT),
    "logits": (partial(nn.BCEWithLogitsLoss, pos_weight=WEIGHT[1]), one(), TWO, 1.0 * TWO),
    "soft margin": (nn.SoftMarginLoss, one(), SIGNS, 1.0 * SIGNS),
    "hinge": (nn.HingeEmbeddingLoss, one(), SIGNS, 1.0 * SIGNS),
    "kl": (nn.KLDivLoss, Then(3, log_softmax), THREE, ONE_HOT),
    "multi-label": (partial(nn.MultiLabelSoftMarginLoss, WEIGHT), Then(3), THREE, ONE_HOT),
    "list": (nn.MultiLabelMarginLoss, Then(3), THREE, np.c_[THREE, np.full((41, 2), -1)]),
    "mse": (nn.MSELoss, one(), VALUES, VALUES),
    "l1": (nn.L1Loss, Then(1), VALUES, VALUES[:, None]),
    "smooth l1": (nn.SmoothL1Loss, one(), VALUES, VALUES),
    "huber": (partial(nn.HuberLoss, delta=0.5), one(), VALUES, VALUES),
    "poisson": (nn.PoissonNLLLoss, one(), VALUES**2, VALUES**2),
    "gaussian": (nn.GaussianNLLLoss, Then(2, lambda o: (o[:, 0], o[:, 1].exp())), VALUES, VALUES),
    "ranking": (nn.MarginRankingLoss, Then(2, lambda o: o.unbind(1)), SIGNS, 1.0 * SIGNS),
    "cosine": (nn.CosineEmbeddingLoss, Then(6, lambda o: o.chunk(2, 1)), SIGNS, 1.0 * SIGNS),
    "triplet": (nn.TripletMarginLoss, Then(6, lambda o: o.chunk(3, 1)), VALUES, None),
    "triplet, 2": (
        nn.TripletMarginWithDistanceLoss,
        Then(6, lambda o: o.chunk(3, 1)),
        VALUES,
        None,
    ),
}


def plain_loss(loss, module, target):
    output = module(torch.tensor(X))
    output = output if isinstance(output, tuple) else (output,)
    target = () if target is None else (torch.tensor(target),)
    if isinstance(loss, nn.GaussianNLLLoss):
        return loss(output[0], *target, output[1]).mean()
    return loss(*output, *target).mean()


def assert_same_objective(value, module, **options):
    """At the start: the objective, its gradient, and the mean of the SAGA tables."""
    gradient = torch.cat([g.ravel() for g in torch.autograd.grad(value, list(module.parameters()))])
    with started(model=module, batch_size=4, **EXACT | options) as driver:
        now = driver.network.measure(driver.network.iterates()[0])
        tables = np.mean([node["mean"] for node in driver.network.ask(Snapshot())], axis=0)
    assert now.objective == pytest.approx(value.item(), rel=1e-12)
    np.testing.assert_allclose(now.gradient, gradient, atol=1e-11)
    np.testing.assert_allclose(tables, gradient, atol=1e-11)


@pytest.mark.filterwarnings("ignore:reduction. 'mean' divides")
@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("name", CASES)
def test_the_objective_is_that_of_plain_torch_on_all_rows(name, reduction):
    kind, module, labels, target = CASES[name]
    loss = kind(reduction=reduction)
    assert_same_objective(plain_loss(loss, module, target), module, data=(X, labels), loss=loss)


@pytest.mark.parametrize("name", ["weights", "lambda", "multi-margin", "mse"])
def test_a_rows_weight_counts_as_that_many_rows(name):
    kind, module, labels, _ = CASES[name]
    counts = 1 + np.arange(41) % 3
    repeated = (torch.tensor(a.repeat(counts, axis=0)) for a in (X, labels))
    value = kind()(module(next(repeated)), next(repeated))
    assert_same_objective(value, module, data=(X, labels), loss=kind(), sample_weight=counts)


def test_class_weights_reach_the_optimum_of_plain_torch():
    loss, module = nn.CrossEntropyLoss(WEIGHT), Then(3)
    options = EXACT | {"partition": "by-label", "epochs": 600, "step_size": 0.3, "l2": 0.1}
    result = train(data=(X, THREE), model=module, loss=loss, algorithm="addopt", **options)
    optimizer = torch.optim.SGD(
        [{"params": module.weight, "weight_decay": 0.1}, {"params": module.bias}], 0.5
    )
    for _ in range(1500):
        optimizer.zero_grad()
        plain_loss(loss, module, THREE).backward()
        optimizer.step()
    np.testing.assert_allclose(result.module.weight.detach(), module.weight.detach(), atol=1e-5)


@pytest.mark.parametrize(
    ("loss", "then"),
    [
        (nn.BCELoss(), torch.sigmoid),
        (nn.BCELoss(), lambda o: 0.01 + 0.98 * o.sigmoid()),
        (lambda p, y: -(y * p.log() + (1 - y) * (1 - p).log()).mean(), torch.sigmoid),
    ],
    ids=range(3),
)
def test_probabilities_are_not_squashed_twice_even_when_loaded_without_the_loss(loss, then):
    module = Then(1, lambda o: then(o).squeeze())
    options = EXACT | {"epochs": 5, "batch_size": 1, "out": "run"}
    result = train(data=(X, TWO, X, TWO), model=module, loss=loss, **options)
    p = result.module(torch.tensor(X)).detach().numpy()
    assert result.test_accuracy == np.mean((p > 0.5) == TWO) > 0.8
    loaded = ps.load("run", model=module)
    np.testing.assert_allclose(loaded.predict_proba(X)[:, 1], p, atol=1e-12)
    assert loaded.predict(X[:1]) == (p[0] > 0.5)


def test_ignored_rows_are_neither_predicted_nor_tested():
    result = train(data=(X, GAPS, X, GAPS), model=lambda outputs: Then(outputs), **EXACT)
    guesses = result.module(torch.tensor(X)).argmax(1).numpy()
    assert (result.predict(X) == guesses).all() and result.module.out_features == 3
    assert result.test_accuracy == np.mean((guesses == GAPS)[GAPS >= 0])


@pytest.mark.filterwarnings("ignore:.*weight_norm. is deprecated")
@pytest.mark.parametrize(
    "wrap", [nn.utils.weight_norm, nn.utils.parametrizations.weight_norm], ids=["hook", "property"]
)
def test_computed_weights_train_and_can_be_sent_to_an_actor(wrap):
    from ray import cloudpickle

    module = wrap(Then(3))
    loss = nn.CrossEntropyLoss()
    assert_same_objective(plain_loss(loss, module, THREE), module, data=(X, THREE))
    with started(data=(X, THREE), model=module, **EXACT) as driver:
        sent = cloudpickle.loads(cloudpickle.dumps(driver.problem.model))
    assert torch.equal(sent.module(torch.tensor(X)), module(torch.tensor(X)))
    result = train(data=(X, THREE), model=module, **EXACT | {"out": "run"})
    module.load_state_dict(torch.load("run/state_dict.pt", weights_only=True))
    assert plain_loss(loss, module, THREE).item() == pytest.approx(result.objective, rel=1e-12)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_run_works_where_gradients_are_off(mode):
    options = {"data": (X, THREE), "model": nn.Sequential(Then(3), nn.Dropout(0.1)), **EXACT}
    with mode():
        inside = train(**options)
    assert inside.objective == train(**options).objective


class Bag(nn.Module):
    def __init__(self, ids=lambda x: x):
        super().__init__()
        self.table, self.ids = nn.Embedding(20, 3), ids

    def forward(self, x):
        return self.table(self.ids(x)).sum(1)


@pytest.mark.parametrize("ids", [lambda x: x, torch.Tensor.long], ids=["as given", "cast"])
def test_an_embedding_gets_the_integers_of_an_array_unscaled(ids):
    tokens, module = np.random.default_rng(0).integers(0, 20, (41, 4)), Bag(ids).double()
    value = F.cross_entropy(module(torch.tensor(tokens)), torch.tensor(THREE))
    assert_same_objective(value, module, data=(tokens, THREE), preprocess=None)
    result = train(data=(tokens, THREE), model=module, epochs=1, out="run")
    guesses = result.module(torch.tensor(tokens)).argmax(1).numpy()
    assert (ps.load("run", model=module).predict(tokens) == guesses).all()


def test_indices_that_would_be_changed_are_refused():
    tokens = np.random.default_rng(0).integers(0, 20, (41, 4))
    with pytest.raises(ps.InputError, match="takes integers"):
        train(data=(tokens, THREE), model=Bag(), preprocess="standardize")
    with pytest.raises(ps.InputError, match="takes integers"):
        train(data=(tokens / 2, THREE), model=Bag())
    with pytest.raises(ps.InputError, match="float64"):
        train(data=(tokens + 2**24, THREE), model=Bag(lambda x: x % 20))


def test_the_automatic_step_of_a_sum_is_that_of_the_mean_over_the_rows():
    options = EXACT | {"data": (X[:40], THREE[:40]), "model": Then(3), "partition": "iid"}
    mean, total = (train(**options, loss=nn.CrossEntropyLoss(reduction=r)) for r in ("mean", "sum"))
    np.testing.assert_allclose(total.model.z, mean.model.z, atol=1e-12)


def test_a_loss_that_is_no_sum_over_rows_is_pointed_out():
    options = {"data": (X, VALUES), "model": one(), "task": "regression", **EXACT}
    result = train(**options, loss=lambda o, y: F.mse_loss(o, y).sqrt())
    assert any("neither a mean nor a sum" in note for note in result.notes)


def test_the_tensors_of_a_loss_follow_the_module_to_its_device():
    for loss in (nn.CrossEntropyLoss(WEIGHT), nn.BCEWithLogitsLoss(pos_weight=WEIGHT)):
        with started(data=(X, THREE), model=Then(3), loss=loss, **EXACT) as driver:
            moved = driver.problem.model.loss.to("meta")
        output, weights = torch.ones(2, 3).double().to("meta"), torch.ones(2).double()
        assert moved.total(output, moved.target([0, 1]), weights).is_meta
        held = [
            *getattr(moved.function, "keywords", {}).values(),
            getattr(moved.function, "pos_weight", None),
        ]
        assert [t.device.type for t in held if isinstance(t, torch.Tensor)] == ["meta"]
        assert not any(t.is_meta for t in loss.buffers())


def test_a_recurrent_layer_takes_gradients_in_training_mode_only_as_cudnn_demands():
    class Strict(nn.LSTM):
        def forward(self, x):
            assert self.training, "cudnn RNN backward can only be called in training mode"
            return super().forward(x[..., None])[0][:, -1]

    module = Strict(1, 3, num_layers=2, dropout=0.5, batch_first=True).double()
    without = copy.deepcopy(module)
    without.dropout = 0.0
    result = train(data=(X, THREE), model=module, **EXACT)
    expected = plain_loss(nn.CrossEntropyLoss(), without, THREE).item()
    assert result.history.objective[0] == pytest.approx(expected, rel=1e-12)
    assert result.objective != train(data=(X, THREE), model=without, **EXACT).objective
    assert result.module.dropout == 0.5
