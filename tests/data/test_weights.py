"""Weights, offsets and complete rows, against scikit-learn and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

import pushsaga_ray as ps
from pushsaga_ray.cli import main

FEATURES = ["a", "b"]
CUTS = (0, 30, 140, 200)


def fit(**options):
    return ps.run(actors="none", quiet=True, tolerance=1e-15, **options)


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    a, b, shift = rng.normal(size=(3, 200))
    rows = pd.DataFrame({"a": a, "b": b + 1, "w": rng.integers(0, 5, 200) / 2})
    rows["sick"] = np.where(a - b + shift + rng.logistic(size=200) > 1.5, "yes", "no")
    return rows.assign(shift=shift, years=rng.uniform(0.5, 9, 200))


def as_shards(rows, folder, suffix="csv"):
    for i in range(3):
        part, path = rows[CUTS[i] : CUTS[i + 1]], folder / f"site{i}.{suffix}"
        writers = {"csv": part.to_csv, "parquet": part.to_parquet, "xlsx": part.to_excel}
        writers[suffix](path, index=False)
    return {"shards": str(folder / f"site*.{suffix}")}


@pytest.mark.parametrize("source", ["frame", "csv", "parquet", "xlsx"])
@pytest.mark.parametrize("class_weight", [None, "balanced", {"yes": 3.0}])
def test_weights_give_scikit_learns_model(frame, tmp_path, source, class_weight):
    rows = frame[[*FEATURES, "sick", "w"]]  # the label is the last column but for the weights
    where = {"data": rows} if source == "frame" else as_shards(rows, tmp_path, source)
    result = fit(**where, weights="W", class_weight=class_weight, preprocess="none")
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-12, class_weight=class_weight)
    theirs.fit(rows[FEATURES], rows.sick, sample_weight=rows.w)
    found = result.model.predict_proba(rows[FEATURES])
    np.testing.assert_allclose(found, theirs.predict_proba(rows[FEATURES]), atol=1e-6)


@pytest.mark.parametrize("class_weight", ["balanced", {"c": 4, "a": 0.5}])
def test_the_classifier_weights_classes_as_scikit_learn_does(frame, class_weight):
    X, y = frame[FEATURES].to_numpy(), np.array([*"abc"])[np.digitize(frame["shift"], [-1, 1])]
    ours = ps.PushSAGAClassifier(class_weight=class_weight, actors="none").fit(X, y)
    scaled = (X - X.mean(axis=0)) / X.std(axis=0)
    theirs = LogisticRegression(solver="newton-cg", tol=1e-12, class_weight=class_weight)
    expected = theirs.fit(scaled, y).predict_proba(scaled)
    np.testing.assert_allclose(ours.predict_proba(X), expected, atol=1e-6)


@pytest.mark.parametrize("light", [1e-4, 1e-7])
def test_softmax_converges_where_one_class_outweighs_the_others(frame, light):
    X, y = frame[FEATURES].to_numpy(), np.digitize(frame["shift"], [-1, 1])
    result = fit(data=(X, y), class_weight={0: 1000, 1: light, 2: light})
    shares = np.bincount(y) * [1000, light, light]
    assert result.status == "converged"
    np.testing.assert_allclose(result.model.predict_proba(X)[0], shares / shares.sum(), rtol=0.05)


def test_the_classifier_has_every_parameter_of_the_regressor():
    shared = ps.PushSAGARegressor(l1=0.5).get_params()
    assert ps.PushSAGAClassifier(**shared).get_params() == shared | {"class_weight": None}


def test_a_matrix_has_its_weights_in_a_numbered_column(frame):
    X, y = frame[["a", "w", "b"]].to_numpy(), frame["shift"].to_numpy()
    model = fit(data=(X, y), weights="2", model="ridge", preprocess="none").model
    expected = Ridge().fit(X[:, ::2], y, sample_weight=X[:, 1]).predict(X[:, ::2])
    for rows in (X, X[:, ::2]):
        np.testing.assert_allclose(model.predict(rows), expected, atol=1e-6)


@pytest.mark.parametrize("sharded", [False, True])
def test_offsets_give_the_model_and_predictions_of_statsmodels(frame, tmp_path, capsys, sharded):
    sm = pytest.importorskip("statsmodels.api")
    rows = frame.drop(columns="w")
    where = as_shards(rows, tmp_path) if sharded else {"data": rows}
    rows.to_csv(test := tmp_path / "test.csv", index=False)
    options = {"offset": "shift", "exposure": "years", "l2": 0, "test_data": test}
    result = fit(**where, **options, out=tmp_path / "run")
    offsets, is_sick = rows["shift"] + np.log(rows.years), rows.sick == "yes"
    glm = sm.GLM(is_sick, sm.add_constant(rows[FEATURES]), sm.families.Binomial(), offset=offsets)
    expected = glm.fit(tol=1e-13).fittedvalues
    np.testing.assert_allclose(result.model.predict_proba(rows)[:, 1], expected, atol=1e-6)
    assert result.summary["test_accuracy"] == ((expected > 0.5) == is_sick).mean()
    assert main(["predict", str(tmp_path / "run"), str(test)]) == 0
    printed = [float(line.split(",")[2]) for line in capsys.readouterr().out.splitlines()[1:]]
    np.testing.assert_allclose(printed, expected, atol=1e-6)
    with pytest.raises(ps.InputError, match="Unknown exposure column 'years'"):
        result.model.predict(rows.drop(columns="years"))


def test_complete_rows_are_those_that_pandas_keeps(frame, tmp_path):
    rows = frame[[*FEATURES, "w", "sick"]].assign(w=frame.years, note=None)
    rows.loc[[3, 50], "a"], rows.loc[[50, 170], "w"] = np.nan, np.nan
    options = {"weights": "w", "target": "sick", "drop": "note"}
    result = fit(**as_shards(rows, tmp_path), **options, complete_rows=True)
    whole = rows.dropna(subset=["a", "w"])
    expected = fit(data=whole, **options).model.predict_proba(rows)
    np.testing.assert_allclose(result.model.predict_proba(rows), expected, atol=1e-6)
    assert any("1 row with an empty cell (line 5)" in note for note in result.summary["notes"])
    X, y = rows[["a", "w"]].to_numpy(), rows.sick.to_numpy()
    ours, theirs = fit(data=(X, y), complete_rows=True), fit(data=(whole[["a", "w"]], whole.sick))
    np.testing.assert_allclose(ours.model.z, theirs.model.z, atol=1e-6)


@pytest.mark.parametrize(
    ("option", "cell", "fault"),
    [
        ("weights", "", "is empty"),
        ("weights", "-1", "is negative"),
        ("exposure", "0", "is 0 or less"),
        ("offset", "many", "is not a number"),
        ("offset", "inf", "is infinite"),
    ],
)
def test_a_bad_value_is_named_with_its_line(frame, tmp_path, option, cell, fault):
    rows = frame.astype({"years": object})
    rows.loc[40, "years"] = cell
    with pytest.raises(ps.InputError, match=rf"site1.csv, line 12: years, given as .*{fault}"):
        fit(**as_shards(rows, tmp_path), target="sick", **{option: "years"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "sick"}, "cannot also be the label"),
        ({"offset": "shift", "model": "mlp"}, "not for networks"),
        ({"offset": "shift", "target": "w", "categorical": "w"}, "more than two classes"),
        ({"class_weight": "maybe=2"}, "names 'maybe'"),
        ({"class_weight": "yes=0"}, "weights above 0"),
        ({"class_weight": "balanced", "model": "ridge", "target": "a"}, "needs classes"),
        ({"weights": "w", "data": "digits", "target": None}, "has none"),
    ],
)
def test_options_that_cannot_hold_are_refused(frame, options, message):
    with pytest.raises(ps.InputError, match=message):
        fit(**{"data": frame, "target": "sick"} | options)


def test_a_changed_offset_is_noticed_on_resume(frame, tmp_path):
    options = {"target": "sick", "offset": "shift", "epochs": 1, "out": tmp_path / "run"}
    fit(**as_shards(frame, tmp_path), **options, class_weight="yes=2")
    assert ps.resume(tmp_path / "run", epochs=2).epochs == 2
    as_shards(frame.assign(shift=frame["shift"] + 1), tmp_path)
    with pytest.raises(ps.InputError, match="data"):
        ps.resume(tmp_path / "run", epochs=3)
