"""A run reaches the optimum or says that it did not, and it ends."""

import signal
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from sklearn.datasets import load_breast_cancer

from tests.helpers import PUSHSAGA, rows, train

CANCER = load_breast_cancer(return_X_y=True)


def linked(n, edges):
    A = np.eye(n)
    A[tuple(np.transpose(edges))] = 1
    return A


def chain(n):
    """Each node also links to node 0, so the last one hears 2⁻ⁿ of the mass."""
    return linked(n, [*((i + 1, i) for i in range(n - 1)), *((0, i) for i in range(n))])


def ring(n):
    return linked(n, [((i + 1) % n, i) for i in range(n)])


def barbell(n):
    A = np.kron(np.eye(2), np.ones((n // 2, n // 2)))
    A[0, -1] = A[-1, 0] = 1
    return A


def star(n):
    return linked(n, [*((0, i) for i in range(n)), *((i, 0) for i in range(n))])


def table(kind, rng, count=200):
    """Columns, and well-scaled ones with the same span."""
    Z = rng.normal(size=(count, 3))
    if kind == "scaled":
        return (Z + rng.choice([0, 100], 3)) * 10.0 ** rng.integers(-6, 7, 3), Z
    if kind == "powers":
        year, powers = rng.integers(2000, 2021, (count, 1)).astype(float), np.arange(1, 4)
        return year**powers, ((year - 2010) / 6) ** powers
    if kind == "near":
        return np.c_[Z[:, :2], Z[:, 0] + 10.0 ** -rng.integers(2, 6) * Z[:, 2]], Z
    if kind == "copies":
        return np.c_[Z, Z[:, 0], Z.sum(axis=1)], Z
    return Z, Z


def loss(scores, y, model):
    if model == "ridge":
        return np.mean((scores - y) ** 2) / np.var(y)
    return np.mean(np.logaddexp(0, scores) - y * scores)


def least_loss(Z, y, model):
    """By iteratively reweighted least squares."""
    A, scores = np.c_[Z, np.ones(len(Z))], np.zeros(len(Z))
    for _ in range(25):
        mean = scores if model == "ridge" else special.expit(scores)
        root = np.ones(len(Z)) if model == "ridge" else np.sqrt(mean * (1 - mean))
        scores = scores + A @ np.linalg.lstsq(root[:, None] * A, (y - mean) / root)[0]
    return loss(scores, y, model)


def drawn(seed):
    rng = np.random.default_rng(seed)
    X, Z = table(rng.choice(["plain", "scaled", "powers", "near", "copies"]), rng)
    model, y = rng.choice(["ridge", "logistic"]), Z @ rng.normal(0, 0.5, 3) + rng.normal(size=200)
    y = y if model == "ridge" else (y > 0) * 1.0
    options = {
        "topology": rng.choice([chain, ring, barbell, star])(rng.choice([4, 4, 6, 12, 40])),
        "dtype": rng.choice(["float64", "float32"]),
        "preprocess": rng.choice(["standardize", "none"]),
        "precondition": rng.choice(["auto", "auto", "off"]),
        "optimum": bool(rng.integers(2)),
    }
    return X, Z, y, str(model), options


@pytest.mark.parametrize("seed", [*range(40), 187, 234])
def test_a_run_agrees_with_an_independent_solver_or_says_that_it_did_not_converge(
    seed, monkeypatch
):
    monkeypatch.setattr("pushsaga_ray.control.stopping.MOST_ROUNDS", 100_000)
    monkeypatch.setattr("pushsaga_ray.control.stopping.MOST_EPOCHS", 1000)
    X, Z, y, model, options = drawn(seed)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        result = train(data=(X, y), model=model, l2=0, **options)
    excess = loss(result.model.scores(X)[:, 0], y, model) - least_loss(Z, y, model)
    assert result.rounds <= 102_000
    if result.status == "diverged" or result.gave_up:
        assert result.message and "floor of float" not in result.message
    else:
        assert excess < (1e-9 if options["dtype"] == "float64" else 2e-5)


@pytest.mark.parametrize("precondition", ["auto", "off"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_long_chain_says_early_that_it_is_slow_and_then_gives_up(pushsaga, precondition, dtype):
    np.savez("cancer.npz", X=CANCER[0], y=CANCER[1])
    links = [f"{i} {i + 1}\n{i + 1} 0\n" for i in range(39)]
    with open("chain.txt", "w") as file:
        file.writelines(links)
    code, _, err = pushsaga(
        *("run", "--data", "cancer.npz", "--topology", "chain.txt", "--actors", "none"),
        *("--dtype", dtype, "--precondition", precondition, "--out", "run"),
    )
    assert code == 4 and "The graph mixes slowly" in err and "floor of float" not in err
    assert err.index("This graph mixes slowly") < err.index("epoch 0")
    assert pd.read_csv("run/metrics.csv")["round"].max() < 50_000


def test_a_long_ring_has_a_row_every_thousand_rounds_and_ends():
    result = train(data=CANCER, topology="ring", nodes=160)
    assert result.gave_up and result.rounds < 50_000 and "mixes slowly" in result.notes[0]
    assert result.history["round"].diff().max() <= 1010


@pytest.mark.slow
def test_a_slow_run_shows_progress_and_answers_ctrl_c():
    options = "--nodes 160 --topology ring --actors none --precondition on --epochs 100000000"
    with subprocess.Popen(
        [*PUSHSAGA, "run", "--classes", "3,8", *options.split()],
        stderr=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as run:
        lines = (line for line in run.stderr if line.startswith("epoch"))
        assert next(lines).startswith("epoch 0") and not next(lines).startswith("epoch 0")
        run.send_signal(signal.SIGINT)
        assert "Interrupted" in run.communicate()[0] and run.returncode == 130


def test_a_run_with_a_limit_or_at_the_optimum_has_not_given_up():
    assert not train(data=CANCER, topology=chain(40), epochs=300, tolerance=1e-9).gave_up
    exact = train(data=rows(), optimum=False, tolerance=1e-60)
    assert "floor of float precision" in exact.message and not exact.gave_up


@pytest.mark.parametrize("preprocess", ["standardize", "none"])
@pytest.mark.parametrize("degree", [2, 3, 4])
def test_powers_of_a_year_are_fitted(preprocess, degree):
    rng, powers = np.random.default_rng(degree), np.arange(1, degree + 1)
    year = rng.integers(1950, 2021, (300, 1)).astype(float)
    Z = ((year - 1985) / 20) ** powers
    y = Z @ rng.normal(size=degree) + rng.normal(size=300)
    result = train(data=(year**powers, y), model="ridge", l2=0, preprocess=preprocess)
    assert result.status == "converged" and result.rounds < 500
    found = loss(result.predict(year**powers), y, "ridge")
    assert found == pytest.approx(least_loss(Z, y, "ridge"), rel=1e-8)
    exact, highest = sm.OLS(y, sm.add_constant(Z)).fit(), result.coefficients.iloc[-1]
    assert highest.estimate * 20**degree == pytest.approx(exact.params[-1], rel=1e-5)
    assert highest.statistic == pytest.approx(exact.tvalues[-1], rel=1e-4)


def test_the_cubic_sample(real_data):
    result = train(data=real_data / "misread/cubic.csv", model="ridge", l2=0)
    assert result.status == "converged" and result.deviance == pytest.approx(296.297, abs=1e-3)
