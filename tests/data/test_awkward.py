"""Ordinary files that are easy to misread give the right model, or a message with the cause."""

import os
import subprocess
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pushsaga_ray as ps
from tests.helpers import PUSHSAGA, train


def fitted(content, name="a.csv", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return train(**{"data": name, "nodes": 2, "epochs": 1, "step_size": 0.1} | options)


def schema(result):
    return result.model.encoder.schema


def features(result, source):
    return schema(result).features(result.model.read(source))


def said(result):
    return " ".join(result.notes)


def days(*dates):
    return [(date(*parts) - date(1970, 1, 1)).days for parts in dates]


@pytest.mark.parametrize(
    "content",
    [
        "rownames,age,low\n1,30,0\n2,22,0\n3,27,1\n",
        ",age,low\n1,30,0\n2,22,0\n3,27,1\n",
        '"age"\t"low"\n"1"\t30\t0\n"2"\t22\t0\n"3"\t27\t1\n',
        '"age" "low"\n"Ann" 30 0\n"Bo" 22 0\n"Cy" 27 1\n',
    ],
)
def test_row_names_are_left_out(content):
    result = fitted(content)
    assert schema(result).names == ["age"] and "row names" in said(result)
    assert features(result, "a.csv").tolist() == [[30], [22], [27]]


def test_a_column_like_an_id_is_pointed_out():
    rows = "".join(f"{1000 + i},{i * 7 % 5},{i % 4},{i % 2}\n" for i in range(30))
    result = fitted("case,patient_id,visits,y\n" + rows)
    assert "looks like an id (see --drop): case, patient_id." in said(result)


def test_a_test_file_with_a_comment_and_dots_after_its_labels():
    Path("b.csv").write_text("|1x3 Cross validator\n26, a, <=50K.\n44, b, >50K.\n")
    content = "25, a, <=50K\n40, b, >50K\n31, a, <=50K\n52, b, >50K\n"
    result = fitted(content, test_data="b.csv", epochs=20)
    assert result.test_accuracy == 1
    assert "skipped as a comment" in said(result) and "'>50K.' as '>50K'" in said(result)


def test_a_test_file_with_other_labels_is_refused():
    Path("b.csv").write_text("x,y\n1,0\n2,1\n")
    with pytest.raises(ps.InputError, match=r"none of its labels \(0, 1\)"):
        fitted("x,y\n1,no\n2,yes\n", test_data="b.csv")


def test_a_header_of_numbers():
    rows = "0.11,0.12,0.15,arabica\n0.21,0.25,0.22,robusta\n0.12,0.13,0.14,arabica\n"
    found = schema(fitted("900,902,904,variety\n" + rows))
    assert (found.numeric, found.classes) == (["900", "902", "904"], ["arabica", "robusta"])


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("2024-01-03", "2024-02-13", {}),
        ("2024/1/3", "2024/2/13", {}),
        ("03.01.2024", "13.02.2024", {}),
        ("1/3/24", "2/13/24", {}),
        ("03Jan2024", "13-Feb-24", {}),
        ("2024-01-03T01:00:00+01:00", "2024-02-13 00:00", {}),
        ("01/03/2024", "02/13/2024 12:00 AM", {"date_order": "mdy"}),
    ],
)
def test_dates_are_days(first, second, options):
    result = fitted(f"visit;y\n{first};0\n{second};1\n", **options)
    assert features(result, "a.csv")[:, 0].tolist() == days((2024, 1, 3), (2024, 2, 13))


def test_the_order_of_day_and_month_is_asked_for_and_then_kept():
    content = "visit,y\n03/01/2024,0\n10/02/2024,1\n"
    with pytest.raises(ps.InputError, match=r"line 2: '03/01/2024' is ambiguous.*date_order='dmy'"):
        fitted(content)
    assert "is ambiguous" in said(fitted(content.replace("/", ".")))
    fitted(content + "25/02/2024,1\n", out="run")
    Path("new.csv").write_text("visit\n04/05/2025\n")
    assert features(ps.load("run"), "new.csv").tolist() == [days((2025, 5, 4))]
    Path("new.csv").write_text("visit\n04/25/2025\n")
    with pytest.raises(ps.InputError, match="order of day and month"):
        ps.load("run").predict("new.csv")


def test_after_training_on_iso_dates_a_file_shows_its_own_order():
    result = fitted("visit,y\n2024-01-03,0\n2024-02-10,1\n")
    Path("new.csv").write_text("visit\n04/05/2025\n04/25/2025\n")
    assert features(result, "new.csv")[:, 0].tolist() == days((2025, 4, 5), (2025, 4, 25))
    Path("new.csv").write_text("visit\n04/05/2025\n")
    with pytest.raises(ps.InputError, match="'04/05/2025' is ambiguous"):
        result.predict("new.csv")


def test_times_of_day_are_not_libsvm():
    result = fitted("when,t,y\n2015-02-04 06:00:00,23.1,1\n2015-02-04 18:00:00,22,0\n", "a.txt")
    assert (features(result, "a.txt")[:, 0] - days((2015, 2, 4))).tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    ("encoding", "words"),
    [("cp1251", ["да", "нет"]), ("cp932", ["いいえ", "はい"]), ("cp1252", ["né", "süß"])],
)
def test_a_code_page_is_guessed_aloud_or_given(encoding, words):
    content = "x,y\n1,{0}\n2,{1}\n3,{0}\n".format(*words).encode(encoding)
    guessed, given = fitted(content), fitted(content, encoding=encoding.upper())
    assert f"read as {schema(guessed).encoding}" in said(guessed) and "--encoding" in said(guessed)
    assert schema(given).classes == words and "--encoding" not in said(given)
    with pytest.raises(ps.InputError, match="Unknown encoding"):
        fitted(content, encoding="cyrillik")


@pytest.mark.slow
def test_predictions_are_utf8_in_an_ascii_locale():
    fitted("x,y\n1,Zoë\n2,Ann\n3,Zoë\n", out="run")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [*PUSHSAGA, "predict", "run", "a.csv"]
    printed = subprocess.check_output(command, env=os.environ | ascii_only)
    assert printed.decode().startswith("prediction,p_Ann,p_Zoë\n")


def test_bands_are_categories():
    result = fitted("age,y\n<25,0\n25-29,1\n30-35,0\n>35,1\n")
    assert set(schema(result).categories["age"]) == {"<25", "25-29", "30-35", ">35"}


def test_codes_keep_their_spelling():
    content = "icd,sex,y\n250.1,Male,01\n250.10,male,02\n0389,Male,01\n389,F,02\nV45,F,01\n"
    result = fitted(content, categorical="icd")
    assert schema(result).categories == {
        "icd": ["250.1", "250.10", "0389", "389", "V45"],
        "sex": ["F", "Male"],
    }
    assert "'male' as 'Male' in sex" in said(result)
    with pytest.warns(UserWarning, match="'male' as 'Male'"):
        assert set(result.predict("a.csv")) <= {"01", "02"}
    Path("new.csv").write_text("icd,sex\n250.10,F\n")
    assert features(result, "new.csv").tolist() == [[0, 1, 0, 0, 0, 1, 0]]
    exact = fitted(content, categorical="icd", exact_text=True)
    assert schema(exact).categories["sex"] == ["F", "Male", "male"]


@pytest.mark.parametrize("ending", ["", "\n"])
def test_a_spelling_that_turns_up_in_a_later_block_counts(monkeypatch, ending):
    monkeypatch.setattr("pushsaga_ray.data.read.body._LEAST_BLOCK", 8)
    monkeypatch.setattr("pushsaga_ray.data.read.body._BLOCK_A_COLUMN", 1)
    content = "c,x,y\n" + "1.10,1,0\n1.1,2,1\n" * 3 + "\n# a remark\n" + 'k,3,1\n"l\nm",4,0\n' * 4
    result = fitted(content + "k,5,1" + ending)
    assert schema(result).categories == {"c": ["1.1", "1.10", "k", "l m"]}
    assert features(result, "a.csv")[:, 0].tolist() == [1, 2] * 3 + [3, 4] * 4 + [5]
    with pytest.raises(ps.InputError, match="line 22: 'x' is not"):
        fitted(content + "k,x,1" + ending)


@pytest.mark.parametrize("late", ["007", "9007199254740993", '"1,5"', " "])
def test_the_size_of_a_block_changes_nothing(monkeypatch, late):
    def outcome():
        try:
            result = fitted("x,y\n" + "1.5,0\n2,1\n" * 5 + f"{late},{late}\n3,1\n")
        except ps.InputError as error:
            return str(error)
        return schema(result), result.model.z.tolist()

    whole = outcome()
    monkeypatch.setattr("pushsaga_ray.data.read.body._LEAST_BLOCK", 8)
    monkeypatch.setattr("pushsaga_ray.data.read.body._BLOCK_A_COLUMN", 1)
    assert outcome() == whole


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_small_blocks_under_a_title_with_any_line_ending(monkeypatch, ending, encoding):
    monkeypatch.setattr("pushsaga_ray.data.read.body._LEAST_BLOCK", 5)
    monkeypatch.setattr("pushsaga_ray.data.read.body._BLOCK_A_COLUMN", 1)
    content = 'Visits\n\nc,x,y\n"è\nb",1,0\nk,2,1\nk,3,0\n'.replace("\n", ending)
    result = fitted(content.encode(encoding))
    assert schema(result).categories == {"c": ["k", "è b"]}
    assert result.model.read("a.csv").lines.tolist() == [4, 6, 7]


def test_leading_zeros_mark_codes_but_not_measurements():
    found = schema(fitted("zip,heat,y\n01234,098.6,0\n10115,101.2,1\n01234,098.6,1\n"))
    assert (found.numeric, found.categories) == (["heat"], {"zip": ["01234", "10115"]})


@pytest.mark.parametrize("rows", ["1.5,0\n,1\n2,1\n", "a,no\nb,yes\n"])
def test_files_that_were_joined_with_their_headers(rows):
    joined, clean = fitted(f"x,y\n{rows}" * 2), fitted(f"# x,y\n{rows * 2}")
    assert "skipped as the header again" in said(joined) and schema(joined) == schema(clean)
    assert joined.model.z.tolist() == clean.model.z.tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n# none yet\n", "a header but no rows"),
        ('x,y\n"1,200.5",0\n3,1\n', "without thousands separators"),
        ("x,y\n1e200,0\n3,1\n", "squares overflow"),
        ("d,y\n2024-01-01,0\n2024-13-45,1\n2024-01-03,1\n", "line 3: '2024-13-45' is no date"),
    ],
)
def test_more_faults_are_named(content, message):
    with pytest.raises(ps.InputError, match=message):
        fitted(content)


def test_a_column_too_small_to_standardise_is_pointed_out():
    assert "until rescaled: p." in said(fitted("x,p,y\n1,1e-200,0\n2,3e-200,1\n"))


def test_the_column_that_was_taken_for_the_label_is_named():
    with pytest.raises(ps.InputError, match="the column s is taken as the label"):
        fitted("diagnosis,r,s\nM,1.5,0.1\nB,1.1,0.2\n")


def test_shards_of_which_one_has_a_header():
    Path("a.csv").write_text("age,chol,num\n60,200,0\n50,250,1\n")
    Path("b.csv").write_text("61,210,0\n52,260,1\n")
    with pytest.raises(ps.InputError, match="Only one of two files has a header"):
        train(shards="*.csv")


def test_a_note_for_all_shards_is_given_once():
    for number, name in enumerate("abc"):
        Path(f"{name}.csv").write_text(f"1,{number},0\n,3,1\n4,5,1\n")
    assert train(shards="*.csv", epochs=1).notes[-3:-1] == [
        "Each of 3 files: the last column, 3, is the label (see --target).",
        "Empty training cells (numbers get the mean, text no category): 3 in column 1.",
    ]


@pytest.mark.parametrize("new", ["10,1\n1,10\n", "M,10,1\nB,1,10\n", np.array([[10, 1], [1, 10]])])
def test_without_a_header_columns_are_matched_by_position(new):
    result = fitted("M,10,1\nB,1,10\nM,11,2\nB,2,11\n", target="1")
    if isinstance(new, str):
        Path("new.csv").write_text(new)
    assert features(result, "new.csv" if isinstance(new, str) else new).tolist() == [
        [10, 1],
        [1, 10],
    ]


def test_the_base_of_a_libsvm_file_is_decided_once_for_all_its_rows():
    X = np.random.default_rng(0).normal(size=(20, 3))
    result = train(data=(X, X[:, 0] > 0), epochs=1)
    Path("new.svm").write_text("0 0:1\n" + "0 1:1 2:1\n" * 5000)
    np.testing.assert_allclose(
        result.predict_proba("new.svm")[-1:], result.predict_proba([[0, 1, 1]])
    )


def test_a_huge_libsvm_index_costs_one_weight():
    result = fitted("+1 1:1 9999999:2\n-1 2:1\n" * 4, "a.svm", epochs=20)
    assert len(result.model.z) == 3 + 1
    assert result.predict("a.svm").tolist() == [1, -1] * 4


def test_many_categories_stay_sparse_and_give_the_dense_model(monkeypatch):
    rng = np.random.default_rng(0)
    cells = rng.integers(700, size=(1200, 3))
    rows = (f"a{a},b{b},{c if c % 9 else ''},{a % 2}\n" for a, b, c in cells)
    content, options = "a,b,c,y\n" + "".join(rows), {"batch_size": 50, "optimum": False}
    result = fitted(content, **options)
    assert result.model.encoder.encode(result.model.read("a.csv"), float).nnz <= 4 * 1200
    monkeypatch.setattr("pushsaga_ray.data.schema.schema.Schema.is_sparse", lambda *_: False)
    np.testing.assert_allclose(result.model.z, fitted(content, **options).model.z, atol=1e-12)


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-12), (1e-3, 1e-12), (-1e15, 1e9)])
def test_standardising_undoes_any_shift_and_scale(shift, scale):
    X = np.random.default_rng(0).normal(size=(3000, 2))
    X[:, 1] = 0.1  # constant, though its mean is rounded
    model = train(data=(X * scale + shift, X[:, 0] > 0), epochs=0, optimum=False).model
    encoded = model.encoder.encode(model.read(X * scale + shift), float)
    np.testing.assert_allclose(encoded[:, 0], (X[:, 0] - X[:, 0].mean()) / X[:, 0].std(), atol=1e-5)
    assert np.ptp(encoded[:, 1]) == 0 and abs(encoded[0, 1]) < 1e-6


def test_birthwt_without_its_row_numbers(real_data):
    data = real_data / "tables/birthwt.csv"
    result = train(data=data, target="low", drop="bwt", test_fraction=0.3)
    assert result.test_accuracy == pytest.approx(0.684, abs=5e-4)


def test_adult_as_it_is_published(real_data):
    data, test = (real_data / f"tables/adult.{part}.gz" for part in ("data", "test"))
    result = train(data=data, test_data=test, epochs=15, optimum=False)
    assert result.test_accuracy == pytest.approx(0.853, abs=2e-3)


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("last", [2, "kind"])
def test_the_header_that_pandas_gives_a_frame_without_names(index, last):
    frame = pd.DataFrame({0: [0.0, 1.5, 2], 1: [1.0, 0.5, 4], last: [0, 1, 1]})
    result = fitted(frame.to_csv(index=index))
    assert features(result, "a.csv").tolist() == frame[[0, 1]].to_numpy().tolist()
    assert schema(result).classes == [0, 1] and "taken for the header" in said(result)


@pytest.mark.parametrize("labels", [("yes", "no"), (0, 1)])
def test_a_first_row_that_counts_by_chance_is_data(labels):
    result = fitted("0,1,{0}\n1,1,{1}\n0,0,{0}\n1,0,{1}\n".format(*labels))
    assert len(result.model.read("a.csv")) == 4


def test_row_names_of_a_file_that_pandas_saved_again_and_again():
    result = fitted(",Unnamed: 0.1,Unnamed: 0,x,y\n0,0,0,5,0\n1,1,1,3,1\n")
    assert schema(result).names == ["x"]


@pytest.mark.parametrize(
    "cells", [("New York", "Rome"), ("1,5", "2,5"), ("2024-01-01 10:00", "2024-01-02 10:00")]
)
def test_one_column_to_predict_has_no_separator(cells):
    result = fitted("the x;y\n{};0\n{};1\n".format(*cells))
    Path("new.csv").write_text("the x\n{}\n{}\n".format(*cells))
    assert features(result, "new.csv").tolist() == features(result, "a.csv").tolist()


def test_an_empty_row_that_gets_no_prediction_is_named():
    Path("new.csv").write_text("a,b\n1,5\n,\n2,5\n,\n")
    (note,) = fitted("a,b,y\n1,5,0\n2,6,1\n").model.read("new.csv").notes
    assert note.endswith("without a prediction: line 3.")


@pytest.mark.parametrize(
    ("name", "options", "names", "classes", "note"),
    [
        ("rownames.csv", {}, ["age"], [0, 1], "row names"),
        ("write-table.tsv", {}, ["age"], [0, 1], "row names"),
        ("dot-train.csv", {"test_data": "dot-test.csv"}, ["1", "2"], ["<=50K", ">50K"], "K.' as"),
        ("dot-train.csv", {"test_data": "comment-test.csv"}, ["1", "2"], ["<=50K", ">50K"], "skip"),
        ("numeric-header.csv", {}, ["900", "902", "904"], ["arabica", "robusta"], "header"),
        ("dates.csv", {}, ["visit", "x"], [0, 1], "as dates"),
        ("dates-dotted.csv", {}, ["visit", "x"], [0, 1], "ambiguous"),
        ("times.txt", {}, ["when", "temp"], [0, 1], "as dates"),
        ("cp1251.csv", {}, ["x"], ["да", "нет"], "read as cp1251"),
        ("accent-label.csv", {}, ["x"], ["Ann", "Zoë"], ""),
        ("age-bands.csv", {}, ["age"], [0, 1], ""),
        ("tiny.arff", {}, ["a", "b"], ["x", "y"], ""),
        ("nohead-train.csv", {"target": 1}, ["2", "3"], ["B", "M"], ""),
    ],
)
def test_the_awkward_samples(real_data, monkeypatch, name, options, names, classes, note):
    if not (real_data / "awkward").is_dir():
        pytest.skip("PUSHSAGA_TEST_DATA holds no awkward/")
    monkeypatch.chdir(real_data / "awkward")
    result = train(data=name, nodes=2, **options)
    assert (schema(result).names, schema(result).classes) == (names, classes)
    assert result.status == "converged" and result.test_accuracy in (None, 1)
    assert note in said(result)
