"""Tables with many categories: the two-level preconditioner, and F* after the run."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss

import pushsaga_ray as ps
from benchmarks.tables import table
from pushsaga_ray.control.preconditioners.nesting import nesting
from pushsaga_ray.models.cost import Cost, OneCost
from pushsaga_ray.models.families import BINOMIAL
from pushsaga_ray.models.optimum import minimum
from tests.helpers import assert_same_run, rows, started, train

ROWS = 12_000


def shops(kind):
    """Shops, with their regions and countries where those are nested."""
    is_nested = kind != "independent"
    frame = table(
        ROWS, 3, (4, 60, 1200), 1.05, is_nested, 4 if kind == "softmax" else 2
    ).to_pandas()
    rng = np.random.default_rng(1)
    if kind == "moved":
        frame["c1"] = frame.c1.where(rng.random(ROWS) > 0.02, rng.permutation(frame.c1))
    if kind == "two below one":
        frame["zip"] = frame.c1 + "-" + rng.integers(0, 8, ROWS).astype(str)
    if kind == "gaps":
        frame["c2"] = frame.c2.where(rng.random(ROWS) > 0.1)
    return frame.sort_values("c1") if kind == "sorted" else frame


def design(frame):
    numbers = frame.filter(like="x")
    ones = pd.get_dummies(frame.drop(columns=[*numbers, "y"]), sparse=True, dtype=float)
    numbers = (numbers - numbers.mean()) / numbers.std(ddof=0)
    return sparse.hstack([sparse.csr_array(numbers), ones.sparse.to_coo()], format="csr")


@pytest.mark.parametrize(
    "kind", ["independent", "nested", "moved", "two below one", "gaps", "sorted", "softmax"]
)
def test_few_rounds_give_scikit_learns_model_and_its_objective(kind):
    frame = shops(kind)
    result = train(data=frame, target="y", partition="contiguous", tolerance=1e-11)
    assert result.status == "converged" and result.rounds <= 300
    assert not any("goes back" in note for note in result.notes)
    X = design(frame)
    theirs = LogisticRegression(solver="newton-cg", tol=1e-11).fit(X, frame.y)
    np.testing.assert_allclose(result.predict_proba(frame), theirs.predict_proba(X), atol=1e-4)
    least = log_loss(frame.y, theirs.predict_proba(X)) + np.sum(theirs.coef_**2) / (2 * ROWS)
    assert result.optimum == pytest.approx(least, abs=1e-12)
    assert 0 <= result.gap <= 1e-11 and result.history.gap.notna().all()


def test_a_sparse_matrix_of_nested_categories_is_fitted_by_least_squares():
    X = design(shops("nested"))
    y = X @ np.cos(np.arange(X.shape[1])) + np.random.default_rng(0).normal(size=ROWS)
    result = train(data=(X, y), model="ridge", preprocess="none")
    assert result.status == "converged" and result.rounds <= 300
    theirs = Ridge(solver="sparse_cg", tol=1e-13).fit(X, y)
    np.testing.assert_allclose(result.predict(X), theirs.predict(X), atol=1e-4)


@pytest.mark.parametrize(("kind", "levels"), [("independent", 0), ("nested", 2), ("moved", 2)])
def test_nesting_is_found_where_it_is(kind, levels):
    frame = shops(kind)
    with started(data=frame, target="y") as driver:
        encoder = driver.problem.data.encoder
        found = nesting(driver.network, encoder.width)
    names = [None] * 3 + [(c, v) for c, vs in encoder.schema.categories.items() for v in vs]
    pairs = {(names[j], names[found.parents[j]]) for j in found.children}
    assert len({child[0] for child, _ in pairs}) == levels
    if kind == "nested":
        real = {
            ((a, u), (b, v))
            for a, b in [("c2", "c1"), ("c1", "c0")]
            for u, v in zip(frame[a], frame[b], strict=True)
        }
        assert pairs == real


def test_messages_of_16_bits_cost_no_rounds():
    task = {"data": shops("nested"), "target": "y", "tolerance": 1e-11}
    whole, packed = train(**task), train(**task, compress="int16")
    assert packed.status == "converged" and packed.rounds <= 1.1 * whole.rounds
    assert packed.objective == pytest.approx(whole.objective, abs=1e-11)
    assert packed.bytes_sent < whole.bytes_sent / 2


def test_a_retreat_names_coarse_messages():
    notes = train(data=shops("nested"), target="y", compress="int4", rounds=150).notes
    assert "int16" in next(note for note in notes if "goes back" in note)


def test_counts_that_diverge_without_a_penalty_are_told_to_take_one():
    frame = pd.DataFrame({"shop": list("ab") * 20, "y": [0, 5] * 20})
    result = train(data=frame, model="poisson", l2=0, nodes=2, step_size=1e4, epochs=5)
    assert result.status == "diverged" and "leave out --l2 0" in result.message


@pytest.mark.parametrize("kind", ["nested", "softmax"])
def test_a_watched_run_finds_its_optimum_in_few_passes(kind, monkeypatch):
    frame, passes, curve = shops(kind), [], Cost.curve
    least = train(data=frame, target="y", tolerance=1e-13).objective

    def counted(cost, *arguments):
        passes.append(cost.A.shape[0] / ROWS)
        return curve(cost, *arguments)

    monkeypatch.setattr(Cost, "curve", counted)
    assert train(data=frame, target="y", rounds=1).optimum == pytest.approx(least, abs=2e-13)
    assert sum(passes) < 100


@pytest.mark.parametrize("factors", [-1.0, 0.0, np.nan, [1.0, 0.0, 1.0], [1.0, -1.0, 1.0]], ids=str)
def test_a_false_shortcut_cannot_change_the_optimum(factors):
    X, y = rows(50, 3)
    costs = OneCost(Cost(BINOMIAL, 1, X, y, np.full(50, 1 / 50)))
    theirs = LogisticRegression(solver="newton-cg", fit_intercept=False, tol=1e-12).fit(X, y)
    least = log_loss(y, theirs.predict_proba(X)) + np.sum(theirs.coef_**2) / 100
    found = minimum(costs, np.full(3, 1 / 50), lambda v: np.multiply(factors, v))
    assert found.value == pytest.approx(least, abs=1e-14)


def test_threads_and_a_resume_give_the_same_bits(no_report):
    task = {"data": shops("nested"), "target": "y", "nodes": 4, "tolerance": 1e-9}
    whole = train(**task, threads=1)
    assert_same_run(whole, train(**task, threads=2))
    train(**task | {"tolerance": 1e-3}, out="run")
    assert_same_run(whole, ps.resume("run", data=task["data"], tolerance=1e-9, quiet=True))


@pytest.mark.slow
def test_actors_give_the_same_bits(local_ray):
    task = {"data": shops("moved"), "target": "y", "nodes": 4, "tolerance": 1e-9}
    assert_same_run(train(**task), train(**task, actors=2))


@pytest.mark.parametrize("data", [rows(110_000, 8), rows(3000, 250)], ids=["sampled", "sketched"])
def test_a_large_run_finds_its_optimum_afterwards_unless_it_is_watched(data):
    gaps = []
    watched = train(data=data, tolerance=1e-9, on_epoch=lambda row: gaps.append(row["gap"]))
    result = train(data=data, tolerance=1e-9)
    assert "optimum" in watched.seconds and "optimum" not in result.seconds
    assert result.optimum == pytest.approx(watched.optimum, abs=2e-11) and None not in gaps
    assert result.status == "converged" and result.objective - watched.optimum <= 1.02e-9


def test_a_run_reports_its_whole_time_by_phase(pushsaga):
    _, out, _ = pushsaga("run", "--classes", "3,8", "--actors", "none", "--out", "run")
    seconds = ps.load("run").seconds
    assert {"reading", "building", "training", "assessing", "saving"} <= seconds.keys()
    assert f"It took {sum(seconds.values()):.1f} s in all" in out
