"""A researcher's own problem: costs, a start, a matrix, a number of rounds, and the iterates."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse
from sklearn.linear_model import LogisticRegression

import pushsaga_ray as ps
from pushsaga_ray.reports import plots
from tests import oracle
from tests.helpers import ROOT, assert_same_run, rows, train

RING = np.eye(4) + np.roll(np.eye(4), 1, axis=0)


class Squares(ps.Cost):
    size = 3

    def __init__(self, seed, samples=5):
        rng, self.samples = np.random.default_rng(seed), samples
        self.A, self.b = rng.normal(size=(samples, 3)), rng.normal(size=samples)

    def value(self, z):
        return np.mean((self.A @ z - self.b) ** 2) / 2

    def gradient(self, z, samples):
        return self.A[samples].T @ (self.A[samples] @ z - self.b[samples]) / len(samples)


COSTS = [Squares(seed, 4 + seed) for seed in range(4)]
OWN = {"costs": COSTS, "topology": RING, "step_size": 0.03}


def optimum():
    H = sum(c.A.T @ c.A / c.samples for c in COSTS)
    return np.linalg.solve(H, sum(c.A.T @ c.b / c.samples for c in COSTS))


def mixing(request, *matrix):
    class Mixing(ps.Method):
        def start(self, z, gradient):
            return {"z": z, "id": gradient.ids[:, None] / gradient.nodes}

        def round(self, s, alpha, gradient):
            return s | {"z": (yield request(s["z"], *matrix))}

    return Mixing()


def test_frost_from_the_manual_runs_on_actors(local_ray):
    page = (ROOT / "docs/own-problem.md").read_text("utf-8")
    code = next(
        block for block in re.findall(r"```python\n(.*?)```", page, re.S) if "Frost" in block
    )
    names = {"__name__": "frost"}
    exec(code, names)
    result, parts = names["result"], names["parts"]
    best = np.linalg.solve(sum(Q for Q, _ in parts), sum(b for _, b in parts))
    assert len(code.splitlines()) < 40 and result.actors == len(parts)
    assert result.trace["z"].shape == (result.rounds + 1, len(parts), 3)
    assert (result.trace["z"][0] == 1).all() and np.abs(result.trace["z"][-1] - best).max() < 1e-8


@pytest.mark.parametrize("algorithm", ["push-saga", "push-svrg", "push-pull", "tree-saga"])
def test_exact_methods_minimise_the_mean_of_the_costs(algorithm):
    result = train(**OWN, algorithm=algorithm, rounds=1500, batch_size=2, evaluate_every=50)
    assert (result.status, result.rounds) == ("finished", 1500)
    assert np.abs(result.model.nodes - optimum()).max() < 1e-5
    assert result.objective == pytest.approx(np.mean([c.value(optimum()) for c in COSTS]), 1e-11)


def test_push_saga_on_costs_is_algorithm_1():
    nodes = [
        oracle.Node(i, c.A, c.b, oracle.ridge, 1, 1, 0, np.ones(3)) for i, c in enumerate(COSTS)
    ]
    expected = oracle.iterate(
        nodes, "saga", True, "cta", [RING / 2], lambda k: 0.03, 0, np.ones(3), 23
    )
    result = train(**OWN, rounds=23, init=np.ones(3), record=["z", "x", "y"])
    assert np.abs(result.trace["z"][-1] - expected).max() < 1e-12
    assert (result.trace["z"] == result.trace["x"] / result.trace["y"]).all()


@pytest.mark.parametrize(
    "placement", [{"actors": "per-node"}, {"actors": 2, "transport": "direct"}]
)
def test_costs_give_the_same_bits_on_actors(placement, kept_actors):
    options = OWN | {"rounds": 25, "init": np.arange(12.0).reshape(4, 3), "record": "z,w"}
    alone, spread = train(**options), train(**options, cpus_per_actor=0, **placement)
    assert_same_run(alone, spread)
    assert (alone.trace["z"][0] == options["init"]).all()
    assert all(alone.trace[key].tobytes() == spread.trace[key].tobytes() for key in "zw")


def test_a_run_on_costs_is_stored_and_resumed():
    options = OWN | {"record": "z", "init": np.ones(3)}
    train(**options, rounds=13, out="run")
    again = {"topology": RING, "rounds": 40, "quiet": True}
    with pytest.raises(ps.InputError, match="has changed"):
        ps.resume("run", costs=COSTS[::-1], **again)
    ps.resume("run", costs=COSTS, **again)
    stored = ps.load("run")
    assert stored.trace["z"].tobytes() == train(**options, rounds=40).trace["z"].tobytes()
    with pytest.raises(ps.InputError, match=r"model\.z"):
        stored.predict(np.ones((1, 3)))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"size": 4}, r"costs\[2\].* has the size 4"),
        ({"size": None}, "must have `size`"),
        ({"gradient": lambda c, z, s: np.zeros((3, 1))}, r"shape \(3,\).*got \(3, 1\)"),
        ({"gradient": lambda c, z, s: 2 * Squares.gradient(c, z, s)}, "disagrees with `value`"),
        ({"gradient": lambda c, z, s: Squares.gradient(c, z, s) + z / 20}, "disagrees"),
        ({"gradient": lambda c, z, s: Squares.gradient(c, z, s) * len(s) / 5}, "not their sum"),
        ({"gradient": lambda c, z: z}, r"`gradient\(self, z, samples\)` failed"),
        ({"gradient": lambda c, z, s: None}, "must return real numbers"),
        ({"value": lambda c, z: z}, "must give one number"),
        ({"value": lambda c, z: np.log(z[0])}, "infinite at the start"),
        ({"value": ps.Cost.value}, r"must define `value\(self, z\)`"),
    ],
)
def test_a_faulty_cost_is_refused_before_the_run(changes, words):
    faulty = type("Faulty", (Squares,), changes)(0)
    with pytest.raises(ps.InputError, match=words):
        train(**OWN | {"costs": [*COSTS[:2], faulty, COSTS[3]]}, rounds=5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"costs": COSTS[:3]}, "4 nodes"),
        ({"costs": [Squares]}, "the class Squares"),
        ({"data": rows()}, "take the place of data"),
        ({"step_size": "auto"}, "Give a step"),
        ({"init": np.ones(4)}, r"shape \(3,\), or \(4, 3\)"),
        ({"record": "q"}, "key to record"),
        ({"record": "z", "rounds": 10**12}, "record would keep"),
    ],
)
def test_what_does_not_fit_the_costs_is_refused(options, words):
    with pytest.raises(ps.InputError, match=words):
        train(**OWN | {"rounds": 5} | options)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, np.ndarray.tolist])
@pytest.mark.parametrize(("request_", "axis"), [(ps.push, 0), (ps.pull, 1)])
def test_a_method_mixes_with_its_own_matrix(request_, axis, form):
    M, start = RING * np.arange(1, 17).reshape(4, 4), np.arange(12.0).reshape(4, 3)
    M /= M.sum(axis=axis, keepdims=True)
    result = train(**OWN, algorithm=mixing(request_, form(M)), rounds=3, init=start, record="z,id")
    assert result.trace["z"][-1] == pytest.approx(M @ M @ M @ start, abs=1e-13)
    assert result.trace["id"][-1, :, 0].tolist() == [0, 0.25, 0.5, 0.75]


@pytest.mark.parametrize(
    ("M", "options", "words"),
    [
        (RING.T / 2, {}, r"off the graph: its entry \[0, 1\].*transpose would fit"),
        (np.eye(3), {}, r"shape \(4, 4\)"),
        (RING, {}, "rows that add up to 1"),
        (RING * np.nan, {}, "NaN"),
        (RING / 2, {"link_use": 0.5}, "needs every message"),
    ],
)
def test_a_faulty_matrix_is_refused(M, options, words):
    with pytest.raises(ps.InputError, match=words):
        train(**OWN, algorithm=mixing(ps.average, M), rounds=0, **options)


@pytest.mark.parametrize("options", [{}, {"precondition": "off"}, {"l1": 0.01}])
def test_rounds_end_a_run_anywhere_and_change_nothing(options, no_report):
    options = {"data": rows(200), "nodes": 3, "record": "z"} | options
    whole, short = train(**options, rounds=150), train(**options, rounds=37, out="run")
    assert (short.rounds, short.status, len(short.trace["z"])) == (37, "finished", 38)
    assert short.trace["z"][-1].tobytes() == short.model.nodes.tobytes()
    resumed = ps.resume("run", data=rows(200), rounds=150, quiet=True)
    assert resumed.trace["z"].tobytes() == whole.trace["z"].tobytes()


@pytest.mark.parametrize("shape", [(18,), (8, 18)])
def test_any_start_leads_to_the_same_optimum(shape):
    start = np.random.default_rng(0).normal(size=shape)
    cold, given = (train(data=rows(200, classes=3), init=z) for z in (None, start))
    assert given.status == "converged" and given.objective == pytest.approx(
        cold.objective, abs=2e-12
    )


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("classes", [2, 3])
def test_without_an_intercept_it_is_scikit_learns_fit(classes, form):
    X, y = rows(150, 4, classes)
    result = train(data=(form(X + 1), y), intercept=False, preprocess="none", out="run")
    peer = LogisticRegression(fit_intercept=False, tol=1e-12, solver="newton-cg").fit(X + 1, y)
    assert result.model.z == pytest.approx(peer.coef_.ravel(), abs=2e-5)
    assert ps.load("run").predict_proba(form(X)) == pytest.approx(peer.predict_proba(X), abs=2e-5)


def test_without_an_intercept_the_table_is_that_of_statsmodels():
    X, y = rows(200, 2, classes=0)
    frame = pd.DataFrame({"a": 50 + X[:, 0], "b": X[:, 1], "arm": ["p", "q"] * 100, "y": y + 3})
    for columns in (["a", "b"], ["a", "b", "arm"]):
        options = {"target": "y", "model": "ridge", "l2": 0, "intercept": False}
        result = train(data=frame[[*columns, "y"]], **options)
        peer = sm.OLS(frame.y, pd.get_dummies(frame[columns], prefix_sep="=", dtype=float)).fit()
        table = result.coefficients.set_index("term")
        assert list(table.index) == list(peer.params.index)
        assert list(table.estimate) == pytest.approx(list(peer.params), abs=1e-5 * peer.bse.min())
        assert list(table.std_error) == pytest.approx(list(peer.bse), 1e-6)
        assert result.null_deviance == pytest.approx(peer.uncentered_tss)


@pytest.mark.parametrize("options", [{}, {"actors": 2, "cpus_per_actor": 0}])
def test_shards_from_memory_stay_on_their_nodes(options, kept_actors):
    X, y = rows(90)
    shards = [(X[:10], y[:10]), (X[10:60], y[10:60]), (X[60:], y[60:])]
    result = train(shards=shards, out="run", **options)
    assert list(result.sites.rows) == [10, 50, 30] and result.gap < 1e-12
    assert result.objective == pytest.approx(train(data=(X, y)).objective, abs=2e-12)
    assert (ps.load("run").predict(X) == result.predict(X)).all()


def test_a_faulty_shard_in_memory_is_named():
    X, y = rows(90)
    with pytest.raises(ps.InputError, match=r"shards\[1\]"):
        train(shards=[(X, y), (X, y[:5])])
    with pytest.raises(ps.InputError, match="to be dealt out"):
        train(shards=(X, y))


def test_a_report_takes_results_and_shows_curves_that_coincide():
    a, b, c = (train(**OWN, algorithm=name, rounds=30) for name in ("addopt", "addopt", "gp"))
    page = Path(ps.report([a, b], {"plain": c})).read_text("utf-8")
    assert all(name in page for name in ("run 1 (ADDOPT)", "run 2 (ADDOPT)", "plain (GP)"))
    lower, upper = plots.figure({"a": a.record, "b": b.record}).axes[0].lines
    assert lower.get_linewidth() >= upper.get_linewidth() + 3
