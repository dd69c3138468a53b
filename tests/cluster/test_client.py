"""Joining a cluster through ray://, and sweeping there."""

import socket
from pathlib import Path

import numpy as np
import pytest
import ray
from ray.cluster_utils import Cluster
from ray.util.client.worker import Worker

import pushsaga_ray as ps
from benchmarks.faults import free_port
from pushsaga_ray.cluster import connection
from pushsaga_ray.tuning import client
from pushsaga_ray.tuning.result import SweepResult
from pushsaga_ray.tuning.sweep import _Search
from tests.helpers import rows, train, wait_until

pytestmark = pytest.mark.slow

NO_SERVER = ConnectionAbortedError("RuntimeError: Starting Ray client server failed.")
ZOMBIE = ConnectionAbortedError("psutil.ZombieProcess: PID still exists but it's a zombie")


@pytest.fixture(scope="module")
def address():
    port = free_port()

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    cluster = Cluster()
    try:
        cluster.add_node(
            num_cpus=1, include_dashboard=False, memory=2**31, ray_client_server_port=port
        )
        wait_until(listens)
        yield f"ray://127.0.0.1:{port}"
    finally:
        cluster.shutdown()


@pytest.fixture
def refusals(monkeypatch):
    """What the head answers to the next clients, before it serves one."""
    answers, serve = [], Worker._server_init

    def answer(*arguments):
        if answers:
            raise answers.pop()
        serve(*arguments)

    monkeypatch.setattr(Worker, "_server_init", answer)
    return answers


def test_a_head_that_fails_to_start_the_clients_server_is_asked_again(address, refusals):
    refusals += [NO_SERVER, ZOMBIE]
    with connection.connected(address):
        assert not refusals and ray.get(ray.put(7)) == 7


def test_a_head_that_keeps_failing_is_blamed_and_not_the_address(address, refusals, monkeypatch):
    monkeypatch.setattr(connection, "CLIENT_TRIES", 2)
    refusals += [NO_SERVER] * 3
    with (
        pytest.raises(ps.RunError, match="answers, but has failed 2"),
        connection.connected(address),
    ):
        pass
    assert len(refusals) == 1 and not ray.is_initialized()


def test_another_refusal_is_not_tried_again(address, refusals):
    refusals += [RuntimeError("Version mismatch")] * 2
    with pytest.raises(ps.InputError, match="Version mismatch"), connection.connected(address):
        pass
    assert len(refusals) == 1


def test_a_sweep_on_files_that_the_cluster_lacks_is_interrupted_and_goes_on(address, monkeypatch):
    X, y = rows()
    options = {"data": "a.npz", "topology": "ring.txt", "step_size": 0.1, "epochs": 2}
    run, record = client.run_trials_remotely, _Search._record

    def write_files():
        np.savez("a.npz", X=X, y=y)
        Path("ring.txt").write_text("a b\nb c\nc a\na c\n")

    def run_without_files(*arguments):
        Path("a.npz").unlink()
        Path("ring.txt").unlink()
        try:
            run(*arguments)
        finally:
            write_files()

    def record_and_interrupt(search, number, outcome):
        record(search, number, outcome)
        if number == 0:
            raise KeyboardInterrupt

    write_files()
    monkeypatch.setattr(client, "run_trials_remotely", run_without_files)
    monkeypatch.setattr(_Search, "_record", record_and_interrupt)
    monkeypatch.setattr(SweepResult, "save", lambda result, folder: None)
    sweep = options | {"seed": [0, 1], "out": "sweep", "address": address, "quiet": True}
    with connection.connected(address):  # so the first sweep must give back the only CPU
        with pytest.raises(ps.Interrupted) as interrupt:
            ps.sweep(**sweep)
        left = interrupt.value.result
        assert [t.status for t in left.all_trials] == ["finished", "waiting"], left.failures
        wait_until(lambda: ray.available_resources().get("CPU"))
        result = ps.sweep(**sweep)
    for trial in result.all_trials:
        alone = train(**options, seed=trial.labels["seed"], tolerance=1e-10)
        assert trial.history[-1]["objective"] == alone.objective
