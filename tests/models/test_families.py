"""Poisson regression, a family of the user's own, and the L1 penalty, against other solvers."""

import numpy as np
import pytest
from scipy import sparse, special
from sklearn.linear_model import ElasticNet, GammaRegressor, LogisticRegression, PoissonRegressor

import pushsaga_ray as ps
from tests.helpers import assert_same_run, rows, train

X = rows(400, 5)[0]
ETA = X @ [0.5, -0.3, 0.2, 0, 0.1]
RAW = {"preprocess": "none", "topology": "ring-plus:0.3", "partition": "uneven"}


def gamma(exp=np.exp):
    return ps.Family(
        value=lambda eta, y: y * exp(-eta) + eta,
        slope=lambda eta, y: 1 - y * exp(-eta),
        curvature=lambda eta, y: y * exp(-eta),
        link=np.log,
    )


@pytest.mark.parametrize("precondition", ["auto", "off"])
@pytest.mark.parametrize("level", [-2, 1, 9])
def test_poisson_is_scikit_learns(precondition, level):
    y = np.random.default_rng(0).poisson(np.exp(ETA + level))
    options = {"precondition": precondition, "l2": 0.01, "tolerance": 1e-12 * np.exp(level)}
    ours = train(data=(X, y), model="poisson", **RAW | options)
    theirs = PoissonRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-12).fit(X, y)
    assert ours.status == "converged" and (ours.rounds < 1000 or precondition == "off")
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-4)


def test_poisson_refuses_a_negative_count():
    with pytest.raises(ps.InputError, match="targets of 0 or more"):
        train(data=(X, np.round(ETA)), model="poisson")


@pytest.mark.parametrize("exp", [np.exp, lambda v: special.exp2(v / np.log(2))])
def test_a_family_of_ones_own_runs_everywhere(local_ray, exp):
    y = np.random.default_rng(0).gamma(3, np.exp(ETA) / 3)
    task = {"data": (X, y), "model": gamma(exp), "l2": 0.01, "nodes": 4} | RAW
    ours = train(**task, out="run")
    theirs = GammaRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-12).fit(X, y)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-5)
    assert (ps.load("run", model=task["model"]).predict(X) == ours.predict(X)).all()
    assert_same_run(ours, train(**task, actors=2))


def test_a_slip_in_a_derivative_is_named():
    with pytest.raises(ps.InputError, match="curvature is not the derivative of its slope"):
        ps.Family(lambda e, y: (e - y) ** 2, lambda e, y: 2 * (e - y), lambda e, y: 1, lambda m: m)


def regression(is_sparse):
    rng = np.random.default_rng(0)
    A = sparse.random_array((600, 400), density=0.03, rng=0, format="csr")
    A = A if is_sparse else rng.normal(size=(300, 40)) + rng.normal(size=(300, 1))
    truth = rng.normal(size=A.shape[1]) * (rng.random(A.shape[1]) < 0.3)
    return A, A @ truth + rng.normal(0, 0.3, A.shape[0]) + 5


@pytest.mark.parametrize("precondition", ["auto", "off"])
@pytest.mark.parametrize("share", [1, 0.5])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_lasso_and_elastic_net_are_scikit_learns(is_sparse, share, precondition):
    (A, y), alpha = regression(is_sparse), 0.002 if is_sparse else 0.1
    options = {"l1": alpha * share, "l2": alpha * (1 - share), "precondition": precondition}
    ours = ps.PushSAGARegressor(**RAW | options).fit(A, y)
    theirs = ElasticNet(alpha, l1_ratio=share, tol=1e-14, max_iter=10**5).fit(A, y)

    def objective(model):
        penalty = share * np.abs(model.coef_).sum() + (1 - share) / 2 * model.coef_ @ model.coef_
        return np.mean((model.predict(A) - y) ** 2) / 2 + alpha * penalty

    assert 0 < np.count_nonzero(theirs.coef_) < 0.7 * A.shape[1]
    assert ((ours.coef_ == 0) == (theirs.coef_ == 0)).all()
    assert objective(ours) == pytest.approx(objective(theirs), abs=1e-10)
    assert ours.result_.objective == pytest.approx(objective(theirs), abs=1e-10)
    assert ours.result_.rounds < 1000 or precondition == "off"


@pytest.mark.parametrize("classes", [2, 3])
def test_logistic_lasso_is_scikit_learns(classes):
    A, y = rows(300, 12, classes)
    ours = ps.PushSAGAClassifier(l1=0.03, l2=0, **RAW).fit(A, y)
    theirs = LogisticRegression(C=1 / 9, l1_ratio=1, solver="saga", tol=1e-12, max_iter=10**4)
    assert (theirs.fit(A, y).coef_ == 0).any() and ours.result_.status == "converged"
    assert ((ours.coef_ == 0) == (theirs.coef_ == 0)).all()
    np.testing.assert_allclose(ours.predict_proba(A), theirs.predict_proba(A), atol=1e-5)


def test_l1_gives_the_same_bits_on_actors_and_after_a_resume(local_ray):
    task = {"data": regression(False), "model": "ridge", "l1": 0.1, "nodes": 4}
    alone = train(**task, tolerance=1e-12)
    train(**task, tolerance=1e-3, out="run")
    resumed = ps.resume("run", data=task["data"], tolerance=1e-12, actors=2, quiet=True)
    assert_same_run(alone, resumed)
