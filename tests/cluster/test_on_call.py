"""A run on a cluster of several hosts, as whoever is on call sees it."""

import json
import re
import shlex
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import ray
from ray._private.authentication.http_token_authentication import get_auth_headers_if_auth_enabled

import pushsaga_ray as ps
from benchmarks.faults import drain_host, start_host
from pushsaga_ray.cluster import gauges, moves
from pushsaga_ray.cluster.connection import connected
from pushsaga_ray.cluster.workers import RayWorkers
from tests.helpers import PUSHSAGA, ROOT, assert_same_run, rows, train, wait_until

pytestmark = pytest.mark.slow

RUN = {"classes": (3, 8), "train_size": 90, "nodes": 3, "topology": "ring", "epochs": 5}


@pytest.fixture(scope="module")
def cluster():
    from ray.cluster_utils import Cluster

    cluster = Cluster()
    try:
        config = {"metrics_report_interval_ms": 500}
        start_host(cluster, num_cpus=1, memory=2**31, _system_config=config)
        with connected(cluster.address):
            yield cluster
    finally:
        cluster.shutdown()


def watching(monkeypatch, at_round, action):
    """Gives each slice of rounds with its hosts, and acts once before one of them."""
    advance, slices = RayWorkers.advance, []

    def watched(workers, first, end, schedule):
        if end > at_round and all(earlier <= at_round for _, earlier, _ in slices):
            action(workers)
        slices.append((first, end, {place.host for place in workers.places.values()}))
        advance(workers, first, end, schedule)

    monkeypatch.setattr(RayWorkers, "advance", watched)
    monkeypatch.setattr(moves, "SECONDS_APART", 0)
    return slices


SLOW_NODE = """
import time
import pushsaga_ray as ps

class Bowl(ps.Cost):
    size = 2

    def __init__(self, pause):
        self.pause = pause

    def value(self, z):
        return float(z @ z / 2 - z[0])

    def gradient(self, z, samples):
        time.sleep(self.pause)
        return z - [1, 0]

options = {"costs": [Bowl(0), Bowl(0.02), Bowl(0)], "step_size": 0.1, "rounds": 40}
"""


def test_a_slow_node_is_named_in_the_output_and_the_table(cluster, capsys, monkeypatch):
    exec(SLOW_NODE, script := {"__name__": "__main__"})
    options = script["options"]
    names = []
    watching(monkeypatch, 5, lambda _: names.extend(ray.util.list_named_actors()))
    result = ps.run(**options, out="night")
    assert (
        len(re.findall(r"The others wait for node 1 on 127\.0\.0\.1", capsys.readouterr().err)) == 1
    )
    sites = result.sites
    assert sites.compute_seconds.idxmax() == sites.wait_seconds.idxmin() == 1
    assert (
        sites.bytes_sent.sum() == result.bytes_sent and sites.host.str.contains("127.0.0.1").all()
    )
    assert sorted(name.rpartition("/")[0] for name in names) == [
        f"night/node-{i}" for i in range(3)
    ]
    assert "Where the time went" in Path("night/report.html").read_text()
    assert_same_run(result, train(**options))


def test_a_slow_node_is_named_on_the_metrics_page(cluster):
    """From a process of its own, since a driver that has connected before may not export."""
    run = f"import ray; ray.init('{cluster.address}'); "
    run += "print(ps.run(**options, out='metrics').rounds, flush=True); input()"

    def page():
        time.sleep(0.5)
        address = f"http://127.0.0.1:{cluster.head_node.metrics_export_port}"
        request = urllib.request.Request(address, headers=get_auth_headers_if_auth_enabled({}))
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        text = opener.open(request, timeout=30).read().decode()
        return re.search(rf'pushsaga_round{{.*"metrics".*}} {rounds}\b', text) and text

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SLOW_NODE + run], **pipes) as driver:
        rounds = next(line.strip() for line in driver.stdout if line.strip().isdigit())
        exported = wait_until(page, 60)
        driver.communicate("\n")
    line = r'^ray_pushsaga_node_compute_seconds{.*node="(\d)".*run="metrics".*} (.*)'
    seconds = dict(re.findall(line, exported, re.M))
    assert max(seconds, key=lambda node: float(seconds[node])) == "1"
    drawn = set(re.findall(r"ray_pushsaga_\w+", (ROOT / "deploy/grafana.json").read_text()))
    found = set(re.findall(r'^(ray_pushsaga_\w+){.*run="metrics"', exported, re.M))
    assert drawn - found <= {"ray_pushsaga_gap"}  # These costs have no F*.
    assert len(drawn) == len(gauges.OF_THE_RUN) + len(gauges.OF_A_NODE)


@pytest.mark.parametrize("out", ["run", None])
def test_a_drained_host_costs_no_round(cluster, monkeypatch, out, no_report):
    spot = start_host(cluster, num_cpus=2, memory=2**31)
    slices = watching(monkeypatch, 40, lambda workers: drain_host(cluster, spot))
    result = train(**RUN, actors=2, out=out, transport="direct" if out else "refs")
    assert [end for _, end, _ in slices[:-1]] == [first for first, _, _ in slices[1:]]
    assert spot.node_id in slices[0][2] - slices[-1][2]
    assert result.recoveries == 0 and "Ray is draining" in " ".join(result.notes)
    assert_same_run(result, train(**RUN))


def test_a_host_that_joins_is_used_at_the_next_checkpoint(cluster, monkeypatch, no_report):
    late = []
    slices = watching(
        monkeypatch, 40, lambda _: late.append(start_host(cluster, num_cpus=1, memory=2**31))
    )
    result = train(**RUN, actors=2, out="run", checkpoint_every=1)
    assert late[0].node_id in slices[-1][2] - slices[0][2] and result.recoveries == 0
    assert_same_run(result, train(**RUN))
    drain_host(cluster, late[0])


def test_a_lost_site_is_named_with_the_way_to_go_on(cluster, monkeypatch, pushsaga):
    X, y = rows(90)
    for i, name in enumerate(("alba", "bra", "turin")):
        pd.DataFrame(X[i::3]).add_prefix("x").assign(y=y[i::3]).to_csv(f"{name}.csv", index=False)

    def lose(workers):
        Path("bra.csv").unlink()
        ray.kill(workers.actors[1])

    watching(monkeypatch, 15, lose)
    code, _, said = pushsaga(
        "run",
        "--shards",
        "alba.csv",
        "bra.csv",
        "turin.csv",
        "--checkpoint-every",
        1,
        "--out",
        "run",
    )
    assert code == 1 and "an actor died: node 1 (bra) on 127.0.0.1" in said
    assert "The rows of the site bra" in said
    code, status, _ = pushsaga("status", "run")
    assert code == 1 and "not alive" in status and "It last said: Error: Giving up" in status
    command = shlex.split(re.search(r"^pushsaga (run .*)", said, re.M)[1])
    assert pushsaga(*command, "--actors", "none")[0] == 0
    right = train(shards=["alba.csv", "turin.csv"], l2=1 / 90)
    assert np.allclose(
        ps.load("run-rest").coefficients.estimate, right.coefficients.estimate, atol=1e-5
    )


def test_status_follows_a_run_until_it_is_killed(pushsaga):
    flags = ["--actors", "none", "--algorithm", "sgp", "--epochs", "1000000", "--out", "run"]
    with subprocess.Popen([*PUSHSAGA, "run", *flags], stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(Path("run/status.json").exists)
            code, alive, _ = pushsaga("status", "run")
        finally:
            process.kill()
    assert code == 0 and re.search(rf"is alive.\nProcess {process.pid} .* round [\d,]+ ", alive)
    code, dead, _ = pushsaga("status", "run")
    assert code == 1 and "not alive" in dead and "pushsaga resume run" in dead
    train(epochs=1, out="run", overwrite=True)
    assert pushsaga("status", "run")[1].startswith("The run has ended. Finished after 1 epoch")
    assert not Path("run/status.json").exists() and pushsaga("status", "nowhere")[0] == 2
    assert json.loads((ROOT / "deploy/grafana.json").read_text())["panels"]
