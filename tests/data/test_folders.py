"""A folder or a glob gives the model of the pooled rows, however its files are cut."""

import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, strategies
from pyarrow import parquet
from sklearn.linear_model import LogisticRegression

import pushsaga_ray as ps
from pushsaga_ray.config.inputs import Inputs
from pushsaga_ray.data.read.listing import RowGroups
from pushsaga_ray.data.read.pieces import Listing
from tests.helpers import assert_same_run, train

EXACT = {"nodes": 3, "tolerance": 1e-15}


def clicks(count=150, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "day": np.arange(count) * 3 // count + 1,
            "country": rng.choice(["FR", "U/K", "a b"], count),
            "price": rng.normal(size=count).round(3),
        }
    )
    score = rows.price + (rows.country == "FR") - rows.day / 4 + rng.logistic(size=count)
    return rows.assign(click=np.where(score > 0, "yes", "no"))


def scikit_learns(rows):
    """The probabilities of its fit, with the package's scaling and its default penalty."""
    X = pd.get_dummies(rows.drop(columns="click")).astype(float)
    model = train(data=rows, nodes=1, epochs=1).model
    assert model.encoder.schema.width == X.shape[1]
    A = model.encoder.encode(model.read(rows), float)[:, : X.shape[1]]
    fit = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(A, rows.click)
    return fit.predict_proba(A)


def write(rows, cuts, form="csv", folder="data"):
    Path(folder).mkdir(exist_ok=True)
    for i, (a, b) in enumerate(zip([0, *cuts], [*cuts, len(rows)], strict=True)):
        getattr(rows[a:b], f"to_{form.partition('.')[0]}")(f"{folder}/{i}.{form}", index=False)
    return folder


def assert_as_pooled(data, rows, **options):
    """`rows` are a frame, or the single file that holds them."""
    ours, pooled = (train(data=given, **EXACT | options) for given in (data, rows))
    schemas = [run.model.encoder.schema for run in (ours, pooled)]
    for name in ("classes", "categories", "dates", "target"):
        assert getattr(schemas[0], name) == getattr(schemas[1], name)
    assert np.allclose(ours.predict_proba(rows), pooled.predict_proba(rows), atol=1e-6, rtol=0)
    return ours


@pytest.mark.parametrize(
    ("form", "cuts", "data"),
    [
        ("parquet", [], "data"),
        ("parquet", [1, 1, 90], "data/*.parquet"),
        ("csv", [], "file://{cwd}/data"),
        ("csv.gz", [1, 1, 20, 140], "**/*.gz"),
    ],
)
def test_files_give_scikit_learns_predictions(form, cuts, data):
    write(rows := clicks(), cuts, form)
    result = train(data=data.format(cwd=Path.cwd()), threads=2, **EXACT)
    assert np.abs(result.predict_proba(rows) - scikit_learns(rows)).max() < 1e-6
    assert sum(site["rows"] for site in result.summary["sites"]) == len(rows)
    assert "the last column, click" in result.notes[0] and "No standard" in result.notes[1]


@given(strategies.lists(strategies.integers(0, 40), min_size=1), strategies.integers(1, 9))
def test_each_row_is_dealt_once_and_evenly(sizes, nodes):
    chunks = [RowGroups(str(i), size, 0, None, {}, range(0)) for i, size in enumerate(sizes)]
    dealt = [
        [(chunk.name, row) for chunk, start, stop in part.pieces for row in range(start, stop)]
        for part in Listing("", chunks, 0).deal(nodes)
    ]
    assert [r for own in dealt for r in own] == [(c.name, r) for c in chunks for r in range(c.size)]
    assert all(abs(len(own) - sum(sizes) / nodes) <= 1 + sum(sizes) / nodes / 10 for own in dealt)


def test_row_groups_are_read_once_each(monkeypatch):
    monkeypatch.setattr("pushsaga_ray.data.read.listing._LEAST_ROWS", 20)
    Path("data").mkdir()
    (rows := clicks()).to_parquet("data/a.parquet", row_group_size=11)
    sites = assert_as_pooled("data", rows, threads=2).summary["sites"]
    assert [site["rows"] for site in sites] == [50, 50, 50]
    rows.assign(price=[0] * 149 + [np.inf]).to_parquet("data/a.parquet", row_group_size=11)
    with pytest.raises(ps.InputError, match="parquet, row 150: price is infinite"):
        train(data="data", nodes=3)


def test_hive_partitions_become_columns():
    rows = clicks()
    rows.loc[:9, "country"] = None
    parquet.write_to_dataset(pa.table(rows), "data", partition_cols=["day", "country"])
    for marker in ("_SUCCESS", ".a.crc", "_temporary/0/a.parquet", "README.md", "_old.parquet"):
        Path("data", marker).parent.mkdir(parents=True, exist_ok=True)
        Path("data", marker).write_text("no rows")
    notes = "\n".join(assert_as_pooled("data", rows).notes)
    assert "README.md" in notes and "_old.parquet" in notes
    assert "_SUCCESS" not in notes and "_temporary" not in notes and "differ" not in notes


def test_the_label_may_be_a_partition_and_classes_may_empty_a_part():
    rows = clicks().sort_values("day")
    for day, own in rows.groupby("day"):
        Path(f"data/day={day}").mkdir(parents=True)
        own.drop(columns="day").to_csv(f"data/day={day}/part-0", index=False)
    assert "No standard" in assert_as_pooled("data", rows, target="day").notes[0]
    result = assert_as_pooled("data", rows, target="day", classes=(1, 3))
    assert sum(site["rows"] for site in result.summary["sites"]) == 100


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize("cuts", [[], [40, 50, 100, 101]])
def test_what_one_part_would_guess_wrongly(form, cuts):
    rows = clicks()
    rows.insert(0, "zip", ["01234"] * 40 + [str(20000 + i % 4) for i in range(110)])
    rows.insert(0, "code", ["1.50", "2"] * 25 + ["A", "B", "1.50", "C"] * 25)
    rows.insert(0, "shop", [f"s{i % 50}" for i in range(150)])
    rows.insert(0, "seen", [f"0{1 + i % 9}/02/2024" for i in range(149)] + ["25/02/2024"])
    rows.insert(0, "late", [None] * 100 + ["a", "b"] * 25)
    rows.loc[[3, 70, 140], "click"] = None
    getattr(rows, f"to_{form}")(f"all.{form}", index=False)
    notes = assert_as_pooled(write(rows, cuts, form), f"all.{form}").notes
    assert "data: Left out 3 rows with no label." in notes and len(set(notes)) == len(notes)
    assert not any("site" in note for note in notes)


def test_a_short_file_has_the_dialect_of_the_first():
    rows = clicks().assign(country=lambda r: r.country.replace("FR", "F;R"))
    rows.loc[149, "country"] = "F;R"
    Path("data").mkdir()
    rows.to_csv("all.csv", index=False, header=False)
    for i, own in enumerate((rows[:149], rows[149:])):
        own.to_csv(f"data/{i}.csv", index=False, header=False)
    assert_as_pooled("data", "all.csv")


def test_test_rows_are_spread_and_counted_once():
    rows, test = clicks(), clicks(60, seed=1)
    test.loc[[0, 59], "country"] = "new"
    test.loc[30:, "click"] = "maybe"  # all that the last node has
    folders = write(rows, [70], "parquet"), write(test, [5], "csv", "held")
    ours = train(data=folders[0], test_data=folders[1], **EXACT)
    pooled = train(data=rows, test_data=folders[1], **EXACT)
    assert ours.test_accuracy == pooled.test_accuracy
    assert ours.test_accuracy == train(data=folders[0], test_data=test, **EXACT).test_accuracy
    assert sum("held: 2 rows with an unseen country" in note for note in ours.notes) == 1


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("9.parquet", lambda p, r: p.write_bytes(b""), "9.parquet is not a readable Parquet"),
        ("9.parquet", lambda p, r: r.drop(columns="day").to_parquet(p), "9.parquet has the col"),
        ("9.parquet", lambda p, r: r.assign(day=True).to_parquet(p), "bool in data/9.parquet"),
        ("9.parquet", lambda p, r: r.assign(price=np.inf).to_parquet(p), "9.parquet, row 1: "),
        ("9.csv", lambda p, r: p.symlink_to("gone"), "9.csv: no such file"),
        ("9.csv", lambda p, r: r.to_csv(p, index=False, header=False), "9.csv"),
        ("9.csv", lambda p, r: r.assign(day="x")[:1].to_csv(p, index=False), "9.csv, line 2"),
        ("9.csv.gz", lambda p, r: p.write_bytes(gzip.compress(b"a,b\n" * 99)[:-9]), "9.csv.gz is"),
    ],
)
def test_a_faulty_file_is_named(name, spoil, message):
    write(rows := clicks(), [70], name.split(".")[1])
    spoil(Path("data", name), rows[:20])
    with pytest.raises(ps.InputError, match=message):
        train(data="data", nodes=3)


def test_types_of_one_kind_and_empty_columns_go_together():
    rows = clicks()
    rows.loc[100:, "country"] = None
    write(rows[:100], [], "parquet")
    rows[100:].assign(country=np.nan).astype({"day": "float32"}).to_parquet("data/1.parquet")
    assert_as_pooled("data", rows, nodes=2)


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        ("a.parquet", {}, "both Parquet"),
        ("_delta_log/0.json", {}, "Delta"),
        ("x=1/a.csv", {}, "lies in a partition of x"),
        ("_SUCCESS", {"partition": "sorted"}, "consecutive"),
        ("_SUCCESS", {"train_size": 9}, "counts rows that the driver holds"),
        ("_SUCCESS", {"sample_weight": np.ones(9)}, "name a column"),
        ("_SUCCESS", {"nodes": 12}, "too few for 12 nodes"),
    ],
)
def test_refusals(extra, options, message):
    path = Path(write(clicks(9), []), extra)
    path.parent.mkdir(exist_ok=True)
    path.write_text("a,b\n1,2\n")
    with pytest.raises(ps.InputError, match=message):
        train(data="data", **options)


def test_counts_with_an_exposure_and_weights(pushsaga):
    rows = clicks().assign(hours=lambda r: 1 + r.price**2, w=[1, 2, 0] * 50, click=[0, 3] * 75)
    options = {"model": "poisson", "exposure": "hours", "weights": "w"} | EXACT
    train(data=write(rows, [9], "parquet"), out="run", **options)
    assert pushsaga("predict", "run", "data", "--out", "scored")[0] == 0
    pooled = train(data=rows, **options).predict(rows)
    assert np.allclose(pd.read_parquet("scored").prediction, pooled, atol=1e-6, rtol=0)


def test_a_shard_may_be_a_folder():
    rows = clicks().drop(columns="day")
    Path("sites").mkdir()
    Path("sites/_SUCCESS").touch()
    write(rows[:70], [9], "parquet", "sites/a"), write(rows[70:], [9], "csv", "sites/b")
    result = train(shards="sites/*", tolerance=1e-15)
    assert np.abs(result.predict_proba(rows) - scikit_learns(rows)).max() < 1e-6


def test_a_stored_run_resumes_on_the_same_rows_only(no_report):
    options = {"data": write(clicks(), [70]) + "/*.csv", "nodes": 3, "test_fraction": 0.2}
    train(**options, epochs=2, out="run")
    assert_same_run(ps.resume("run", epochs=3, quiet=True), train(**options, epochs=3))
    write(clicks(seed=1), [70])
    with pytest.raises(ps.InputError):
        ps.resume("run", epochs=4, quiet=True)


@pytest.mark.parametrize("form", ["parquet", "csv.gz"])
def test_predict_streams_a_folder_to_a_folder(pushsaga, form):
    rows = clicks()
    Path("new").mkdir()
    for day, own in rows.groupby("day"):
        write(own.drop(columns=["day", "click"]), [], form, f"new/day={day}")
    result = train(data=rows, nodes=2, out="run")
    assert pushsaga("predict", "run", "new", "--out", "scored")[:2] == (
        0,
        "Saved 150 predictions in scored\n",
    )
    read = pd.read_parquet if form == "parquet" else pd.read_csv
    scored = pd.concat(map(read, sorted(Path("scored").glob("day=*/*"))))
    assert list(scored) == ["country", "price", "prediction", "p_no", "p_yes"]
    assert np.allclose(scored[["p_no", "p_yes"]], result.predict_proba(rows))
    assert scored.prediction.tolist() == result.predict("new").tolist()
    assert "not empty" in pushsaga("predict", "run", "new", "--out", "scored")[2]


def test_a_failed_prediction_says_what_it_has_left(pushsaga):
    rows = clicks()
    train(data=rows, nodes=2, out="run")
    write(rows.assign(price=[*rows.price[:-1], "dear"]), [50], folder="new")
    code, _, err = pushsaga("predict", "run", "new", "--out", "scored")
    assert code == 2 and "1.csv, line 101" in err and "scored holds the files before it" in err
    assert [path.name for path in Path("scored").iterdir()] == ["0.csv"]


@pytest.mark.parametrize("nodes", [1, 4])
def test_totals_without_a_word_are_left_out_of_each_file(nodes):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers(100, size=(600, 3)), columns=list("abc"))
    rows["y"] = 2 * rows.a - rows.b + rng.integers(200, size=600)
    parts = [rows[i : i + 200] for i in (0, 200, 400)]
    write(pd.concat(p for part in parts for p in (part, part.sum().to_frame().T)), [201, 402])
    result = train(data="data", model="ridge", l2=0, nodes=nodes)
    expected = np.linalg.lstsq(np.c_[np.ones(600), rows[list("abc")]], rows.y)[0]
    assert result.coefficients.estimate.to_numpy() == pytest.approx(expected, abs=1e-4)
    (note,) = (note for note in result.notes if "totals" in note)
    assert [note.count(f"{i}.csv") for i in range(3)] == [1, 1, 1]


def test_a_sum_that_may_be_chance_in_one_of_many_files_is_kept_with_a_note():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers(1, 9, size=(60, 2)), columns=["a", "y"])
    rows.iloc[5] = rows[:5].sum()
    result = train(data=write(rows, range(6, 60, 6)), model="ridge", nodes=2)
    assert result.sites.rows.sum() == 60 and "0.csv: line 7 may be a total" in " ".join(
        result.notes
    )


def test_a_node_opens_its_part_without_pandas():
    from ray import cloudpickle

    rows = clicks().assign(zip="007", nothing=None)
    parquet.write_to_dataset(pa.table(rows), "data", partition_cols=["day"])
    write(rows, [9], folder="held")
    settings = ps.Settings.create(data="data", test_data="held", target="click", nodes=2)
    opener = cloudpickle.dumps(Inputs.load(settings).job().source.site(0))
    code = "import pickle, sys; pickle.load(sys.stdin.buffer)(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], input=opener).split()
    assert b"pyarrow" in loaded and not {b"pandas", b"ray.data"} & set(loaded)
