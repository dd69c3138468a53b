"""Each solver's whole call, from files to a logistic model, in a process of its own.

All minimise the mean loss plus ‖w‖² / 2N, on standardised numbers and one-hot text. A peer is a
function of the path and its own tolerance. It gives a function for its objective, which is worked
out off the clock.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pushsaga_ray.arrays import Array, Json

Outcome = Callable[[], Json]
GAP = 1e-9


def ours(path: str, tolerance: float, **options: Any) -> Outcome:
    import pushsaga_ray as ps

    result = ps.run(data=path, tolerance=tolerance, quiet=True, **options)
    assert result.status == "converged", result
    keys = "objective", "optimum", "rounds", "bytes_sent", "seconds"
    return lambda: {key: result.summary[key] for key in keys}


def _frame(path: str) -> tuple[Any, Array, list[str]]:
    """The features, the labels and the names of the text columns."""
    import pandas as pd
    from pyarrow import parquet

    if path.endswith(".parquet"):
        text = [field.name for field in parquet.read_schema(path) if field.type == "string"]
        frame = pd.read_parquet(path, read_dictionary=text)
    else:
        frame = pd.read_csv(path, header=None, skipinitialspace=True, na_values="?")
        frame = frame.rename(columns=str)
        frame = frame.astype(dict.fromkeys(frame.select_dtypes(exclude="number"), "category"))
    y = frame.pop(frame.columns[-1])
    text = list(frame.select_dtypes("category"))
    for name in frame.columns.difference(text):
        column = frame[name].to_numpy(float)
        frame[name] = (column - column.mean()) / column.std()
    return frame, np.asarray(y.cat.codes if y.dtype == "category" else y), text


def _objective(scores: Array, y: Array, w: Array) -> Json:
    return {"objective": np.mean(np.logaddexp(0, scores) - y * scores) + w @ w / (2 * len(y))}


def scikit_learn(path: str, tolerance: float, solver: str) -> Outcome:
    from scipy import sparse
    from sklearn.linear_model import LogisticRegression

    frame, y, text = _frame(path)
    X = np.ascontiguousarray(frame.drop(columns=text))
    blocks = [sparse.csr_array(X)] if text else []
    for name in text:
        codes = frame[name].cat.codes.to_numpy()
        starts = np.r_[0, np.cumsum(codes >= 0)].astype(np.int32)
        blocks.append(sparse.csr_array((np.ones(starts[-1]), codes[codes >= 0], starts)))
    X = sparse.hstack(blocks, format="csr") if text else X
    model = LogisticRegression(solver=solver, tol=tolerance, max_iter=10_000).fit(X, y)
    return lambda: _objective(model.decision_function(X), y, model.coef_[0])


def glum(path: str, tolerance: float) -> Outcome:
    from glum import GeneralizedLinearRegressor

    frame, y, _ = _frame(path)
    options = {"alpha": 1 / len(y), "l1_ratio": 0, "cat_missing_method": "zero"}
    model = GeneralizedLinearRegressor(family="binomial", gradient_tol=tolerance, **options)
    model.fit(frame, y)
    return lambda: _objective(model.linear_predictor(frame), y, model.coef_)


def dask_glm(path: str, tolerance: float) -> Outcome:
    import dask
    import pandas as pd
    from dask import array, dataframe
    from dask_glm.algorithms import lbfgs
    from dask_glm.regularizers import L2

    class SparingIntercept(L2):  # type: ignore[misc]
        def f(self, beta: Array) -> float:
            return float(beta[:-1] @ beta[:-1] / 2)

        def gradient(self, beta: Array) -> Array:
            return np.append(beta[:-1], 0)

    frame = dataframe.read_parquet(path)
    numbers = [name for name in frame.columns if name.startswith("x")]
    frame = frame.categorize([name for name in frame.columns if name.startswith("c")])
    mean, deviation = dask.compute(frame[numbers].mean(), frame[numbers].std(ddof=0))

    def encoded(part: pd.DataFrame) -> Array:
        scaled, rest = (part[numbers] - mean) / deviation, part.drop(columns=[*numbers, "y"])
        columns = scaled, pd.get_dummies(rest), np.ones(len(part)), part["y"]
        return np.column_stack([np.asarray(column, float) for column in columns])

    parts = [dask.delayed(encoded)(part) for part in frame.to_delayed()]
    width, sizes = encoded(frame.head(1)).shape[1], frame.map_partitions(len).compute()
    table = array.concatenate(
        [array.from_delayed(part, (n, width), float) for part, n in zip(parts, sizes, strict=True)]
    )
    X, y = dask.persist(*(v.map_blocks(np.array, order="C") for v in (table[:, :-1], table[:, -1])))
    w = lbfgs(X, y, SparingIntercept(), 1.0, 10_000, tolerance * len(y), normalize=False)
    w = np.asarray(w)
    return lambda: _objective(array.dot(X, w).compute(), y.compute(), w[:-1])


def spark(path: str, tolerance: float) -> Outcome:
    from pyspark.ml import Pipeline, feature
    from pyspark.ml.classification import LogisticRegression
    from pyspark.sql import SparkSession, functions

    builder = SparkSession.builder.master("local[*]").config("spark.driver.memory", "8g")
    builder = builder.config("spark.ui.enabled", "false").config("spark.driver.host", "127.0.0.1")
    frame = builder.config("spark.driver.bindAddress", "127.0.0.1").getOrCreate().read.parquet(path)
    numbers, text = ([name for name in frame.columns if name[0] == letter] for letter in "xc")
    figures = [f(name) for name in numbers for f in (functions.mean, functions.stddev_pop)]
    rows, *moments = frame.agg(functions.count("y"), *figures).collect()[0]
    pairs = zip(numbers, moments[::2], moments[1::2], strict=True)
    frame = frame.withColumns({name: (frame[name] - mean) / sd for name, mean, sd in pairs})
    codes, ones = ([f"{kind}_{name}" for name in text] for kind in ("code", "one"))
    options: Json = {"regParam": 1 / rows, "standardization": False, "maxIter": 10_000}
    stages: list[Any] = [
        feature.StringIndexer(inputCols=text, outputCols=codes),
        feature.OneHotEncoder(inputCols=codes, outputCols=ones, dropLast=False),
        feature.VectorAssembler(inputCols=numbers + ones, outputCol="features"),
        LogisticRegression(labelCol="y", tol=tolerance, **options),
    ]
    model: Any = Pipeline(stages=stages).fit(frame).stages[-1]
    return lambda: {"objective": model.summary.objectiveHistory[-1]}


CONTENDERS: dict[str, Callable[..., Outcome]] = {
    "ours": partial(ours, actors="none"),
    "ours on actors": partial(ours, nodes=4),
    "glum": glum,
    **{
        name: partial(scikit_learn, solver=name)
        for name in ("newton-cholesky", "newton-cg", "lbfgs")
    },
    "dask-glm": dask_glm,
    "Spark": spark,
}


def main(name: str, path: str, tolerance: str, sample: str, options: str, out: str) -> None:
    """A first call on a small `sample` keeps imports and compilation off the clock."""
    call = partial(CONTENDERS[name], **json.loads(options))
    if sample:
        call(sample, 1e-3)
    Path(out).touch()
    began = time.perf_counter()
    outcome = call(path, float(tolerance))
    seconds = time.perf_counter() - began
    Path(out).write_text(json.dumps(outcome() | {"whole": seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])
