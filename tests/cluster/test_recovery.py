"""Actors, hosts and drivers are killed, and the run ends as if nothing had happened."""

import os
import re
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
import ray

import pushsaga_ray as ps
from benchmarks.faults import start_host
from pushsaga_ray.cluster.connection import connected
from pushsaga_ray.cluster.workers import RayWorkers
from tests.helpers import assert_same_run, train, wait_until

pytestmark = pytest.mark.slow

RUN = {"classes": (3, 8), "train_size": 90, "nodes": 3, "topology": "ring", "epochs": 6}
ROUNDS_AN_EPOCH = 30


def disturb(monkeypatch, harm, times=1):
    """Call `harm(workers)` during the fourth epoch."""
    advance, calls = RayWorkers.advance, []

    def advance_with_harm(workers, first, end, schedule):
        if end > 3 * ROUNDS_AN_EPOCH and len(calls) < times:
            calls.append(harm(workers))
        advance(workers, first, end, schedule)

    monkeypatch.setattr(RayWorkers, "advance", advance_with_harm)
    return calls


def signal_last_actor(number):
    def harm(workers):
        pid = ray.get(workers.actors[-1].__ray_call__.remote(lambda _: os.getpid()))
        os.kill(pid, number)
        return pid

    return harm


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class TestActors:
    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def _ray(cls):
        with connected():
            yield

    @pytest.mark.parametrize(
        ("options", "back_to"),
        [
            ({"transport": "refs", "checkpoint_every": 2}, 60),
            ({"transport": "direct", "checkpoint_every": 2}, 60),
            ({"transport": "refs", "checkpoint_every": 0}, 0),
        ],
        ids=str,
    )
    def test_a_killed_actor(self, monkeypatch, options, back_to):
        disturb(monkeypatch, signal_last_actor(signal.SIGKILL))
        result = train(**RUN, **options, actors=2, out="run")
        assert result.recoveries == 1 and f"back at round {back_to}." in result.notes[-1]
        assert_same_run(ps.load("run"), train(**RUN))

    def test_a_hung_actor(self, monkeypatch):
        def freeze(workers):
            workers._spec = replace(workers._spec, hang_timeout=1)
            return signal_last_actor(signal.SIGSTOP)(workers)

        frozen = disturb(monkeypatch, freeze)
        result = train(**RUN, actors=2, cpus_per_actor=0)
        if psutil.pid_exists(frozen[0]):
            os.kill(frozen[0], signal.SIGKILL)
        assert "silent for 1 s" in result.notes[0]
        assert_same_run(result, train(**RUN))

    def test_recoveries_are_bounded_and_the_run_can_be_resumed(self, monkeypatch):
        disturb(monkeypatch, signal_last_actor(signal.SIGKILL), times=9)
        with pytest.raises(ps.RunError, match="Giving up"):
            train(**RUN, actors=1, max_recoveries=1, checkpoint_every=1, out="run")
        assert_same_run(ps.resume("run", actors="none", quiet=True), train(**RUN))


class TestHosts:
    @pytest.fixture(scope="class")
    @classmethod
    def cluster(cls):
        from ray.cluster_utils import Cluster

        cluster = Cluster()
        try:
            for name in ("head", "north", "south"):
                start_host(cluster, num_cpus=1, resources={name: 1}, memory=2**31)
            with connected(cluster.address):
                yield cluster
        finally:
            cluster.shutdown()

    @staticmethod
    def hosts_of(workers):
        """The name of each actor's host."""
        names = {n["NodeID"]: {"head", "north", "south"} & set(n["Resources"]) for n in ray.nodes()}
        return [min(names[id]) for id in ray.get([actor.host.remote() for actor in workers.actors])]

    @pytest.mark.parametrize("update", ["cta", "atc"])
    def test_direct_links_between_pinned_hosts(self, cluster, monkeypatch, update):
        seen = disturb(monkeypatch, self.hosts_of)
        pin = "0=south,1=head,2=north"
        result = train(**RUN, update=update, actors="per-node", transport="direct", pin=pin)
        assert seen == [["south", "head", "north"]]
        assert_same_run(result, train(**RUN, update=update))

    def test_a_sweep_needs_no_shared_storage(self, cluster):
        result = ps.sweep(**RUN, step_size=[0.1, 0.2, 0.4], early_stopping=False, quiet=True)
        assert [trial["status"] for trial in result.trials] == ["finished"] * 3

    def test_a_killed_host(self, cluster, monkeypatch):
        def kill_a_worker(workers):
            hosts = self.hosts_of(workers)
            pids = ray.get([a.__ray_call__.remote(lambda _: os.getpid()) for a in workers.actors])
            cluster.remove_node(next(iter(cluster.worker_nodes)), allow_graceful=False)
            # On one machine its actor outlives it briefly, and could finish so short a run.
            wait_until(lambda: not all(map(is_alive, pids)))
            return hosts

        seen = disturb(monkeypatch, kill_a_worker)
        result = train(**RUN, actors="per-node", checkpoint_every=1, out="run")
        assert sorted(seen[0]) == ["head", "north", "south"] and result.recoveries >= 1
        assert_same_run(result, train(**RUN))


DRIVER = """
import os, signal, sys, time, psutil
from pushsaga_ray import cli
from pushsaga_ray.storage import checkpoints
from pushsaga_ray.training import driver

moment, whom, number = sys.argv[1], sys.argv[2], int(sys.argv[3])
write, advance = checkpoints.write_archive, driver.Driver._advance

def strike():
    others = psutil.Process().children(recursive=True)
    for process in others:
        if whom in ("all", process.name()):
            process.send_signal(number)
            if whom == "raylet":
                process.wait()
    if whom == "group":
        os.killpg(0, number)
    if whom != "raylet":
        os.kill(os.getpid(), number)
    time.sleep(0 if whom == "driver" else 2)

def write_half(file, meta, arrays):
    write(file, meta, arrays)
    if moment == "writing" and meta["progress"]["round"] == 120:
        file.truncate(file.tell() // 2)
        strike()

def advance_a_little(self, end):
    is_due = moment == "training" and self.progress.round == 90
    answer = advance(self, 100 if is_due else end)
    if is_due:
        strike()
    return answer

checkpoints.write_archive, driver.Driver._advance = write_half, advance_a_little
sys.exit(cli.main(sys.argv[4:]))
"""


@pytest.mark.parametrize(
    ("moment", "whom", "number", "actors", "code", "newest"),
    [
        ("training", "driver", signal.SIGKILL, "2", -9, 90),
        ("writing", "driver", signal.SIGKILL, "1", -9, 90),
        ("training", "driver", signal.SIGINT, "1", 130, 100),
        ("training", "driver", signal.SIGTERM, "none", 130, 100),
        ("training", "group", signal.SIGTERM, "2", 130, 100),
        ("training", "all", signal.SIGTERM, "2", 130, 100),
        ("training", "raylet", signal.SIGKILL, "1", 1, 90),
    ],
)
def test_a_killed_driver_resumes_and_leaves_no_process(moment, whom, number, actors, code, newest):
    flags = "run --classes 3,8 --train-size 90 --nodes 3 --topology ring --epochs 6 --out run"
    flags += f" --checkpoint-every 1 --actors {actors}"
    mark = {"STARTED_BY_TEST": os.getcwd()}
    command = [sys.executable, "-c", DRIVER, moment, whom, str(int(number)), *flags.split()]
    done = subprocess.run(
        command, env=os.environ | mark, start_new_session=True, capture_output=True, text=True
    )
    assert done.returncode == code, done.stderr
    assert "Go on with: pushsaga resume run" in done.stdout + done.stderr
    assert bool(re.search("raylet (on this host )?died", done.stderr)) == (code != 130)
    manifests = Path("run/checkpoint").glob(f"round-{'?' * 12}.npz")
    assert max(manifests).name == f"round-{newest:012d}.npz"

    def survivors():
        processes = psutil.process_iter(["environ"])
        return [p for p in processes if mark.items() <= (p.info["environ"] or {}).items()]

    wait_until(lambda: not survivors(), seconds=90)
    assert_same_run(ps.resume("run", actors="none", quiet=True), train(**RUN))
