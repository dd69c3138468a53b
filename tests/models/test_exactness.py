"""Decentralized training gives the model that pooling the rows would give."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_svmlight_file, load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

import pushsaga_ray as ps
from tests.helpers import rows, train

LINKS = (
    "source,target\nalpha,beta\nbeta,gamma\ngamma,delta\ndelta,omega\nomega,alpha\nalpha,gamma\n"
)
SITES = ("alpha", "beta", "gamma", "delta", "omega")


def scikit_learns(frame, target):
    """Its probabilities: numbers filled with their mean and standardised, text one-hot."""
    X = frame.drop(columns=target)
    numbers = X.select_dtypes("number")
    parts = [StandardScaler().fit_transform(numbers.fillna(numbers.mean()))]
    parts += [pd.get_dummies(X[name]) for name in X.columns.difference(numbers.columns)]
    A = np.hstack(parts).astype(float)
    model = LogisticRegression(solver="newton-cg", tol=1e-13, max_iter=1000)
    return model.fit(A, frame[target]).predict_proba(A)


@pytest.fixture(params=["heart_scale", "penguins", "wine"])
def table(request):
    """The source as a user gives it, the same rows as a frame, and the label's name."""
    if request.param == "wine":
        frame = load_wine(as_frame=True).frame
        return frame, frame, "target"
    tables = request.getfixturevalue("real_data") / "tables"
    if request.param == "penguins":
        return tables / "penguins.csv", pd.read_csv(tables / "penguins.csv"), "species"
    X, y = load_svmlight_file(str(tables / "heart_scale"))
    frame = pd.DataFrame(X.toarray()).add_prefix("x").assign(label=y)
    return tables / "heart_scale", frame, "label"


def test_the_defaults_give_scikit_learns_probabilities(table):
    source, frame, target = table
    result = train(data=source, target=target, tolerance=1e-14)
    assert result.status == "converged"
    assert np.abs(result.predict_proba(source) - scikit_learns(frame, target)).max() < 1e-5


def write_sites(frame, target):
    """Five uneven files, sorted by label, each with its own order of columns."""
    Path("sites").mkdir()
    Path("links.csv").write_text(LINKS)
    frame = frame.sort_values(target, kind="stable")
    cuts = (len(frame) * np.array([0, 0.1, 0.4, 0.55, 0.8, 1])).astype(int)
    for i, name in enumerate(SITES):
        part = frame.iloc[cuts[i] : cuts[i + 1]]
        part[np.roll(frame.columns, i)].to_csv(f"sites/{name}.csv", index=False)


def test_uneven_shards_over_an_unbalanced_graph_give_the_same_model(table):
    _, frame, target = table
    write_sites(frame, target)
    result = train(shards="sites/*.csv", topology="links.csv", target=target, tolerance=1e-14)
    assert result.status == "converged" and not result.record.graph.is_balanced
    assert np.abs(result.predict_proba(frame) - scikit_learns(frame, target)).max() < 1e-5


@pytest.mark.slow
def test_the_driver_never_opens_a_shard():
    write_sites(load_wine(as_frame=True).frame, "target")
    script = """
import sys
import pushsaga_ray as ps
opened = []
sys.addaudithook(lambda event, args: event == "open" and opened.append(str(args[0])))
for actors in ("per-node", "none"):
    result = ps.run(shards="sites/*.csv", topology="links.csv", epochs=1, actors=actors,
                    optimum=True, quiet=True)
    print(result.actors, len({p for p in opened if "/sites/" in p}), result.objective, result.gap)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    on_ray, here = (line.split() for line in done.stdout.splitlines())
    assert (on_ray[:2], here[:2]) == (["5", "0"], ["0", "5"])
    assert on_ray[2:] == here[2:]


def test_the_optimum_from_shards_is_the_pooled_one():
    frame = load_wine(as_frame=True).frame
    write_sites(frame, "target")
    sharded = train(shards="sites/*.csv", optimum=True, epochs=0)
    assert sharded.optimum == pytest.approx(train(data=frame, epochs=0).optimum, abs=1e-14)


def test_libsvm_shards_whose_index_ranges_differ():
    Path("a.svm").write_text("1 0:1 2:0.5\n-1 1:1\n")
    Path("b.svm").write_text("1 2:1\n-1 1:0.5 5:2\n")
    Path("all").write_text(Path("a.svm").read_text() + Path("b.svm").read_text())
    sharded, pooled = train(shards="*.svm", tolerance=1e-20), train(data="all", nodes=1)
    np.testing.assert_allclose(sharded.model.z, pooled.model.z, atol=1e-5)


def test_shards_that_disagree_on_a_column_are_refused():
    Path("a.csv").write_text("u,v,label\n1,2,0\n")
    Path("b.csv").write_text("u,label\n1,1\n")
    with pytest.raises(ps.InputError, match=r"Only one of .*a.csv and .*b.csv has the column v"):
        train(shards="*.csv")


@pytest.mark.slow
def test_the_papers_mnist_problem(real_data):
    problem = {"data": real_data / "mnist", "classes": (2, 6), "train_size": 12000, "nodes": 16}
    problem |= {"preprocess": "unit-norm", "step_size": 4.16}
    result = train(**problem, epochs=70, tolerance=1e-15)
    assert result.optimum == pytest.approx(0.10030170813972442, abs=1e-14)
    assert result.status == "converged" and result.epochs <= 60
    assert result.test_accuracy == pytest.approx(0.97964, abs=1e-5)
    for algorithm in ("sgp", "saddopt"):
        gaps = train(**problem, epochs=30, algorithm=algorithm).history.gap
        assert 3e-4 < gaps[15:].median() < 3e-3


@pytest.mark.parametrize(
    "options", [{"nodes": 1}, {"nodes": 24}, {"nodes": 4, "partition": "by-label"}], ids=str
)
def test_one_node_one_row_a_node_and_one_class_a_node(options):
    X, y = rows(24)
    result = train(data=(X, y), tolerance=1e-14, **options)
    expected = scikit_learns(pd.DataFrame(X).add_prefix("x").assign(y=y), "y")
    assert np.abs(result.predict_proba(X) - expected).max() < 1e-5
