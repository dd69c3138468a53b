"""Preconditioned runs: few rounds, the right model, the guard, and the same bits everywhere."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.datasets import load_breast_cancer
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import StandardScaler

import pushsaga_ray as ps
from benchmarks.problems import word_counts
from pushsaga_ray.control.step_rule import StepRule
from pushsaga_ray.methods.catalog import METHODS
from pushsaga_ray.methods.preconditioner import LowRank
from pushsaga_ray.methods.schedule import Schedule
from pushsaga_ray.models.cost import Cost
from pushsaga_ray.models.families import BINOMIAL
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.queries import Call, Snapshot, UsePreconditioner
from tests import oracle
from tests.helpers import assert_same_run, rows, started, train

CANCER = load_breast_cancer(return_X_y=True)
WIDE = rows(600, 90, 3)
"""Too many parameters for the whole Hessian."""


def converges(most_rounds, **options):
    result = train(**options)
    assert (result.status, result.preconditioned) == ("converged", True)
    assert result.rounds <= most_rounds
    return result


@pytest.mark.parametrize("order", ["cta", "atc"])
def test_with_a_fixed_P_the_iterates_are_the_recursions(order):
    (X, y), edges = rows(48, 6), [(0, 1), (0, 2), (1, 2), (2, 3), (3, 0)]
    rng = np.random.default_rng(0)
    G, diagonal, signs = rng.normal(size=(6, 7)) / 6, rng.uniform(1, 2, 7), np.tile([1.0, -1], 3)
    B = oracle.push_weights(4, edges)
    options = {"topology": (B > 0) * 1.0, "partition": "contiguous", "preprocess": "none"}
    options |= {"precondition": "on", "batch_size": 4, "update": order, "l2": 0.1}
    with started(data=(X, y), **options) as driver:
        network = driver.network
        network.call(UsePreconditioner(LowRank(diagonal, G, signs), 1.0))
        network.call(Call(Block.start, np.zeros(7), 0))
        network.workers.advance(0, 40, Schedule(0.05))
        ours = np.array(network.iterates()[0])
    parts = zip(np.split(np.c_[X, np.ones(48)], 4), np.split(y, 4), strict=True)
    nodes = [
        oracle.Node(i, *part, oracle.logistic, 1, 4, 0, np.zeros(7)) for i, part in enumerate(parts)
    ]
    P, penalty = np.diag(diagonal) + G.T @ np.diag(signs) @ G, np.r_[np.full(6, 0.1), 0]
    theirs = oracle.iterate(
        nodes, "saga", True, order, [B], lambda k: 0.05, penalty, np.zeros(7), 40, P
    )
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12)
    assert np.abs(theirs).max() > 0.1


@pytest.mark.parametrize("preprocess", ["standardize", "none"])
def test_breast_cancer_takes_few_rounds_scaled_or_not(preprocess):
    assert converges(500, data=CANCER, preprocess=preprocess, tolerance=1e-13).gap <= 1e-13


def test_a_hessian_that_rare_categories_have_outgrown_is_taken_anew(real_data):
    """Their curvature falls far, but hardly shows in the mean."""
    task = {"data": real_data / "tables/adult.data.gz", "tolerance": 1e-9}
    assert np.median([train(**task, seed=seed).rounds for seed in range(3)]) <= 72


def test_word_counts_take_few_rounds():
    assert converges(700, data=word_counts(4000, 4000), tolerance=1e-10).gap <= 1e-10


@pytest.mark.parametrize(
    "task",
    [
        {"classes": (2, 6), "tolerance": 1e-13},
        {"classes": (2, 6), "tolerance": 1e-13, "partition": "by-label"},
        {"tolerance": 1e-10, "optimum": False},
    ],
)
def test_mnist_takes_few_rounds(real_data, task):
    converges(
        400, data=real_data / "mnist", train_size=1600, preprocess="unit-norm", nodes=16, **task
    )


def test_the_hospitals_take_few_rounds_and_predict_as_scikit_learn_does(real_data):
    files = sorted((real_data / "tables/heart").glob("*.data"))
    result = converges(300, shards=files)
    table = np.vstack([np.genfromtxt(file, delimiter=",") for file in files])
    X, y = table[:, :-1], table[:, -1]
    filled = np.where(np.isnan(X), np.nanmean(X, axis=0), X)
    filled = (filled - filled.mean(axis=0)) / filled.std(axis=0)
    pooled = LogisticRegression(solver="newton-cg", tol=1e-12).fit(filled, y)
    np.testing.assert_allclose(result.predict_proba(X), pooled.predict_proba(filled), atol=1e-5)


@pytest.mark.parametrize("algorithm", [name for name, method in METHODS.items() if method.exact])
@pytest.mark.parametrize("data", [rows(200, 10), rows(2000, 210)])
def test_every_exact_method_is_preconditioned(algorithm, data):
    assert converges(1500, data=data, algorithm=algorithm, topology="grid").gap <= 1e-12


@pytest.mark.parametrize(
    "given", [{"step_size": 0.05}, {"batch_size": 2}, {"epochs": 3}, {"algorithm": "sgp"}]
)
def test_auto_leaves_a_run_plain_once_the_user_steers_it(given):
    task = {"data": rows(), "tolerance": 1e-4} | given
    result = train(**task)
    assert not result.preconditioned and result.settings.update == "cta"
    assert_same_run(result, train(**task, precondition="off"))


def test_what_is_given_is_kept():
    result = train(data=CANCER, precondition="on", update="cta", batch_size=36, step_size=0.03)
    assert (result.status, result.settings.update) == ("converged", "cta")
    assert (result.batches, result.step_size) == (2, 0.03)


@pytest.mark.parametrize("task", [{"algorithm": "sgp"}, {"model": "mlp"}])
def test_on_is_refused_where_it_cannot_be_exact(task):
    with pytest.raises(ps.InputError, match="needs a convex model, an exact method"):
        train(data=rows(), precondition="on", **task)


X, Y = rows(200, 6)


@pytest.mark.parametrize(
    "task",
    [
        {"link_loss": 0.3},
        {"link_use": 0.5, "topology": "ring-plus:0.3"},
        {"topology": "one-peer"},
        {"data": (X[:40], Y[:40]), "nodes": 40},
        {"partition": "by-label"},
        {"data": (np.c_[X, X[:, :2], X.sum(axis=1), np.ones(200)], Y), "l2": 0},
        {"data": (sparse.csr_array(X), Y), "l2": 0},
        {"data": rows(3000, 90, 3), "dtype": "float32"},
        {"data": CANCER, "dtype": "float32", "preprocess": "none"},
    ],
)
def test_hard_cases_converge(task):
    result = converges(3000, **{"data": (X, Y)} | task)
    assert result.gap <= (2e-7 if "dtype" in task else 1e-12)


@pytest.mark.parametrize("data", [CANCER, WIDE])
def test_the_bound_holds_and_training_does_not_use_the_optimum(data):
    blind = converges(1000, data=data, optimum=False)
    seeing = train(data=data, precondition="on", epochs=blind.epochs)
    assert blind.model.nodes.tobytes() == seeing.model.nodes.tobytes()
    assert seeing.gap <= 1.1 * blind.gap_bound + 1e-15


@pytest.mark.parametrize("data", [CANCER, WIDE])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-8, 1e-10])
def test_a_run_that_stops_by_its_bound_is_within_its_tolerance(data, tolerance):
    result = converges(1000, data=data, optimum=False, tolerance=tolerance)
    X, y = StandardScaler().fit_transform(data[0]), data[1]
    exact = LogisticRegression(solver="newton-cholesky", tol=1e-14).fit(X, y)
    least = log_loss(y, exact.predict_proba(X)) + np.sum(exact.coef_**2) / (2 * len(y))
    assert 1e-15 < result.objective - least <= 1.1 * result.gap_bound <= 1.1 * tolerance


def test_the_curvature_counts_as_bytes_and_seconds():
    first = train(data=CANCER).history.iloc[0]
    assert first.bytes_sent == 8 * 31 * 31 * 8 and first.seconds > 0


@pytest.mark.parametrize("factor", [8, 1e6])
def test_the_guard_backs_off_as_far_as_the_plain_method(monkeypatch, factor):
    rule = StepRule.preconditioned
    monkeypatch.setattr(StepRule, "preconditioned", lambda *values: factor * rule(*values))
    task = {"data": rows(400, 8), "l2": 0.02, "update": "cta"}
    result = train(**task)
    assert result.status == "converged" and "goes back to its best point" in result.notes[0]
    assert result.preconditioned == (factor == 8) != ("no preconditioner" in result.notes[-1])

    train(**task, precondition="on", epochs=result.epochs - 3, tolerance=1e-12, out="run")
    resumed = ps.resume("run", data=task["data"], epochs=10**6, quiet=True)
    assert resumed.model.nodes.tobytes() == result.model.nodes.tobytes()


@pytest.mark.parametrize("data", [CANCER, WIDE])
def test_placements_and_a_resume_give_the_same_bits(local_ray, data):
    task = {"data": data, "nodes": 4, "topology": "ring-plus:0.5", "tolerance": 1e-9}
    alone = train(**task, threads=1)
    assert_same_run(alone, train(**task, threads=2))
    assert_same_run(alone, train(**task, actors=3))
    train(**task | {"tolerance": 1e-3}, out="run")
    options = {"actors": 2, "transport": "direct", "tolerance": 1e-9, "epochs": 10**6}
    resumed = ps.resume("run", data=data, quiet=True, **options)
    assert resumed.model.nodes.tobytes() == alone.model.nodes.tobytes()


def test_the_run_says_that_it_is_preconditioned(pushsaga, tmp_path):
    code, out, err = pushsaga("run", "--actors", "none", "--out", "run")
    assert code == 0 and "Preconditioned Push-SAGA" in err and "preconditioned rounds" in out
    assert "preconditioned rounds" in (tmp_path / "run/report.html").read_text()
    assert_same_run(ps.run("run/config.toml", quiet=True), ps.load("run"))


@given(st.integers(0, 2**16), st.sampled_from(["standardize", "none"]))
def test_no_shift_or_scale_changes_the_predictions(seed, preprocess):
    rng, (X, y) = np.random.default_rng(seed), rows(120, 4, 0, seed)
    moved = (X + rng.choice([0, 1e3, -1e5], 4)) * 10.0 ** rng.integers(-9, 9, 4)
    shift, scale = rng.choice([0, 1e7]), 10.0 ** rng.integers(-9, 9)
    options = {"preprocess": preprocess, "l2": None if preprocess == "standardize" else 0}
    for model in ("ridge", "logistic"):
        old, new = (
            (y, (y + shift) * scale) if model == "ridge" else (y + rng.normal(0, 2, 120) > 0,) * 2
        )
        before = train(data=(X, old), model=model, **options)
        after = train(data=(moved, new), model=model, **options)
        assert after.status == "converged"
        if model == "ridge":
            np.testing.assert_allclose(
                after.predict(moved) / scale - shift, before.predict(X), atol=1e-4
            )
        else:
            np.testing.assert_allclose(
                after.predict_proba(moved), before.predict_proba(X), atol=1e-4
            )


@pytest.mark.parametrize("precondition", ["auto", "off"])
def test_a_target_far_from_zero_is_fitted(precondition):
    X, y = rows(300, 5, 0)
    ours = ps.PushSAGARegressor(precondition=precondition, tolerance=1e-10).fit(X, y + 1e7)
    assert ours.score(X, y + 1e7) == pytest.approx(
        LinearRegression().fit(X, y).score(X, y), abs=1e-4
    )


@pytest.mark.parametrize("precondition", ["auto", "off"])
@pytest.mark.parametrize("optimum", [True, False])
@pytest.mark.parametrize("is_complete", [True, False])
def test_separable_rows_have_no_optimum(precondition, optimum, is_complete):
    rare = np.arange(200) % 25 == 0
    data = (X, X[:, 0] > 0) if is_complete else (np.c_[X, rare], Y | rare)
    result = train(data=data, l2=0, precondition=precondition, optimum=optimum)
    assert result.status == "stalled" and "No optimum exists" in result.message
    assert "A penalty gives one" in result.message


def test_one_separated_class_is_noticed_without_a_retreat(real_data):
    shards, categorical = f"{real_data}/tables/heart/*.data", ["3", "7", "13"]
    result = train(shards=shards, categorical=categorical, l2=0)
    assert "No optimum exists" in result.message and result.rounds < 600
    assert not any("goes back" in note for note in result.notes)


def test_a_refilled_table_holds_the_gradients_at_the_measured_point():
    options = {"precondition": "on", "partition": "contiguous", "preprocess": "none", "nodes": 4}
    with started(data=(X, Y), **options) as driver:
        z = np.linspace(-1, 1, X.shape[1] + 1)
        driver.network.measure([z], refill=True)
        nodes = driver.network.ask(Snapshot())
    for node, A, y in zip(nodes, np.split(np.c_[X, np.ones(200)], 4), np.split(Y, 4), strict=True):
        slopes = 1 / (1 + np.exp(-A @ z)) - y
        np.testing.assert_allclose(node["table"][:, 0], slopes, atol=1e-14)
        np.testing.assert_allclose(node["mean"], slopes @ A / 50, atol=1e-14)


def test_a_sample_stands_for_the_curvature_of_all_rows():
    rng = np.random.default_rng(0)
    A, z = rng.normal(size=(20_000, 5)), np.array([6.0, 0, 0, 0, 0])
    cost = Cost(BINOMIAL, 1, A, np.zeros(len(A)), np.full(len(A), 1 / len(A)))
    cost.move_to(z)
    cost.sample(2000)
    p = 1 / (1 + np.exp(-A @ z))
    H = A.T @ (A * (p * (1 - p))[:, None]) / len(A)
    error = np.abs(cost.sketch(np.eye(5)) - H).max() / H.max()
    assert 1e-6 < error < 0.1


def test_the_estimator_warns_of_separation():
    with pytest.warns(ConvergenceWarning, match="No optimum exists"):
        ps.PushSAGAClassifier(l2=0).fit(X, X[:, 0] > 0)


@pytest.mark.parametrize("task", [{"step_size": 0.05}, {"precondition": "on"}, {"model": "mlp"}])
def test_the_pass_over_all_rows_can_be_thinned(task):
    thin = train(data=(X, Y), epochs=7, evaluate_every=3, **task)
    assert list(thin.history.epoch) == [0, 3, 6, 7] and thin.status == "finished"
    if "precondition" not in task:
        assert thin.objective == train(data=(X, Y), epochs=7, **task).objective
