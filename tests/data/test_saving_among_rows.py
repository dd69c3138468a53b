"""What is saved beside the data is never read as rows, and never replaces any."""

from pathlib import Path

import pytest

import pushsaga_ray as ps
from tests.data.test_folders import assert_as_pooled, clicks, write
from tests.helpers import assert_same_run, train


@pytest.mark.parametrize(
    ("form", "rows", "out"),
    [
        ("parquet", {"data": "data"}, "data/runs/first"),
        ("csv", {"data": "data"}, "data"),
        ("csv", {"data": "data/*.csv"}, "data"),
        ("csv", {"data": "data/**/*.csv"}, "data/run"),
        ("csv", {"shards": "data/*.csv"}, "data"),
        ("csv", {"shards": "data/*"}, "data"),
        ("csv", {"shards": "data/*"}, "data/runs/first"),
    ],
)
def test_a_run_may_be_saved_among_its_rows(form, rows, out):
    write(clicks(), [70], form)
    whole = train(**rows, nodes=2, epochs=3)
    assert "left out" not in " ".join(train(**rows, nodes=2, epochs=2, out=out).notes)
    assert_same_run(ps.resume(out, epochs=3, quiet=True), whole)
    again = train(**rows, nodes=2, epochs=3, out=out, overwrite=True)
    assert_same_run(again, whole)
    assert ("as the results of a run" in " ".join(again.notes)) == ("data" in rows)


def test_a_sweep_may_be_saved_among_its_sites():
    write(clicks(), [70])
    options = {"shards": "data/*", "folds": "sites", "l2": [0.01, 0.1], "actors": "none"}
    assert ps.sweep(**options, quiet=True, out="data").refit.sites.rows.tolist() == [70, 80]


def test_an_empty_folder_is_still_a_site():
    Path(write(clicks(), [70]), "north").mkdir()
    with pytest.raises(ps.InputError, match="north"):
        train(shards="data/*")


@pytest.mark.parametrize("option", ["data", "shards"])
def test_results_are_rows_if_they_are_named(option):
    for out in "ab":
        train(data=clicks(), epochs=4, out=f"runs/{out}")
    named = {option: "runs/*/metrics.csv", "formula": "objective ~ epoch", "model": "ridge"}
    assert train(**named, nodes=2).sites.rows.sum() == 10


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    ("call", "name", "rows"),
    [
        (ps.run, "metrics.csv", {"data": "data"}),
        (ps.run, "metrics.csv", {"data": "./data/../data/metrics.csv"}),
        (ps.run, "coefficients.csv", {"shards": "data/*.csv"}),
        (ps.run, "metrics.csv", {"data": "data/0.csv", "test_data": "data/metrics.csv"}),
        (ps.sweep, "trials.csv", {"data": "data/trials.csv", "l2": [0.1, 1], "folds": 2}),
    ],
)
def test_rows_are_never_replaced(call, name, rows, overwrite):
    before = Path(write(clicks(), [70]), "1.csv").rename(f"data/{name}").read_bytes()
    with pytest.raises(ps.InputError, match=f"{name} holds rows of this run"):
        call(**rows, actors="none", out="data", overwrite=overwrite)
    assert Path("data", name).read_bytes() == before


@pytest.mark.parametrize(("name", "out"), [("metrics.csv", "data/run"), ("trials.csv", "data")])
def test_rows_may_have_the_name_of_a_result(name, out):
    write(rows := clicks(), [70])
    Path("data/1.csv").rename(f"data/{name}")
    train(data=rows, epochs=1, out=out)
    assert_as_pooled("data", rows)


@pytest.mark.parametrize("data", ["new", "./new/", "file://{cwd}/new", "link"])
def test_predictions_do_not_go_among_their_rows(pushsaga, data):
    train(data=clicks(), epochs=1, out="run")
    Path("link").symlink_to(write(clicks(), [70], folder="new"))
    code, _, err = pushsaga("predict", "run", data.format(cwd=Path.cwd()), "--out", "new/scored")
    assert code == 2 and "new/scored is inside" in err and not Path("new/scored").exists()
    for rows, out in [("new", "newer"), ("new", "new/_scored"), ("new/*.csv", "new/scored")]:
        assert pushsaga("predict", "run", rows, "--out", out)[0] == 0
