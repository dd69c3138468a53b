"""--min-cell: all that the nodes answer, raise and write is recorded, and searched."""

import base64
import pickle
import re
import traceback
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from sklearn.metrics import roc_auc_score

import pushsaga_ray as ps
from pushsaga_ray.data.encoder import Survey
from pushsaga_ray.data.schema.outline import ColumnOutline
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.held_out import HeldOut, Ranking
from pushsaga_ray.node.queries import Call
from pushsaga_ray.node.workers import LocalWorkers
from pushsaga_ray.storage.parts import read_part
from tests.helpers import started, train

K, SIZES = 5, (83, 131, 97)
RARE_WARD, RARE_LABEL, BAD_CELL, GREATEST = "leprosy", "trachoma", "Jane Doe", 987.125
PLANTED = range(7)
"""The rows of the first site that hold something rare."""


@pytest.fixture
def sites():
    rng, frames = np.random.default_rng(0), []
    for n in SIZES:
        age, smokes = rng.normal(50, 10, n).round(2), rng.integers(0, 2, n)
        ward = rng.choice(["east", "west"], n)
        is_sick = (age - 50) / 10 + smokes - (ward == "east") + rng.logistic(size=n) > 0
        columns = {"age": age, "dose": rng.gamma(2, size=n).round(3), "smokes": smokes}
        frames.append(
            pd.DataFrame(columns | {"ward": ward, "sick": np.where(is_sick, "yes", "no")})
        )
    first = frames[0]
    first.loc[[0, 1], "ward"], first.loc[2, "sick"] = RARE_WARD, RARE_LABEL
    first.loc[3, "age"], first.loc[4, "ward"], first.loc[5, "smokes"] = np.nan, None, 2
    first.loc[6, "sick"], first.loc[[10, 11], "dose"] = None, [GREATEST, 0]
    return frames


def written(frames):
    for i, frame in enumerate(frames):
        frame.to_csv(f"site{i}.csv", index=False)
    return {"shards": "site*.csv", "target": "sick"}


def recording(monkeypatch, owner, name):
    """What a function returns, and what it raises, with the traceback."""
    sent, real = [], getattr(owner, name)

    def spy(*arguments, **options):
        try:
            sent.append(real(*arguments, **options))
        except Exception as error:
            sent.append("".join(traceback.format_exception(error)))
            raise
        return sent[-1]

    monkeypatch.setattr(owner, name, spy)
    return sent


@pytest.fixture
def sent(monkeypatch):
    return recording(monkeypatch, LocalWorkers, "call")


def parts_of(value):
    yield value
    if isinstance(value, Mapping | list | tuple):
        for part in value.items() if isinstance(value, Mapping) else value:
            yield from parts_of(part)


def of_type(sent, kind):
    return [part for part in parts_of(sent) if isinstance(part, kind)]


def unpacked(path):
    """An archive may be compressed, and the base64 of a picture spells short words by chance."""
    if path.suffix == ".npz":
        with np.load(path) as archive:
            return pickle.dumps(dict(archive))
    return re.sub(rb"(?<=base64,)[\w+/=]+", lambda m: base64.b64decode(m[0]), path.read_bytes())


def words_in(content):
    """NumPy holds text as UTF-32."""
    words, encodings = (RARE_WARD, RARE_LABEL, BAD_CELL), ("utf-8", "utf-32-le")
    return {word for word in words if any(word.encode(name) in content for name in encodings)}


def secrets_in(sent, folder):
    files = [path for path in folder.rglob("*") if path.is_file()]
    found = words_in(pickle.dumps(sent) + b"".join(map(unpacked, files)))
    states = [read_part(path.read_bytes()) for path in files if path.match("round-*-*-*.npz")]
    rows = {survey.rows for survey in of_type(sent, Survey)}
    if any(rows & set(array.shape) for array in of_type([sent, states], np.ndarray)):
        found.add("an entry for each row")
    counts = [n for c in of_type(sent, ColumnOutline) for n in (*c[:3], *c.values.values())]
    for s in of_type(sent, Survey):
        counts += [*s.present, *s.nonzero, *(s.rows - s.present), *(s.present - s.nonzero)]
    counts += [n for ranking in of_type(sent, Ranking) for n in ranking.counts.ravel()]
    counts += [n for t in of_type(sent, HeldOut) for n in (t.rows, round(t.rows - t.weight))]
    return found | {"a small count" for count in counts if 0 < count < K}


def train_past_a_bad_cell(sites, **options):
    spoiled = sites[1].astype({"age": object})
    spoiled.loc[20, "age"] = BAD_CELL
    with pytest.raises(ps.InputError, match=r"site1.csv, line 22: .* but age is a column of num"):
        train(**written([sites[0], spoiled, sites[2]]), **options)
    return train(**written(sites), out="run", **options)


def test_the_search_finds_every_secret_without_min_cell(sites, sent, tmp_path):
    train_past_a_bad_cell(sites)
    kinds = {"an entry for each row", "a small count"}
    assert secrets_in(sent, tmp_path / "run") == {RARE_WARD, RARE_LABEL, BAD_CELL} | kinds
    assert words_in(unpacked(tmp_path / "run/model.npz")) == {RARE_WARD, RARE_LABEL}


def test_the_search_reads_what_a_picture_holds_and_not_its_base64(tmp_path):
    drawn = base64.b64encode(f"<svg><text>{RARE_WARD}</text></svg>".encode()).decode()
    page = tmp_path / "report.html"
    page.write_text(f'<img src="data:;base64,{drawn}"><img src="data:;base64,{RARE_LABEL}">')
    assert words_in(unpacked(page)) == {RARE_WARD}


@pytest.mark.parametrize(
    "options", [{"l2": 0, "robust": True}, {"epochs": 2, "class_weight": "balanced"}]
)
def test_nothing_rare_leaves_a_node(sites, sent, tmp_path, options):
    sites[0].iloc[[*PLANTED, *range(40, 60)]].to_csv("test.csv", index=False)
    result = train_past_a_bad_cell(sites, min_cell=K, test_data="test.csv", **options)
    assert result.summary["test_loss"] > 0 and result.summary["deviance"] > 0
    assert result.coefficients.std_error.notna().all() == ("robust" in options)
    assert secrets_in(sent, tmp_path / "run") == set()


@pytest.mark.slow
def test_nothing_rare_leaves_an_actor(sites, no_report, kept_actors, monkeypatch, tmp_path):
    import ray

    sent = recording(monkeypatch, ray, "get")
    placement = {"actors": 2, "transport": "direct", "cpus_per_actor": 0}
    train_past_a_bad_cell(sites, min_cell=K, l2=0, test_fraction=0.2, **placement)
    assert len(of_type(sent, Survey)) >= len(SIZES)
    assert secrets_in(sent, tmp_path / "run") == set()


def test_the_model_is_that_of_the_other_rows(sites):
    result = train(**written(sites), min_cell=K, tolerance=1e-15)
    others = pd.concat([sites[0].drop(PLANTED), *sites[1:]])
    expected = train(data=others, target="sick", tolerance=1e-15).model.predict_proba(others)
    np.testing.assert_allclose(result.model.predict_proba(others), expected, atol=1e-6)
    notes = " ".join(result.summary["notes"])
    assert "rare in the columns sick, age, smokes, ward. Choosing rows by sick biases" in notes
    assert "Left out the rows with no label." in notes


@pytest.mark.parametrize(("sick", "well"), [(40, 40), (4, 40), (2, 2)])
def test_test_rows_are_summed_only_where_they_are_enough(sites, sent, tmp_path, sick, well):
    rows = sites[2]
    test = pd.concat([rows[rows.sick == "yes"][:sick], rows[rows.sick == "no"][:well]])
    test.to_csv("test.csv", index=False)
    result = train(**written(sites), min_cell=K, test_data="test.csv")
    assert secrets_in(sent, tmp_path / "run") == set()
    auc = roc_auc_score(test.sick, result.model.predict_proba(test)[:, 1])
    assert result.summary["test_auc"] == (pytest.approx(auc) if sick >= K else None)
    assert (result.summary["test_accuracy"] is None) == (len(test) < K)


def test_merged_bins_move_the_auc_little(sites, sent, tmp_path):
    options = written(sites[1:]) | {"test_fraction": 0.5}
    exact = train(**options).summary["test_auc"]
    assert secrets_in(sent, tmp_path / "run") == {"a small count"}
    sent.clear()
    assert train(**options, min_cell=K).summary["test_auc"] == pytest.approx(exact, abs=0.01)
    assert secrets_in(sent, tmp_path / "run") == set()


def test_leaving_rows_out_can_make_another_value_rare(sites, sent, tmp_path):
    sites[0].loc[[2, 20, 21, 22, 23], "ward"] = "north"
    result = train(**written(sites), min_cell=K)
    assert result.model.encoder.schema.categories["ward"] == ["east", "west"]
    assert secrets_in(sent, tmp_path / "run") == set()


def test_no_least_or_greatest_value_leaves(sites, sent):
    train(**written(sites), min_cell=K, preprocess="none", epochs=1)
    longest = np.nanmax(np.square(sites[0][["age", "dose", "smokes"]]).sum(axis=1)) + 2
    share = 3 * (SIZES[0] - len(PLANTED)) / (sum(SIZES) - len(PLANTED))
    numbers = np.hstack([np.ravel(v) for v in of_type(sent, float | np.ndarray)])
    assert not np.isclose(numbers[:, None], [GREATEST, longest * share], rtol=1e-9).any()


@pytest.mark.parametrize("options", [{}, {"epochs": 1}, {"batch_size": 6}])
def test_no_batch_is_small(sites, options):
    with started(**written(sites[1:]), min_cell=6, **options) as driver:
        driver.train_epoch()
        shards = driver.network.call(Call(lambda block: block.train.shards))[0]
        assert (np.diff(shards.starts) // shards.batches).min() >= 6
        driver.network.call(Call(Block.rebatch, np.array(SIZES[1:])))
        assert (np.diff(shards.starts) // shards.batches).min() == 6


@pytest.mark.parametrize("options", [{"precondition": "on"}, {}, {"algorithm": "ab-saga"}])
def test_a_run_resumes_without_its_table(sites, no_report, options):
    """The step is given, since the guard of an automatic one would fill the table too."""
    common = written(sites) | {"min_cell": K, "l2": 0.05, "tolerance": 1e-14, "threads": 1}
    whole = train(**common)
    train(**common, **options, step_size=0.1, epochs=6, out="run")
    resumed = ps.resume("run", epochs=300)
    assert resumed.status == "converged"
    np.testing.assert_allclose(resumed.model.z, whole.model.z, atol=1e-5)


@pytest.mark.parametrize("suffix", ["svm", "npz"])
def test_a_matrix_loses_its_rare_features_and_keeps_its_rows(sites, sent, tmp_path, suffix):
    rng = np.random.default_rng(0)
    X, y = rng.random((120, 9)) * (rng.random((120, 9)) < 0.4), rng.integers(0, 2, 120)
    X[2:, 8] = 0
    X[:2, 8] = GREATEST
    for i, rows in enumerate((slice(60), slice(60, None))):
        if suffix == "npz":
            np.savez(f"site{i}.npz", X=X[rows], y=y[rows])
        else:
            dump_svmlight_file(sparse.csr_matrix(X[rows]), y[rows], f"site{i}.svm")
    result = train(shards=f"site*.{suffix}", min_cell=K)
    assert secrets_in(sent, tmp_path / "run") == set()
    assert result.model.encoder.schema.width == (9 if suffix == "npz" else 8)
    assert result.summary["objective"] == pytest.approx(
        train(data=(X[:, :8], y)).summary["objective"]
    )


@pytest.mark.parametrize(
    ("name", "content", "cell", "message"),
    [
        ("a.csv", "x;sick\n" + "1.5;no\n" * 9 + "7,77;no\n", "7,77", "line 11: a cell has a comma"),
        ("a.csv", "x,sick\n" + "1,no\n" * 9 + "$777,no\n", "777", "line 11: a cell is not a plain"),
        ("a.csv", "x,sick\n" + "01/02/1977,no\n01/03/1977,yes\n" * 9, "1977", "date_order"),
        (
            "a.csv",
            "x,sick\n" + "2020-01-31,no\n2020-01-30,yes\n" * 9 + "Doe,no\n" * 5,
            "Doe",
            "no date",
        ),
        ("a.svm", "1 1:2 2:3\n" * 9 + "1 1:2 2:Doe\n", "Doe", "line 10: expected"),
        (
            "a.arff",
            "@relation r\n@attribute x {a}\n@attribute sick {no}\n@data\nDoe,no\n",
            "Doe",
            "ARFF",
        ),
    ],
    ids=["comma", "word", "date order", "no date", "pair", "library"],
)
def test_errors_quote_no_cell(sent, tmp_path, name, content, cell, message):
    (tmp_path / name).write_text(content)
    for min_cell in (0, K):
        sent.clear()
        with pytest.raises(ps.InputError) as error:
            train(shards=[name], min_cell=min_cell)
        said = str(error.value) + repr(of_type(sent, str))
        assert (cell in said.replace(str(tmp_path), "")) == (not min_cell)
    error.match(message)


def test_an_unforeseen_error_loses_its_text(sites, sent, monkeypatch, tmp_path):
    monkeypatch.setattr("pushsaga_ray.data.read.sources.read", lambda *_: float(BAD_CELL))
    with pytest.raises(ps.RunError, match=r"site0.csv: reading it failed with ValueError"):
        train(**written(sites), min_cell=K)
    assert secrets_in(sent, tmp_path / "run") == set()


def test_a_column_that_only_another_site_declares_is_not_listed(sites, sent, tmp_path):
    sites[0]["code"], sites[1]["code"] = np.arange(SIZES[0]) % 40, "007"
    with pytest.raises(ps.InputError, match=r"site0.csv: another site has code as categories"):
        train(**written(sites[:2]), min_cell=K)
    assert secrets_in(sent, tmp_path / "run") == set()


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (4, {}, "site2.csv refuses to join: it has fewer than 5 training rows, "),
        (8, {}, "site2.csv refuses to join: .* without a rare value in "),
        (None, {"preprocess": "max-abs"}, "least and greatest"),
        (None, {"step_size": "theory"}, "longest row"),
        (None, {"batch_size": 4}, "no batch of fewer than 5"),
        (None, {"shards": None, "data": "site0.csv"}, "needs shards"),
        (None, {"model": "torch.nn:Identity"}, "not for a torch module"),
    ],
)
def test_what_would_disclose_is_refused(sites, rows, options, message):
    with pytest.raises(ps.InputError, match=message):
        train(**written([*sites[:2], sites[2][:rows]]) | options, min_cell=K)
