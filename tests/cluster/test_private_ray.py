"""A Ray that the product starts is private, without any help from the environment.

Each test has a network namespace of its own, in which a made-up LAN leads nowhere. There, every
Python process blocks and records what it tries to reach outside loopback.
"""

import json
import os
import sys
from pathlib import Path

import pytest

from tests.helpers import in_namespaces

pytestmark = pytest.mark.slow

BLOCKER = """
import os, socket, sys

def block(event, arguments):
    if event == "socket.getaddrinfo":
        host = arguments[0]
    elif event == "socket.connect" and arguments[0].family != socket.AF_UNIX:
        host = arguments[1][0]
    else:
        return
    if host not in (None, "localhost", "127.0.0.1", "::1", socket.gethostname()):
        with open(os.environ["ATTEMPTS"], "a") as file:
            print(host, file=file)
        raise OSError("blocked by the test")

sys.addaudithook(block)
"""


def in_a_bare_home(code):
    """Run `code`; return what it printed on both streams, and the hosts it tried to reach."""
    Path("sitecustomize.py").write_text(BLOCKER)
    Path("attempts").touch()
    environment = {name: value for name, value in os.environ.items() if "RAY_" not in name}
    environment |= {"HOME": os.getcwd(), "PYTHONPATH": os.getcwd()}
    lan = 'ip addr add 192.0.2.7/24 dev lo && ip route add default dev lo src 192.0.2.7 && "$@"'
    done = in_namespaces(
        *("bash", "-c", lan, "-", sys.executable, "-c", code),
        env=environment | {"ATTEMPTS": os.path.abspath("attempts")},
    )
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr, Path("attempts").read_text().split()


def test_the_blocker_records_what_a_plain_ray_tries():
    code = """
import os, time
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
import ray
ray.init("local", include_dashboard=False, _node_ip_address="127.0.0.1")
for _ in range(600):
    if "169.254.169.254" in open(os.environ["ATTEMPTS"]).read():
        break
    time.sleep(0.1)
"""
    assert "169.254.169.254" in in_a_bare_home(code)[2]


def test_it_stays_on_loopback_is_silent_and_leaves_no_process():
    code = """
import json, os, psutil, re, signal
import pushsaga_ray as ps
from pushsaga_ray.cluster.workers import RayWorkers

listening, close = set(), RayWorkers.close

def look_and_close(workers):
    listening.update(c.laddr.ip for c in psutil.net_connections() if c.status == "LISTEN")
    close(workers)
    raylet = next(p for p in psutil.process_iter() if p.name() == "raylet")
    family = (p.as_dict(["pid", "cmdline"]) for p in raylet.children())
    agents = [p["pid"] for p in family if re.search(r"Agent|agent[.]py|agent/main", str(p))]
    assert agents
    for agent in agents:
        os.kill(agent, signal.SIGSTOP)  # so that it cannot end by itself

RayWorkers.close = look_and_close
ps.run(nodes=2, epochs=1, transport="direct", quiet=True)
others = [p for p in psutil.process_iter() if p.pid > os.getpid()]
left = [p.name() for p in psutil.wait_procs(others, 10)[1] if p.status() != "zombie"]
print(json.dumps([sorted(listening), left]))
"""
    out, err, attempts = in_a_bare_home(code)
    listening, left = json.loads(out)
    assert listening and set(listening) <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert (err, attempts, left) == ("", [], [])


RECONNECTING = """
import glob, subprocess, sys, time
from pushsaga_ray.cluster.connection import connected

def nameless_threads():
    names = [open(path).read() for path in glob.glob("/proc/self/task/*/comm")]
    return names.count(open("/proc/self/comm").read())

address, counts = "".join(sys.argv[1:]) or None, []
for _ in range(2):
    with connected(address):
        import ray
        if counts and not address:
            here = ray.get_runtime_context().gcs_address
            subprocess.run([*sys.orig_argv, here], check=True)
        time.sleep(2)  # the exporter starts once Ray's agent answers
    counts.append(nameless_threads())
print(counts[1] - counts[0])
"""


def test_connecting_again_leaves_no_thread_behind():
    """A metrics exporter that outlives its Ray can crash the process as it exits."""
    joined, private = in_a_bare_home(RECONNECTING)[0].split()
    assert (joined, private) == ("0", "0")
