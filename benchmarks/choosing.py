"""On adult: cross-validation and one-row scoring against scikit-learn, and warm starts."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import pushsaga_ray as ps
from benchmarks.harness import Data, interleaved, listing, ratio, timed, train
from benchmarks.tables import table

GRID = np.geomspace(1e-6, 1e-1, 10).tolist()
fit = partial(train, actors="none", quiet=True)


def pipeline(X: pd.DataFrame, last: object) -> Any:
    words = X.select_dtypes(exclude="number").columns
    one_hot = OneHotEncoder(handle_unknown="ignore")
    return make_pipeline(
        make_column_transformer((one_hot, words), remainder=StandardScaler()), last
    )


def cross_validation(adult: pd.DataFrame) -> Iterator[str]:
    """The peer's tolerance is the loosest at which its curve is right to 1e-5."""
    X, y = adult.drop(columns="y"), adult.y
    ours = partial(ps.sweep, data=adult, l2=GRID, folds=5, actors="none", quiet=True)
    found = ours()
    assert found.refit is not None
    folds, curve = PredefinedSplit(found.refit.folds), found.curve.test_loss.to_numpy()
    Cs = 1 / (np.array(GRID) * 0.8 * len(X))

    def theirs(solver: str, tol: float) -> Any:
        options = {"cv": folds, "scoring": "neg_log_loss", "max_iter": 10_000, "n_jobs": 2}
        search = LogisticRegressionCV(Cs=Cs[::-1], solver=solver, tol=tol, **options)
        return pipeline(X, search).fit(X, y)[-1]

    contenders = {"ours": timed(ours)}
    for solver in "newton-cholesky", "lbfgs":
        for tol in 1e-4, 1e-6, 1e-8:
            scores = theirs(solver, tol).scores_
            losses = -np.reshape(
                next(iter(scores.values())) if isinstance(scores, dict) else scores, (5, -1)
            )
            # It learns its preprocessing from all rows, which alone moves its curve a little.
            off = np.abs(losses.mean(axis=0)[::-1] - curve).max()
            yield f"{solver} at {tol:g}: its curve is within {off:.0e} of ours"
            if off < 1e-5 or tol == 1e-8:
                contenders[solver] = timed(partial(theirs, solver, tol))
                break
    times = interleaved(contenders, 5)
    yield from listing(times)
    yield ratio(times, "ours", min(times.keys() - {"ours"}, key=times.__getitem__), "at most 1")


def scoring(adult: pd.DataFrame) -> Iterator[str]:
    X, result = adult.drop(columns="y"), fit(data=adult)
    peer, one = pipeline(X, LogisticRegression(solver="newton-cholesky")).fit(X, adult.y), X[:1]
    calls = {
        "scikit-learn": partial(peer.predict_proba, one),
        "a frame": partial(result.predict_proba, one),
        "a dict": partial(result.predict_proba, one.iloc[0].to_dict()),
        "an unseen category": partial(result.predict_proba, one.assign(c1="new")),
    }
    times = interleaved(
        {name: timed(partial(timeit, call, number=50), 50) for name, call in calls.items()}
    )
    yield from listing(times)
    yield from (ratio(times, name, "scikit-learn", "at most 1") for name in list(calls)[1:])


def warm_starts(adult: pd.DataFrame) -> Iterator[str]:
    tables = {
        "adult": adult,
        "breast cancer": load_breast_cancer(as_frame=True).frame,
        "digits": load_digits(as_frame=True).frame,
        "many categories": table(100_000, levels=(10, 300, 5000)).to_pandas(),
    }
    for name, rows in tables.items():
        earlier = fit(data=rows[: len(rows) * 100 // 101])
        warm, cold = fit(data=rows, init=earlier).rounds, fit(data=rows).rounds
        yield f"{name}: {warm} rounds against {cold}, {warm / cold:.2f} (target: at most 0.5)"
        calls = {"warm": partial(fit, data=rows, init=earlier), "cold": partial(fit, data=rows)}
        times = interleaved({start: timed(call) for start, call in calls.items()}, 3)
        yield f"{name}, in time, {ratio(times, 'warm', 'cold')}"


def run(data: Data) -> Iterator[str]:
    adult = pd.read_csv(Path(data.tables, "adult.data.gz"), header=None, skipinitialspace=True)
    adult = adult.add_prefix("c").rename(columns={"c14": "y"}).fillna("unstated")
    with warnings.catch_warnings(action="ignore"):  # of the unseen category, and of new defaults
        for part in warm_starts, scoring, cross_validation:
            yield from (f"{part.__name__}, {line}" for line in part(adult))
