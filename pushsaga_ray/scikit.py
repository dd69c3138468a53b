"""scikit-learn estimators that train over a simulated or a real network."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from pushsaga_ray.api import run
from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.data.read.frames import named_frame
from pushsaga_ray.errors import InputError, RunError, some
from pushsaga_ray.graphs.build import DEFAULT_NODES
from pushsaga_ray.results.model import probabilities
from pushsaga_ray.usercode import Keywords

_BY_COLUMN = {"drop", "categorical", "missing", "offset", "exposure", "weights", "complete_rows"}


@dataclass(kw_only=True, eq=False, repr=False)
class _PushSAGA(BaseEstimator):
    """The parameters are the options of `run`; `options` takes any other.

    `epochs="auto"` sets no limit for a preconditioned fit, and 5,000 for a plain one.

    After `fit`, `result_` is the run's `Result`, and `n_iter_` its epochs. `coef_` and
    `intercept_` apply to the raw features, except under `unit-norm`, which is not linear.
    """

    l2: float | None = None
    preprocess: str | None = None
    nodes: int | None = None
    topology: object = "exponential"
    partition: str = "iid"
    algorithm: str = "push-saga"
    update: str | None = None
    step_size: float | str = "auto"
    batch_size: int | None = None
    epochs: int | str | None = "auto"
    tolerance: float = 1e-14
    seed: int = 0
    actors: int | str = "auto"
    options: Keywords | None = None
    precondition: str = "auto"
    l1: float = 0.0

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @property
    def coef_(self) -> Array:
        return self._linear()[0]

    @property
    def intercept_(self) -> Array:
        return self._linear()[1]

    def _train(
        self,
        model: str,
        X: Matrix,
        y: Array,
        sample_weight: ArrayLike | None,
        scale: float = 1,
        **own: object,
    ) -> Self:
        options = self.get_params(deep=False) | own | {"tolerance": self.tolerance * scale}
        options |= {"model": model, "optimum": False, "quiet": True} | (
            options.pop("options") or {}
        )
        if options["update"] is None:
            del options["update"]
        if options["epochs"] == "auto":
            options["epochs"] = None
            if not options["tolerance"] or not Settings.create(**options).is_preconditioned:
                options["epochs"] = 5000
        rows = len(y) if sample_weight is None else np.count_nonzero(np.asarray(sample_weight))
        if self.nodes is None and 0 < rows < DEFAULT_NODES:
            options["nodes"] = rows
        result = run(data=(X, y), sample_weight=sample_weight, **options)
        if result.status == "diverged":
            raise RunError(f"The run diverged. {result.message}")
        if result.status != "converged":
            advice = "; raise epochs or l2" * (result.status == "finished")
            warnings.warn(
                f"No convergence in {result.epochs} epochs{advice}. {result.message}",
                ConvergenceWarning,
                stacklevel=3,
            )
        self.result_, self.n_iter_ = result, result.epochs
        return self

    def _scores(self, X: Matrix) -> Array:
        check_is_fitted(self)
        frame, names = named_frame(X), list(getattr(self, "feature_names_in_", ()))
        if frame is None or not names:
            X = validate_data(self, X, accept_sparse="csr", reset=False)
            is_table = names and self.result_.model.encoder.schema.kind == "table"
            X = pd.DataFrame(X, columns=names) if is_table else X
        elif self.result_.model.encoder.schema.kind == "table":
            X = frame.to_native()
        elif lacking := [name for name in names if name not in frame.columns]:
            raise InputError(f"X lacks the column {some(lacking)}; it has {some(frame.columns)}.")
        else:
            X = check_array(frame[:, names].to_numpy())
        return self.result_.model.scores(X)

    def _validated(self, X: Matrix, y: ArrayLike, **checks: bool) -> tuple[Matrix, Array]:
        """A frame of numbers becomes a matrix. Any other is read as `run` reads a table."""
        frame = named_frame(X)
        if frame is None:
            return tuple(validate_data(self, X, y, accept_sparse="csr", **checks))
        kinds = frame.schema.dtypes()
        by_column = _BY_COLUMN & set(self.options or ())
        if not by_column and all(kind.is_numeric() or kind.is_boolean() for kind in kinds):
            X, labels = validate_data(self, frame.to_numpy(), y, **checks)
        else:
            X, labels = frame.to_native(), validate_data(self, y=y, **checks)
        self.n_features_in_, self.feature_names_in_ = len(kinds), np.array(frame.columns, object)
        return X, labels

    def _linear(self) -> tuple[Array, Array]:
        check_is_fitted(self)
        encoder = self.result_.model.encoder
        if encoder.preprocess == "unit-norm":
            raise AttributeError("Under unit-norm the model is not linear in the raw features.")
        z = self.result_.model.z.reshape(-1, encoder.width)
        z = z[0] if isinstance(self, RegressorMixin) else z
        coefficients = z[..., : len(encoder.scale)] / encoder.scale
        return coefficients, z[..., -1] * encoder.constant - coefficients @ encoder.centre


@dataclass(kw_only=True, eq=False, repr=False)
class PushSAGAClassifier(ClassifierMixin, _PushSAGA):
    """Logistic regression. With `l2=None` it is `LogisticRegression(C=1)` on standardised rows.

    >>> X, y = [[0.0], [1.0], [2.0], [3.0]], ["low", "low", "high", "high"]
    >>> ps.PushSAGAClassifier(actors="none").fit(X, y).predict([[0.5], [2.5]]).tolist()
    ['low', 'high']
    """

    class_weight: str | dict[Any, float] | None = None

    def fit(self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        X, y = self._validated(X, y)
        check_classification_targets(y)
        classes, numbers = np.unique(y, return_inverse=True)
        self._train("logistic", X, numbers, sample_weight, class_weight=self._by_number(classes))
        self.classes_ = classes[self.result_.model.classes]
        return self

    def decision_function(self, X: Matrix) -> Array:
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Matrix) -> Array:
        return probabilities(self._scores(X))

    def predict(self, X: Matrix) -> Array:
        likeliest = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[likeliest])

    def _by_number(self, classes: Array) -> str | dict[int, float] | None:
        """`class_weight` for the classes' numbers. A fold may lack a class that it names."""
        given = self.class_weight
        if not isinstance(given, dict):
            return given
        found = {i: given[label] for i, label in enumerate(classes) if label in given}
        if len(found) < min(len(given), len(classes)):
            raise InputError(f"class_weight names {some(given)}; the classes are {some(classes)}.")
        return found


class PushSAGARegressor(RegressorMixin, _PushSAGA):
    """Ridge regression. With `l2=None` it is `Ridge(alpha=1)` on standardised rows.

    The tolerance is relative to the variance of y.

    >>> X, y = [[0.0], [1.0], [2.0], [3.0]], [0.0, 2.0, 4.0, 6.0]
    >>> ps.PushSAGARegressor(actors="none").fit(X, y).coef_.round(3).tolist()
    [1.6]
    """

    def fit(self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        X, y = self._validated(X, y, y_numeric=True)
        y = y.astype(float)
        return self._train("ridge", X, y, sample_weight, float(np.var(y) or y[0] ** 2 or 1))

    def predict(self, X: Matrix) -> Array:
        return self._scores(X)[:, 0]
