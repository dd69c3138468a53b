"""Choosing among different problems: held-out figures, rankings and folds."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import pushsaga_ray as ps
from pushsaga_ray.tuning.ranking import Trial
from pushsaga_ray.tuning.result import SweepResult
from tests.helpers import rows, train

GRID = [1e-4, 1e-2, 1.0]


def table(count=240, seed=0, shift=0.0):
    X, y = rows(count, 12, seed=seed)
    frame = pd.DataFrame(X * 3 + shift).add_prefix("x")
    return frame.assign(kind=np.array(list("abc"))[np.arange(count) % 3], y=y)


def sklearn_loss(fitted, held, l2, target="y"):
    words = fitted.drop(columns=target).select_dtypes(exclude="number").columns
    one_hot = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    model = make_pipeline(
        make_column_transformer((one_hot, words), remainder=StandardScaler()),
        LogisticRegression(C=1 / (l2 * len(fitted)), solver="newton-cholesky", tol=1e-10),
    ).fit(fitted.drop(columns=target), fitted[target])
    chances = model.predict_proba(held.drop(columns=target))
    return log_loss(held[target], chances, labels=model.classes_)


@pytest.mark.parametrize("model", ["logistic", "mlp", "torch", "tree"])
def test_every_model_reports_its_test_loss_and_auc(model):
    X, y = rows(200)
    options = {"model": torch.nn.Linear(5, 2) if model == "torch" else model, "epochs": 3}
    options = {"algorithm": "tree-saga"} if model == "tree" else options
    result = train(data=(X[:140], y[:140], X[140:], y[140:]), nodes=3, **options)
    chances, history = result.predict_proba(X[140:])[:, 1], result.history
    assert result.test_loss == pytest.approx(log_loss(y[140:], chances), rel=1e-5)
    assert result.test_auc == pytest.approx(roc_auc_score(y[140:], chances), abs=2e-3)
    assert history.test_loss.iloc[-1] == result.test_loss != history.test_loss[0]
    assert history.test_auc.iloc[-1] == result.test_auc and history.test_auc.notna().all()


def test_a_torch_regression_reports_its_own_loss():
    X, y = rows(100, classes=0)
    data = X[:70], y[:70], X[70:], y[70:]
    result = train(data=data, model=torch.nn.Linear(5, 1), loss="mse", nodes=2, epochs=2)
    square = np.mean((result.predict(X[70:]) - y[70:]) ** 2)
    assert (result.test_loss, result.test_rmse) == pytest.approx((square, square**0.5), rel=1e-5)


@pytest.mark.parametrize("model", ["logistic", "mlp"])
def test_no_fold_starts_from_a_model_that_has_seen_its_rows(model):
    rng = np.random.default_rng(0)
    noise = {"data": (rng.normal(size=(120, 60)), rng.integers(2, size=120)), "model": model}
    seen = train(**noise, epochs=30, nodes=2)
    options = noise | {"epochs": 1, "folds": 3, "nodes": 2}
    cold = train(**options).validation.test_loss.tolist()
    for init in seen, seen.model.z:
        warm = train(**options, init=init)
        assert warm.validation.test_loss.tolist() == cold
        assert "The folds start without init" in " ".join(warm.notes)
    curves = [
        ps.sweep(**options, l2=[0.01, 0.1], actors="none", quiet=True, **init).curve
        for init in ({}, {"init": seen})
    ]
    assert curves[0].test_loss.tolist() == curves[1].test_loss.tolist()


def test_folds_give_the_curve_of_scikit_learn_and_a_refit():
    data = table()
    found = ps.sweep(data=data, l2=GRID, folds=4, actors="none", quiet=True, out="cv")
    folds = found.refit.folds
    assert np.bincount(folds).tolist() == [60] * 4
    losses = np.array(
        [[sklearn_loss(data[folds != k], data[folds == k], l2) for k in range(4)] for l2 in GRID]
    )
    assert found.curve.test_loss.tolist() == pytest.approx(losses.mean(axis=1), abs=1e-5)
    assert found.curve.test_loss_se.tolist() == pytest.approx(losses.std(1, ddof=1) / 2, abs=1e-5)
    assert found.best["l2"] == GRID[losses.mean(axis=1).argmin()] == 0.01 and not found.notes
    whole = train(data=data, l2=0.01).predict_proba(data)
    for refit in found.refit, ps.load("cv/best"):
        assert refit.predict_proba(data) == pytest.approx(whole, abs=1e-4)
    with pytest.raises(ps.InputError, match="Its best model is the run in cv/best"):
        train(data=data, init="cv")
    assert "test_loss_se" in Path("cv/sweep.csv").read_text()
    again = ps.sweep(data=data, l2=GRID, folds=4, actors="none", quiet=True, out="cv")
    assert again.table == found.table


def test_folds_on_adult_pick_what_scikit_learn_picks(real_data):
    data = pd.read_csv(real_data / "tables/adult.data.gz", header=None, skipinitialspace=True)
    data = data.add_prefix("c").rename(columns={"c14": "y"}).fillna("unstated")
    grid = [1e-5, 1e-4, 1e-3]
    found = ps.sweep(data=data, l2=grid, folds=5, actors="none", quiet=True)
    folds = found.refit.folds
    curve = [
        np.mean([sklearn_loss(data[folds != k], data[folds == k], l2) for k in range(5)])
        for l2 in grid
    ]
    assert found.curve.test_loss.tolist() == pytest.approx(curve, abs=1e-5)
    assert found.best["l2"] == grid[np.argmin(curve)]


@pytest.mark.parametrize("weighting", ["sample", "node"])
def test_a_site_that_is_left_out_has_no_say(weighting):
    sites = [table(40 + 20 * i, i, shift=2.0 * i) for i in range(3)]
    sites[0].loc[:5, "kind"] = "only here"
    options = {"l2": 0.05, "weighting": weighting, "topology": "ring"}
    result = train(shards=sites, folds="sites", **options)
    for i, fold in result.validation.iterrows():
        alone = train(shards=sites[:i] + sites[i + 1 :], test_data=sites[i], **options)
        assert (fold.test_loss, fold.test_auc) == pytest.approx(
            (alone.test_loss, alone.test_auc), abs=1e-5
        )
        assert (fold.status, fold.test_rows) == ("converged", len(sites[i]))
    assert "Cross-validated with each site left out: loss" in repr(result)


@pytest.mark.parametrize("transport", ["refs", "direct"])
def test_folds_of_files_are_the_same_on_actors(transport, local_ray):
    Path("parts").mkdir()
    for i in range(3):
        table(50, i).to_parquet(f"parts/{i}.parquet")
    source = {"data": "parts", "nodes": 3} if transport == "refs" else {"shards": "parts/*"}
    options = source | {"l1": [0.03, 0.003], "folds": 3, "quiet": True}
    alone = ps.sweep(**options, actors="none")
    assert alone.curve.equals(ps.sweep(**options, actors=2, transport=transport).curve)
    assert sum(fold["test_rows"] for fold in alone.all_trials[0].outcome["by_fold"]) == 150


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"folds": "sites"}, "leaves out one of the shards"),
        ({"folds": 1}, "folds must be"),
        ({"folds": 2, "nodes": 40}, "two rows on each node"),
    ],
)
def test_folds_that_cannot_be_made(options, words):
    with pytest.raises(ps.InputError, match=words):
        train(data=rows(), **options)


def swept(metric=None, **losses):
    """Two problems, each on a slow and a fast graph. The worse problem is the quicker."""
    trials = []
    for l2, epochs in (0.1, 40), (10, 4):
        for topology, factor in ("ring", 3), ("star", 1):
            labels = {"l2": l2, "topology": topology}
            outcome = {"status": "converged", "epoch": epochs * factor, "score": 0.0}
            outcome |= {"round": epochs * factor, "bytes_sent": 1, "step_size": 1.0}
            outcome |= {name: values[l2 == 10] - 1e-6 * factor for name, values in losses.items()}
            graph = ps.make_graph(topology, 4)
            trials.append(Trial(len(trials), labels, ps.Settings.create(**labels), graph, outcome))
    return SweepResult(trials, None, metric)


def test_a_mixed_sweep_ranks_problems_by_loss_and_graphs_by_cost():
    result = swept(test_loss=(0.39, 0.45))
    order = [(0.1, "star"), (0.1, "ring"), (10, "star"), (10, "ring")]
    assert [(row["l2"], row["topology"]) for row in result.table] == order
    assert [(row["l2"], row["topology"]) for row in result.trials] == order
    assert result.table[0]["ranked_by"] == "test_loss, then cost"
    assert result.notes == ["The best l2, 0.1, is the lowest that was tried. Try lower ones too."]
    assert swept("test_auc", test_loss=(0.39, 0.45), test_auc=(0.7, 0.8)).best["l2"] == 10
    assert swept("rounds", test_loss=(0.39, 0.45)).table[0]["ranked_by"] == "rounds"


def test_without_held_out_rows_a_sweep_says_how_to_get_some():
    assert swept().verdict.startswith("Fastest") and "folds" in repr(swept())
    with pytest.raises(ps.InputError, match="metric test_auc needs held-out rows"):
        ps.sweep(data=rows(), l2=GRID, metric="test_auc")
    with pytest.raises(ps.InputError, match="test_auc"):
        ps.sweep(data=rows(), l2=GRID, metric="auc")


def test_a_sweep_of_the_penalty_is_preconditioned_and_ranked_by_loss(local_ray, pushsaga):
    table().to_csv("rows.csv", index=False)
    flags = "--data", "rows.csv", "--test-fraction", 0.3, "--out", "sweep"
    code, out, _ = pushsaga("sweep", *flags, "--l2", "0.0001,0.01,10")
    runs = [
        train(data="rows.csv", test_fraction=0.3, l2=l2, tolerance=1e-10) for l2 in (1e-4, 0.01, 10)
    ]
    outcomes = json.loads(Path("sweep/sweep.json").read_text())["outcomes"]
    assert [(o["round"], o["test_loss"]) for o in outcomes] == [
        (r.rounds, r.test_loss) for r in runs
    ]
    assert code == 0 and f"Best: l2 {min(runs, key=lambda r: r.test_loss).settings.l2};" in out


def test_a_trial_reports_its_loss_and_its_checkpoint_opens(local_ray, tmp_path):
    from ray import tune

    X, y = rows(120)
    fixed = {"data": (X[:80], y[:80], X[80:], y[80:]), "l2": 0.01}
    run_config = tune.RunConfig(storage_path=str(tmp_path), verbose=0)
    (trial,) = tune.Tuner(ps.trainable(**fixed), run_config=run_config).fit()
    loaded = ps.load(trial.checkpoint)
    assert trial.metrics["test_loss"] == pytest.approx(
        log_loss(y[80:], loaded.predict_proba(X[80:]))
    )
    assert loaded.status == "converged" and loaded.test_auc == trial.metrics["test_auc"]
