import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies

import pushsaga_ray as ps
from pushsaga_ray.cluster.launcher import network_for
from pushsaga_ray.config.inputs import Inputs
from pushsaga_ray.progress import Reporter
from pushsaga_ray.training.driver import Driver

ROOT = Path(__file__).parent.parent
PUSHSAGA = (sys.executable, "-m", "pushsaga_ray")


def rows(count=60, features=5, classes=2, seed=0):
    """Noisy linear data. With no classes, the labels are numbers."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(count, features))
    scores = X @ rng.normal(size=(features, max(classes, 1)))
    scores += rng.normal(size=scores.shape)
    if not classes:
        return X, scores[:, 0]
    y = scores.argmax(axis=1)
    y[:classes] = range(classes)
    return X, y


def train(**options):
    """A run, by default without Ray, and on one thread: kernels for several compile slowly."""
    return ps.run(**{"actors": "none", "quiet": True, "threads": 1} | options)


@contextmanager
def started(**options):
    """The driver of a run at round 0, to look at the nodes' state."""
    settings = ps.Settings.create(**{"actors": "none", "optimum": False} | options)
    with closing(network_for(Inputs.load(settings).job(), Reporter())) as network:
        driver = Driver(network, Reporter())
        driver.start()
        yield driver


def assert_same_run(a, b):
    """The same bits at every node, and the same metrics but for the times."""
    assert a.model.nodes.tobytes() == b.model.nodes.tobytes()
    first, second = ([row | {"seconds": 0} for row in run.record.metrics] for run in (a, b))
    assert first == second


@strategies.composite
def digraphs(draw, most=7):
    """The adjacency matrix of a strongly connected digraph: a cycle in some order, and more."""
    n = draw(strategies.integers(2, most))
    rng = np.random.default_rng(draw(strategies.integers(0, 2**16)))
    A, cycle = rng.random((n, n)) < rng.random() / 2, rng.permutation(n)
    A[np.roll(cycle, 1), cycle] = True
    return (A | np.eye(n, dtype=bool)).astype(float)


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (answer := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return answer


def in_namespaces(*command, **options):
    """Run a command with only loopback, its own processes and its own mounts, or skip."""
    unshare = ["unshare", "--net", "--pid", "--kill-child", "--mount-proc", "bash", "-c"]
    wrapper = [*unshare, 'ip link set lo up && "$@"; exit $?', "-"]
    try:
        subprocess.run([*wrapper, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("network and PID namespaces need Linux, root and iproute2")
    return subprocess.run(
        [*wrapper, *map(str, command)], capture_output=True, text=True, timeout=600, **options
    )
