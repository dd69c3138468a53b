"""A row's score is the same however the row arrives, and in scikit-learn's own classes."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

import pushsaga_ray as ps
from tests.helpers import rows, train

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CELLS = {
    "city": ["Oslo", "Rome", "oslo", " Rome ", "Lima", None, "?", "none"],
    "code": ["01", "1", "2", "A7", "2.50", "2.5", None],
    "zip": ["0389", "0400", "1000", "n/a"],
    "size": [1, 2, 3, None],
    "flag": [True, False, None],
    "age": [31.5, 47.0, 60.25, 18.0, -99, np.nan],
    "dose": ["1.5", "2", "3.25", "NA", "-"],
    "day": ["2024-01-31", "2023-05-06", "2022-12-24", "9999-12-31", None],
}
UNSEEN = {"city": ["Kyiv", "7", "8"], "code": ["9", "B1"], "zip": ["0001", "389"], "size": [9]}


def messy(seed, dates=True):
    """A model, and rows to score: some of the columns above, with values that it never saw."""
    rng = np.random.default_rng(seed)
    names = [n for n in CELLS if (rng.random() < 0.7 or n == "age") and (dates or n != "day")]

    def table(count, extra):
        pools = {name: CELLS[name] + extra.get(name, []) for name in names}
        drawn = {
            n: [pool[i] for i in rng.integers(len(pool), size=count)] for n, pool in pools.items()
        }
        return pd.DataFrame(drawn, dtype=object)

    model, classes = [("logistic", 2), ("logistic", 3), ("ridge", 4), ("poisson", 4)][seed % 4]
    data = table(90, {"city": ["Riga"]}).assign(y=rng.integers(classes, size=90))
    options = {"categorical": {"size", "code"} & set(names), "missing": ["-99"], "model": model}
    options |= {"min_count": int(rng.choice([1, 12])), "exact_text": bool(rng.integers(2))}
    result = train(data=data.infer_objects(), target="y", nodes=2, **options)
    return result, table(12, UNSEEN), rng


def scored(model, X, result):
    return model.predict(X) if result.model.classes is None else model.predict_proba(X)


@pytest.mark.parametrize("seed", range(16))
def test_a_score_is_the_same_row_by_row_and_in_any_batch(seed):
    result, frame, rng = messy(seed)
    records, whole = frame.to_dict("records"), scored(result, frame, result)
    assert np.ptp(whole, axis=0).max() > 1e-3
    forms = (
        lambda some: [records[i] for i in some],
        lambda some: frame.iloc[some].to_dict("list"),
        lambda some: {name: cells.to_numpy()[some] for name, cells in frame.items()},
        lambda some: pd.DataFrame([records[i] for i in some]),
        lambda some: frame.iloc[some].convert_dtypes(),
        lambda some: pa.Table.from_pylist([records[i] for i in some]),
    )
    for form in forms:
        for some in (rng.choice(12, size) for size in (1, 2, 3, 80)):
            assert scored(result, form(some), result) == pytest.approx(whole[some], abs=1e-9)
    for i, record in enumerate(records):
        for one in (record, frame.iloc[i]):
            assert scored(result, one, result) == pytest.approx(whole[[i]], abs=1e-9)


@pytest.mark.parametrize("seed", range(16))
def test_the_pipeline_scores_a_messy_table_alike(seed):
    result, frame, _ = messy(seed, dates=False)
    pipeline, expected = result.to_sklearn(), scored(result, frame, result)
    assert b"pushsaga" not in pickle.dumps(pipeline)
    for X in frame, frame.infer_objects(), frame.convert_dtypes().iloc[:, ::-1].assign(more=1):
        assert scored(pipeline, X, result) == pytest.approx(expected, abs=1e-9)
    assert scored(pipeline, frame[:1], result) == pytest.approx(expected[:1], abs=1e-9)


@pytest.mark.parametrize("exact_text", [False, True])
@pytest.mark.parametrize(
    "known", [["01", "02"], ["1", "2.50"], [1, 2], [1.5, 2.0], [True, False], ["true", "false"]]
)
def test_the_pipeline_tells_a_number_from_its_text_as_the_model_does(known, exact_text):
    data = pd.DataFrame({"code": known * 50, "y": [1, 0] * 45 + [0, 1] * 5})
    result = train(data=data, categorical="code", missing="-99", exact_text=exact_text, nodes=2)
    typed = [0, 1, 2, 1.0, 1.5, 2.0, 2.5, True, False, -99, -99.0, np.int64(1), None]
    cells = pd.DataFrame({"code": [*typed, *map(str, typed), "01", "2.50"]}, dtype=object)
    expected = result.predict_proba(cells)
    assert len(np.unique(expected[:, 0])) >= 3
    assert result.to_sklearn().predict_proba(cells) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("preprocess", ["standardize", "unit-norm", "max-abs", "none"])
@pytest.mark.parametrize("intercept", [True, False])
def test_the_pipeline_scores_a_matrix_alike(preprocess, intercept):
    X, y = rows(classes=3)
    result = train(data=(X, np.array(list("abc"))[y]), preprocess=preprocess, intercept=intercept)
    assert result.to_sklearn().predict_proba(X) == pytest.approx(result.predict_proba(X), abs=1e-9)
    assert result.to_sklearn().predict(X).tolist() == result.predict(X).tolist()


def test_the_pipeline_takes_sparse_rows_and_needs_nothing_of_this_package(tmp_path):
    X = sparse.random_array((80, 50), density=0.03, format="csr", rng=0)
    result = train(data=(X, np.arange(80) % 2))
    (tmp_path / "all").write_bytes(pickle.dumps((result.to_sklearn(), X, result.predict_proba(X))))
    code = (
        "import pickle, sys; sys.modules['pushsaga_ray'] = None\n"
        "pipeline, X, p = pickle.load(open('all', 'rb'))\n"
        "print(abs(pipeline.predict_proba(X) - p).max())"
    )
    assert float(subprocess.check_output([sys.executable, "-c", code])) < 1e-9


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "the date column day"),
        ({"drop": "day", "offset": "x"}, "the offset column x"),
        ({"drop": "day", "model": "mlp", "epochs": 1}, "a network"),
    ],
)
def test_what_no_pipeline_can_express_is_named(options, name):
    days = pd.date_range("2024-01-01", periods=20).astype(str)
    frame = pd.DataFrame({"x": range(20), "w": [0.5, 2] * 10, "day": days, "y": [0, 1, 1, 0] * 5})
    with pytest.raises(ps.InputError, match=f"cannot express {name}"):
        train(data=frame, nodes=2, **options).to_sklearn()


def test_no_rows_and_a_flat_row():
    X, y = rows(classes=3)
    frame = pd.DataFrame(X, columns=list("abcde"))
    of_table, of_matrix = train(data=frame.assign(y=y)), train(data=(X, y))
    for nothing in [], frame[:0], frame[:0].to_dict("list"), pa.table(frame[:0]):
        assert of_table.predict_proba(nothing).shape == (0, 3)
        assert of_table.predict(nothing).shape == (0,)
    assert of_matrix.predict(X[:0]).shape == (0,)
    for one in X[0], X[0].tolist(), frame.iloc[0].to_dict():
        assert of_matrix.predict_proba(one) == pytest.approx(of_matrix.predict_proba(X[:1]))
    with pytest.raises(ps.InputError, match="lacks the column e"):
        of_table.predict(dict.fromkeys("abcd", 1.0))
    row = frame.iloc[0].to_dict()
    assert (of_table.predict_proba(row | {"tags": [1, 2]}) == of_table.predict_proba(row)).all()
    with pytest.raises(ps.InputError, match="have no columns"):
        of_table.predict([{}])
    with pytest.raises(ps.InputError, match="one length"):
        of_table.predict(dict.fromkeys("abcd", (1.0,)) | {"e": [1.0, 2.0]})


def test_no_row_lends_another_its_order_of_day_and_month():
    days = pd.date_range("2024-01-01", periods=40, freq="9D").astype(str)
    result = train(data=pd.DataFrame({"day": days, "y": range(40)}), model="ridge", nodes=2)
    both = result.predict({"day": ["25/02/2024", "02/25/2024", "2024-02-25"]})
    assert np.ptp(both) == 0
    with pytest.raises(ps.InputError, match="'01/02/2024' is ambiguous"):
        result.predict({"day": ["25/02/2024", "01/02/2024"]})


@pytest.mark.slow
def test_a_notebook_shows_a_table_and_each_plot_once():
    import nbclient
    import nbformat

    cells = [
        "import os; os.environ['MPLBACKEND'] = 'module://matplotlib_inline.backend_inline'\n"
        "import pushsaga_ray as ps\n"
        "rows = [[0], [1], [2], [3]], [0, 1, 0, 1]\n"
        "(result := ps.run(data=rows, nodes=2, actors='none', quiet=True))",
        "result.plot()",
        "result.plot();",
    ]
    book = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, cells)])
    table, *plots = (cell.outputs for cell in nbclient.execute(book).cells)
    assert "<td>converged</td>" in table[-1].data["text/html"]
    assert [sum("image/png" in o.get("data", {}) for o in own) for own in plots] == [1, 1]
