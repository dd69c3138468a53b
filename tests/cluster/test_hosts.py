"""A cluster of several hosts within one machine: busy ones, GPUs, and hosts that die or return."""

import os
import socket
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest
import ray
from ray.cluster_utils import Cluster

import pushsaga_ray as ps
from benchmarks.faults import free_port, kill_host, reset_connections, start_host
from pushsaga_ray.cluster import launcher
from pushsaga_ray.cluster.capacity import cluster_capacity
from pushsaga_ray.cluster.connection import connected
from pushsaga_ray.cluster.launcher import RayLauncher
from pushsaga_ray.cluster.workers import RayWorkers
from pushsaga_ray.config.inputs import Inputs
from pushsaga_ray.progress import Reporter
from pushsaga_ray.storage import checkpoints
from pushsaga_ray.storage.folder import Folder
from tests.cluster.test_recovery import RUN, disturb
from tests.helpers import assert_same_run, train, wait_until

pytestmark = pytest.mark.slow

ROOMY = {"memory": 2**31, "object_store_memory": 10**8}
QUICK_TO_NOTICE = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 300}


@pytest.fixture(scope="module")
def cluster():
    """A head with one CPU. Tests add the other hosts."""
    cluster = Cluster()
    try:
        start_host(cluster, num_cpus=1, _system_config=QUICK_TO_NOTICE, **ROOMY)
        with connected(cluster.address):
            yield cluster
    finally:
        cluster.shutdown()


@pytest.fixture
def add_host(cluster):
    yield lambda **has: start_host(cluster, **{"num_cpus": 1} | ROOMY | has)
    for host in list(cluster.worker_nodes):
        kill_host(cluster, host)
    wait_until(lambda: len(cluster_capacity().hosts) == 1)


def ask_actors(workers, question):
    return ray.get([actor.__ray_call__.remote(lambda _: question()) for actor in workers.actors])


def hosts_of(workers):
    return ray.get([actor.host.remote() for actor in workers.actors])


@contextmanager
def launched(reporter=None, **options):
    """Actors that have been given nothing to do."""
    inputs = Inputs.load(ps.Settings.create(**RUN | options))
    starter = RayLauncher(inputs.job(), reporter or Reporter(), nested=False)
    workers = starter.start(None)
    try:
        yield workers
    finally:
        workers.close()
        starter.close()


class OnWaiting(Reporter):
    """Does something the first time that a run says it is waiting."""

    def __init__(self, action):
        super().__init__()
        self.action, self.said, self.answer = action, None, None

    def waiting(self, text):
        if self.said is None:
            self.said, self.answer = text, self.action()


@ray.remote(num_cpus=1)
class Tenant:
    def run(self, options):
        return ps.run(**options).model.nodes


def test_a_run_inside_an_actor_that_holds_the_only_cpu(cluster):
    tenant = Tenant.remote()
    nodes = ray.get(tenant.run.remote(RUN | {"actors": 1, "start_timeout": 60, "quiet": True}))
    ray.kill(tenant)
    assert nodes.tobytes() == train(**RUN).model.nodes.tobytes()


def test_a_run_inside_a_tune_function(cluster, tmp_path):
    from ray import tune

    def trial(options):
        return {"final": ps.run(**options).objective}

    options = RUN | {"actors": 1, "start_timeout": 60, "quiet": True}
    config = tune.RunConfig(storage_path=str(tmp_path), verbose=0)
    (result,) = tune.Tuner(trial, param_space=options, run_config=config).fit()
    assert result.metrics["final"] == train(**RUN).objective


def test_a_job_that_takes_the_cpu_after_the_plan_is_made(cluster, monkeypatch):
    plan, taken = launcher.settled_capacity, []

    def plan_and_lose():
        capacity = plan()
        taken.append(ray.util.placement_group([{"CPU": 1}]))
        assert taken[0].wait(60)
        return capacity

    wait_until(lambda: cluster_capacity().hosts[0].free.cpus == 1)
    monkeypatch.setattr(launcher, "settled_capacity", plan_and_lose)
    monkeypatch.setattr(launcher, "CROWDED_SECONDS", 1)
    with launched(actors=1, start_timeout=60) as workers:
        held = ask_actors(workers, lambda: ray.get_runtime_context().get_assigned_resources())
    ray.util.remove_placement_group(taken[0])
    assert held == [{}]


def test_a_cluster_grows_from_no_gpu_and_the_actors_leave_the_head(add_host):
    reporter = OnWaiting(lambda: add_host(num_gpus=2))
    options = {"model": "torch.nn:Identity", "device": "cuda", "actors": 2}
    with launched(reporter, **options, start_timeout=120) as workers:
        assert hosts_of(workers) == [reporter.answer.node_id] * 2
        assert sorted(int(gpu) for (gpu,) in ask_actors(workers, ray.get_gpu_ids)) == [0, 1]
    assert "0 GPUs" in reporter.said


def test_a_pinned_host_that_dies_is_used_when_it_returns(cluster, add_host, monkeypatch):
    host, returned = add_host(node_ip_address="127.0.0.2"), []

    def die(workers):
        kill_host(cluster, host)
        wait_until(lambda: len(cluster_capacity().hosts) == 1)

    def come_back(reporter, text):
        if "no host called 127.0.0.2" in text and not returned:
            returned.append(add_host(node_ip_address="127.0.0.2"))

    disturb(monkeypatch, die)
    monkeypatch.setattr(Reporter, "waiting", come_back)
    pin = "0=127.0.0.2,1=127.0.0.2,2=127.0.0.2"
    result = train(**RUN, actors=1, pin=pin, start_timeout=120)
    assert returned and result.recoveries == 1 and "a host died" in result.notes[0]
    assert_same_run(result, train(**RUN))


def test_direct_links_keep_to_their_ports_and_outlive_resets(add_host, monkeypatch):
    add_host()
    with socket.create_server(("127.0.0.1", first := free_port())):
        ports, resets, is_over = range(first, first + 9), [], threading.Event()

        def keep_resetting(pids):
            while not is_over.wait(0.25):
                resets.extend(reset_connections(pids, ports))

        def begin(workers):
            threading.Thread(target=keep_resetting, args=[ask_actors(workers, os.getpid)]).start()

        disturb(monkeypatch, begin)
        run = RUN | {"train_size": 300, "epochs": 60}
        try:
            options = {"ports": f"{ports[0]}-{ports[-1]}", "hang_timeout": 30}
            result = train(**run, **options, actors=2, transport="direct")
        finally:
            is_over.set()
    assert len(resets) >= 4 and result.recoveries == 0, result.notes
    assert_same_run(result, train(**run))


def test_actors_write_their_parts_or_else_hand_them_over_one_by_one(cluster, monkeypatch):
    """Only the second actor sees the folder."""
    write, written = checkpoints.write_part, []

    def hide_the_folder(workers):
        def hide(_):
            Folder.has = lambda folder, name: False

        ray.get(workers.actors[0].__ray_call__.remote(hide))

    def noted(file, states):
        written.append(list(states))
        write(file, states)

    disturb(monkeypatch, hide_the_folder)
    monkeypatch.setattr(checkpoints, "write_part", noted)
    train(**RUN | {"epochs": 4, "nodes": 2}, actors=2, checkpoint_every=2, out="run")
    assert written == [[0]]
    resumed = ps.resume("run", epochs=6, actors="none", quiet=True)
    assert_same_run(resumed, train(**RUN | {"nodes": 2}))


METHOD = """
import os
import pushsaga_ray as ps
from {name}_helper import half

if os.getpid() != {pid} and {is_broken}:
    import a_library_of_the_drivers_host


class Descent(ps.Method):
    estimator = "full"

    def start(self, z, gradient):
        return dict(z=z)

    def round(self, s, alpha, gradient):
        z = yield ps.pull(s["z"])
        return dict(z=z - half(alpha) * gradient(z))
"""


@pytest.fixture
def own_method(monkeypatch):
    """Writes a module and its sibling, which are gone again by the time an actor could look."""

    def write(name, is_broken):
        files = {
            Path(f"{name}.py"): METHOD.format(name=name, pid=os.getpid(), is_broken=is_broken),
            Path(f"{name}_helper.py"): "def half(x):\n    return x / 2\n",
        }
        for path, text in files.items():
            path.write_text(text)
        start = RayWorkers.pending

        def remove_and_start(workers):
            for path in files:
                path.unlink(missing_ok=True)
            return start(workers)

        monkeypatch.setattr(RayWorkers, "pending", remove_and_start)
        return RUN | {"algorithm": f"{name}:Descent", "step_size": 0.5}

    monkeypatch.setattr(sys, "path", list(sys.path))
    return write


def test_the_users_modules_travel_with_the_run(cluster, own_method):
    run = own_method("sound", is_broken=False)
    assert_same_run(train(**run), train(**run, actors=1))


def test_a_module_that_fails_on_a_worker_is_reported_as_itself(cluster, own_method):
    with pytest.raises(ps.PushSagaError, match="No module named 'a_library_of_the") as caught:
        train(**own_method("broken", is_broken=True), actors=1)
    assert "died" not in str(caught.value)


def test_the_loss_of_the_last_usable_host_names_the_cause_and_resume(
    cluster, add_host, monkeypatch
):
    """The head is left, but as if it had been started with no CPU and no memory."""
    host, nodes = add_host(), ray.nodes

    def with_a_bare_head():
        bare = {"Resources": {}}
        return [node | ({} if node["NodeID"] == host.node_id else bare) for node in nodes()]

    def die(workers):
        kill_host(cluster, host)
        wait_until(lambda: len(cluster_capacity().hosts) == 1)

    head = ray.util.placement_group([{"CPU": 1, "node:__internal_head__": 0.001}])
    assert head.wait(60)
    disturb(monkeypatch, die)
    monkeypatch.setattr(ray, "nodes", with_a_bare_head)
    monkeypatch.setattr(launcher, "DESERTED_SECONDS", 1)
    with pytest.raises(ps.RunError, match=r"(?s)a host died.*has 0 CPUs.*pushsaga resume run"):
        train(**RUN, actors=1, checkpoint_every=1, out="run")
    ray.util.remove_placement_group(head)
    assert_same_run(ps.resume("run", actors="none", quiet=True), train(**RUN))
