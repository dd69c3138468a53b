"""URIs and Ray Datasets, on a cluster of several hosts."""

import runpy
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import ray
from pyarrow import fs, parquet
from ray.cluster_utils import Cluster

import pushsaga_ray as ps
from benchmarks.faults import Store, kill_host, start_host
from pushsaga_ray.cluster.capacity import cluster_capacity
from pushsaga_ray.cluster.connection import connected
from pushsaga_ray.cluster.workers import RayWorkers
from tests.cluster.test_hosts import QUICK_TO_NOTICE, ROOMY, ask_actors
from tests.data.test_folders import EXACT, clicks, scikit_learns, write
from tests.helpers import ROOT, train, wait_until

pytestmark = pytest.mark.slow
ROWS = clicks()


def assert_right(result):
    assert np.abs(result.predict_proba(ROWS) - scikit_learns(ROWS)).max() < 1e-6


@pytest.fixture
def store(monkeypatch):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "testing")
    with closing(Store()) as store:
        yield store


def upload(store, name):
    system, path = fs.FileSystem.from_uri(store.uri(name))
    parquet.write_to_dataset(pa.table(ROWS), path, ["day"], filesystem=system)
    return store.uri(name)


@pytest.fixture(scope="module")
def cluster():
    cluster = Cluster()
    try:
        start_host(cluster, num_cpus=1, _system_config=QUICK_TO_NOTICE, **ROOMY)
        with connected(cluster.address):
            yield cluster
    finally:
        cluster.shutdown()


def test_the_job_goes_from_a_uri_to_a_model_and_predictions(store, monkeypatch):
    data = upload(store, "job").replace("s3://", "s3://testing:sesame@")
    arguments = ["--nodes", "3", "--tolerance", "1e-15", "--actors", "none", "--quiet", "--out"]
    monkeypatch.setattr(sys, "argv", ["job", "--data", data, *arguments, store.uri("run")])
    monkeypatch.setattr("pushsaga_ray.cluster.connection.use_running_cluster", lambda: None)
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(ROOT / "jobs/train_and_predict.py", run_name="__main__")
    assert_right(result := ps.load(store.uri("run")))
    assert "sesame" not in str(result.record.config)
    system, path = fs.FileSystem.from_uri(store.uri("run/predictions"))
    scored = parquet.read_table(path, filesystem=system).to_pandas()
    assert np.abs(scored.p_yes - scikit_learns(ROWS)[:, 1]).max() < 1e-6


def test_a_csv_a_glob_and_shards_at_a_uri(store):
    system, path = fs.FileSystem.from_uri(store.uri("text"))
    for name, rows in {"all.csv.zst": ROWS, "a/0.csv": ROWS[:70], "b/0.csv.gz": ROWS[70:]}.items():
        with system.open_output_stream(f"{path}/{name}") as file:
            file.write(rows.to_csv(index=False).encode())
    assert_right(train(data=store.uri("text/all.csv.zst"), **EXACT))
    assert_right(train(data=store.uri("text/[ab]/*"), **EXACT))
    assert_right(train(shards=store.uri("text/[ab]"), tolerance=1e-15))
    with pytest.raises(ps.InputError, match="s3://runs/nothing: no such file"):
        train(data=store.uri("nothing"))


def test_a_shuffled_lazy_dataset_trains_and_is_scored(cluster):
    dataset = ray.data.from_pandas([ROWS[:20], ROWS[20:]]).random_shuffle()
    result = train(data=dataset, test_data=dataset, **EXACT)
    assert_right(result)
    assert result.test_accuracy == np.mean(result.predict(ROWS) == ROWS.click)
    scored = result.predict_proba(dataset).to_pandas()
    assert list(scored) == [*ROWS, "prediction", "p_no", "p_yes"] and len(scored) == len(ROWS)
    rows = pd.DataFrame(scored[list(ROWS)].to_dict("list"))
    assert np.allclose(scored.p_yes.to_numpy(float), result.predict_proba(rows)[:, 1])
    assert scored.prediction.tolist() == result.predict(rows).tolist()


def test_a_sweep_over_a_dataset(cluster):
    dataset = ray.data.from_arrow(pa.table(ROWS)).random_shuffle()
    result = ps.sweep(data=dataset, nodes=3, topology=["ring"], epochs=2, quiet=True)
    assert len(result.trials) == 1 and not result.failures


@pytest.mark.parametrize("kind", ["folder", "uri", "dataset"])
def test_a_host_is_killed(cluster, monkeypatch, request, kind):
    host = start_host(cluster, num_cpus=1, **ROOMY)
    wait_until(lambda: len(cluster_capacity().hosts) == 2)
    data = Path(write(ROWS, range(10, 150, 20), "parquet")).absolute()
    if kind != "folder":
        store = request.getfixturevalue("store") if kind == "uri" else None
        data = upload(store, kind) if store else ray.data.read_parquet(str(data))
    advance, heavy = RayWorkers.advance, []

    def advance_after_a_kill(workers, first, end, schedule):
        if first and not heavy:
            heavy.extend(ask_actors(workers, lambda: {"pandas", "ray.data"} & set(sys.modules)))
            kill_host(cluster, host)
            wait_until(lambda: len(cluster_capacity().hosts) == 1)
        advance(workers, first, end, schedule)

    monkeypatch.setattr(RayWorkers, "advance", advance_after_a_kill)
    result = train(data=data, actors=2, hang_timeout=90, **EXACT)
    assert result.recoveries == 1 and (kind == "dataset" or not any(heavy))
    assert_right(result)
