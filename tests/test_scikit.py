import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from pushsaga_ray import PushSAGAClassifier, PushSAGARegressor
from tests.helpers import rows


@parametrize_with_checks([PushSAGAClassifier(), PushSAGARegressor()])
def test_scikit_learns_checks(estimator, check):
    if check.func.__name__.startswith("check_sample_weight_equivalence"):
        # These compare two fits to 1e-7, which is closer than the default tolerance stops.
        estimator = clone(estimator).set_params(tolerance=1e-22, nodes=2, epochs=None)
    check(estimator)


@pytest.mark.parametrize(
    ("ours", "theirs", "classes"),
    [
        (PushSAGAClassifier, LogisticRegression(tol=1e-12, solver="newton-cg"), 3),
        (PushSAGARegressor, Ridge(), 0),
    ],
)
def test_weighted_coefficients_are_scikit_learns(ours, theirs, classes):
    X, y = rows(classes=classes)
    weights = np.random.default_rng(1).uniform(0.2, 3, len(y))
    model = ours(preprocess="none").fit(X, y, sample_weight=weights)
    theirs.fit(X, y, sample_weight=weights)
    np.testing.assert_allclose(model.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(model.intercept_, theirs.intercept_, atol=1e-5)


def test_very_sparse_rows_converge_to_scikit_learns_model():
    X = sparse.random_array((2000, 1000), density=0.005, rng=0, format="csr")
    y = X @ np.random.default_rng(0).normal(size=1000) > 0.3
    ours = PushSAGAClassifier(epochs=300).fit(X, y)
    theirs = LogisticRegression(tol=1e-12, solver="newton-cg").fit(X, y)
    assert ours.result_.status == "converged" and ours.result_.model.encoder.constant < 1
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-4)


def test_in_a_pipeline_and_a_grid_search():
    X, y = rows(120)
    pipeline = make_pipeline(StandardScaler(), PushSAGAClassifier(nodes=3))
    search = GridSearchCV(pipeline, {"pushsagaclassifier__l2": [0.01, 100]}, scoring="neg_log_loss")
    assert search.fit(X, np.array(["no", "yes"])[y]).best_params_ == {
        "pushsagaclassifier__l2": 0.01
    }
    assert set(search.predict(X)) == {"no", "yes"}


def test_too_few_epochs_give_a_warning():
    with pytest.warns(ConvergenceWarning, match="raise epochs"):
        PushSAGAClassifier(epochs=2).fit(*rows())
