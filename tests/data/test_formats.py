"""One table gives one model, whatever holds it."""

import sys
import zipfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings, strategies
from pyarrow import feather, parquet

import pushsaga_ray as ps
from tests.helpers import rows, train

QUICK = {"nodes": 2, "epochs": 2, "step_size": 0.1, "optimum": False}


def random_table(rng):
    count = int(rng.integers(12, 40))

    def among(*values):
        return [values[i] for i in rng.permutation(count) % len(values)]

    def with_gaps(cells):
        return [None if i and rng.random() < 0.1 else cell for i, cell in enumerate(cells)]

    sizes = rng.normal(size=count) * 10.0 ** rng.integers(-6, 7)
    labels = [("01", "02", "10"), ("no", "yes"), (3, 7), (False, True)][rng.integers(4)]
    return {
        "size": with_gaps([float(f"{size:.12g}") for size in sizes]),
        "visits": with_gaps(among(0, 1, 5, -99)),
        "town": with_gaps(among("Alba", "Bra, CN", 'the "Roero"', "Cuneo è")),
        "icd": among("0389", "389", "250.1", "250.10"),
        "smokes": with_gaps(among(True, False)),
        "seen": with_gaps(
            [date(2024, 1, 1) + timedelta(int(d)) for d in rng.integers(99, size=count)]
        ),
        "outcome": among(*labels),
    }


def _pandas(cells):
    return pd.DataFrame(cells)


def _written(name, write):
    def source(cells):
        write(cells, name)
        return name

    return source


SOURCES = {
    "CSV": _written("t.csv", lambda cells, name: _pandas(cells).to_csv(name, index=False)),
    "Parquet": _written("t.parquet", lambda c, name: parquet.write_table(pa.table(c), name)),
    "Feather": _written("t.feather", lambda c, name: feather.write_feather(pa.table(c), name)),
    "Excel": _written("t.xlsx", lambda cells, name: _pandas(cells).to_excel(name, index=False)),
    "pandas": _pandas,
    "polars": pl.DataFrame,
    "lazy polars": pl.LazyFrame,
    "Arrow": pa.table,
}


@settings(max_examples=8)
@given(strategies.integers(0, 2**32))
def test_every_source_gives_one_model_whatever_the_order_of_columns(seed):
    rng = np.random.default_rng(seed)
    cells = random_table(rng)

    def shuffled():
        return {name: cells[name] for name in map(str, rng.permutation(list(cells)))}

    options = QUICK | {"target": "outcome", "missing": "-99", "categorical": "icd"}
    first = train(data=pa.table(cells), **options)
    expected, schema = first.predict_proba(pa.table(cells)), first.model.encoder.schema
    assert schema.classes == sorted(set(cells["outcome"]))
    assert (schema.numeric, schema.width) == (["size", "visits", "seen"], 3 + 4 + 4 + 2)
    for name, source in SOURCES.items():
        result = train(data=source(shuffled()), **options)
        assert repr(result.model.classes) == repr(first.model.classes), name
        for model, data in ((result, pa.table(cells)), (first, source(shuffled()))):
            np.testing.assert_allclose(model.predict_proba(data), expected, 1e-10, err_msg=name)


def schema_of(data, **options):
    return train(data=data, **QUICK | options).model.encoder.schema


def test_declared_categories_and_typed_labels_keep_their_type():
    frame = pd.DataFrame({"dose": pd.Categorical([10, 20, 30, 10]), "y": ["1", "2", "1", "2"]})
    frame.to_parquet("a.parquet")
    for data in (frame, "a.parquet", pa.table(frame)):
        found = schema_of(data)
        assert (found.categories, found.classes) == ({"dose": [10, 20, 30]}, ["1", "2"])
    Path("new.csv").write_text("dose\n20\n")
    result = train(data=frame, **QUICK)
    assert result.predict_proba("new.csv").tolist() == result.predict_proba(frame[1:2]).tolist()


@pytest.mark.parametrize(
    "labels", [["01", "1"], [2**60 + 1, 2**60 + 2], [False, True], ["NA", "EU"]]
)
def test_labels_come_back_as_they_were_given(labels):
    X, y = np.array([[-1.0], [1.0]] * 3), labels * 3
    frame = pd.DataFrame({"x": X[:, 0], "y": pd.Categorical(y) if "NA" in y else y})
    for data, new in (((X, y), X), (frame, frame)):
        train(data=data, **QUICK, out="run", overwrite=True)
        assert repr(ps.load("run").predict(new).tolist()) == repr(y)


def test_a_gap_code_holds_for_arrays_too():
    X, y = np.array([[1, 2], [-99, 3], [3, 4], [5, 1]]), [0, 1, 0, 1]
    result = train(data=(X, y), missing=-99, **QUICK)
    assert result.predict_proba([[-99, 2]]).tolist() == result.predict_proba([[3, 2]]).tolist()


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("with_text", [False, True])
def test_the_estimators_take_any_frame_by_name(frame, with_text):
    X, y = rows(features=2)
    cells = {"a": X[:, 0], "b": X[:, 1]} | ({"c": ["p", "q", "r"] * 20} if with_text else {})
    for model in (ps.PushSAGAClassifier(nodes=2), ps.PushSAGARegressor(nodes=2)):
        expected = model.fit(frame(cells), y).predict(frame(cells))
        assert model.feature_names_in_.tolist() == list(cells) and np.mean(abs(expected - y)) < 0.4
        assert model.predict(frame(dict(reversed(cells.items())))).tolist() == expected.tolist()
        with pytest.raises(ValueError, match="lacks the column b"):
            model.predict(frame({"a": X[:, 0], "c": X[:, 1]}))


FRAME = pd.DataFrame(
    {
        "age": [30.5, None, 41, 52],
        "race": [1, 2, 3, 1],
        "seen": [date(1970, 1, day) for day in (1, 2, 3, 11)],
        "low": [0, 1, 1, 0],
    }
)


def test_a_sheet_is_chosen_and_its_title_passed_over():
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame({"Exported on Monday": []}).to_excel(book, sheet_name="Notes", index=False)
        FRAME[["age", "low"]].to_excel(book, sheet_name="Old", index=False)
        FRAME.to_excel(book, sheet_name="Visits", index=False, startrow=3, startcol=1)
        book.sheets["Visits"]["B1"] = "Births of 1986"
    assert (
        "the sheet 'Old' is read, of Notes, Old, Visits" in train(data="a.xlsx", **QUICK).notes[1]
    )
    for sheet in ("visits", 3):
        assert schema_of("a.xlsx", sheet=sheet).numeric == ["age", "race", "seen"]
    with pytest.raises(ps.InputError, match="Did you mean 'Visits'"):
        schema_of("a.xlsx", sheet="Visit")


@pytest.mark.parametrize("name", ["a.dta", "a.sav", "a.xport"])
def test_stata_spss_and_sas(name):
    named = {"race": {1: "white", 2: "black", 3: "other"}, "low": {0: "no", 1: "yes"}}
    labels = {} if name == "a.xport" else {"variable_value_labels": named}
    getattr(pyreadstat, f"write_{name[2:]}")(FRAME, name, **labels)
    result = train(data=name, **QUICK)
    schema = result.model.encoder.schema
    columns = dict(zip(schema.numeric, schema.features(result.model.read(name)).T, strict=False))
    np.testing.assert_equal([columns["age"], columns["seen"]], [FRAME.age, [0, 1, 2, 10]])
    assert schema.classes == (["no", "yes"] if labels else [0, 1])
    assert schema.categories == ({"race": ["white", "black", "other"]} if labels else {})


def test_value_labels_follow_training_and_gap_codes():
    named = {"race": {1: "white", 2: "black", 3: "refused"}, "age": {52: "52 or more"}}
    pyreadstat.write_sav(FRAME, "a.sav", variable_value_labels=named)
    new = FRAME[2:].assign(age=52, race=[2, 4])
    pyreadstat.write_sav(new, "new.sav", variable_value_labels=named)
    model = train(data="a.sav", drop="seen", missing=3, **QUICK).model
    schema = model.encoder.schema
    assert schema.categories == {"race": ["white", "black"]}
    assert schema.features(model.read("new.sav")).tolist() == [[52, 0, 1], [52, 0, 0]]


def test_arff_with_nominal_numbers_dates_and_gaps():
    Path("a.arff").write_text(
        "% births\n@RELATION r\n@attribute 'mother age' integer\n@attribute ward {1,2}\n"
        "@attribute seen date yyyy-MM-dd\n@attribute class {no,'oh yes'}\n@data\n"
        "30.5,1,1970-01-02,no\n?,2,1970-01-05,'oh yes'\n"
    )
    result = train(data="a.arff", **QUICK)
    schema = result.model.encoder.schema
    assert (schema.names, schema.classes) == (["mother age", "seen", "ward"], ["no", "oh yes"])
    found = schema.features(result.model.read("a.arff"))
    np.testing.assert_equal(found, [[30.5, 1, 1, 0], [np.nan, 4, 0, 1]])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", b'[{"x": 1, "y": 0}]', "is JSON, a format that is not read"),
        ("a.xls", b"<html><table>", "is XML or HTML"),
        ("a.rds", b"X\n\0\0\0\3", "is R data"),
        ("a.mat", b"MATLAB 5.0 MAT-file", "is a MATLAB file"),
        ("a.xlsx", b"PK\3\4", "archive"),
        ("a.dta", b"<stata_dta><header>", "not a readable .dta file"),
        ("a.sas7bdat", b"x,y", "not a readable .sas7bdat file"),
        ("a.parquet", b"PAR1", "not a readable Parquet file"),
        ("a.arff", b"@relation r\n@attribute a {b}\n@data\nc\n", "not a readable ARFF file"),
    ],
)
def test_what_cannot_be_read_is_named(name, content, message):
    Path(name).write_bytes(content)
    with pytest.raises(ps.InputError, match=message):
        train(data=name)


def test_a_zip_archive_is_named():
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("a.csv", "x,y\n1,0\n")
    with pytest.raises(ps.InputError, match="is an archive"):
        train(data="a.zip")


def test_an_absent_library_gives_the_install_line(monkeypatch):
    FRAME.to_excel("a.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ps.InputError, match=r"pip install 'pushsaga-ray\[formats\]'"):
        train(data="a.xlsx")


def features_of(column, new, **options):
    """What a model that was trained on one column makes of another."""
    model = train(data=pd.DataFrame({"c": column, "y": [0, 1] * 2}), **QUICK | options).model
    Path("new.csv").write_text("\n".join(["c", *new]))
    return model.encoder.schema.features(model.read("new.csv")).tolist()


@pytest.mark.parametrize(
    ("column", "new", "expected"),
    [
        (pd.Categorical(np.float32([0.1, 0.2] * 2)), ["0.2", "0.1"], [[0, 1], [1, 0]]),
        ([False, True] * 2, ["1", "0"], [[0, 1], [1, 0]]),
        ([0, 1] * 2, ["TRUE", "FALSE"], [[1], [0]]),
        (["250.1", "250.10"] * 2, ["250.10", "250.1"], [[0, 1], [1, 0]]),
        (["250.1", "0389", "389", None], ["389", "0389"], [[0, 0, 1], [0, 1, 0]]),
        (["250.1", "250.2"] * 2, ["250.10", "3"], [[250.1], [3]]),
        (pd.Categorical(["mild", "none"] * 2), ["none", "-"], [[0, 1], [0, 0]]),
    ],
)
def test_a_typed_value_is_found_again_in_a_text_file(column, new, expected):
    assert features_of(column, new) == expected


def test_codes_in_place_of_their_labels_are_refused_and_an_unseen_value_warns():
    words = FRAME.assign(race=FRAME.race.map({1: "a", 2: "b", 3: "c"}))
    worded, coded = train(data=words, **QUICK), train(data=FRAME, categorical="race", **QUICK)
    for result, new in ((worded, FRAME), (coded, words)):
        new.to_csv("new.csv", index=False)
        with pytest.raises(ps.InputError, match="Give it the same codes or words"):
            result.predict("new.csv")
        # In memory, each row is judged alone.
        with pytest.warns(UserWarning, match="4 rows with an unseen race"):
            result.predict(new)
    with pytest.warns(UserWarning, match="1 row with an unseen race"):
        coded.predict(FRAME.assign(race=[1, 2, 3, 4]))


def test_a_target_of_any_type_can_be_a_quantity():
    pyreadstat.write_dta(FRAME, "a.dta", variable_value_labels={"low": {0: "no", 1: "yes"}})
    X, ridge = FRAME.drop(columns="low"), QUICK | {"model": "ridge"}
    expected = train(data=FRAME, **ridge).predict(X)
    for data in ("a.dta", FRAME.astype({"low": bool}), (X, FRAME.low.astype(str))):
        np.testing.assert_allclose(train(data=data, **ridge).predict(X), expected)


def test_arrays_of_dates_and_of_codes_and_a_declared_target():
    y = pd.Series([1.5, 2.5], dtype="category")
    dates = np.array([["1970-01-02"], ["1970-01-05"]], "M8[D]")
    model = train(data=(dates, y), **QUICK).model
    assert model.read(dates.astype("M8[s]")).matrix.tolist() == [[1], [4]]
    assert model.classes.tolist() == [1.5, 2.5]
    codes = np.array([["01"], ["1"]])
    assert train(data=(codes, y), categorical="1", **QUICK).predict(codes).tolist() == [1.5, 2.5]


def test_the_estimators_keep_categories_in_a_frame_without_names():
    X = pd.DataFrame({0: pd.Categorical([10, 20, 30] * 4)})
    model = ps.PushSAGAClassifier(nodes=2).fit(X, X[0] == 20)
    assert model.predict_proba(X[:3])[:, 1].argmax() == 1
