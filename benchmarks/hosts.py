"""Hosts within one machine that lie far apart. They need Linux, root, vde-switch and
vde-wirefilter.

Each has a network namespace with no route but to the others, and a disk that only it can read.
"""

import itertools
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

TOOLS = ("unshare", "nsenter", "ip", "vde_switch", "wirefilter")
PORT = 6379

_RAY = """
import signal, sys
from pathlib import Path
from ray._private.node import Node
from ray._private.parameter import RayParams

address, head, disk = sys.argv[1:]
is_head = head.startswith(f"{address}:")
place = {"gcs_server_port": int(head.partition(":")[2])} if is_head else {"gcs_address": head}
has = {"num_cpus": 1, "memory": 2**31, "object_store_memory": 10**8, "include_dashboard": False}
agents = "metrics_agent", "metrics_export", "dashboard_agent_listen", "runtime_env_agent"
ports = {f"{agent}_port": 7000 + number for number, agent in enumerate(agents)}


class Host(Node):
    def start_api_server(self, *arguments, **options):
        pass

    def start_raylet(self, *arguments, **options):
        for name, port in ports.items():
            Path(self.get_session_dir_path(), f"{name}_{self._node_id}").write_text(str(port))
        super().start_raylet(*arguments, **options)


settings = RayParams(node_ip_address=address, temp_dir=f"{disk}/ray", **place, **has, **ports)
node = Host(settings, head=is_head)
print("up", flush=True)
signal.pause()
"""
"""A host with no dashboard process, which asks about the cloud. Its agents' ports are noted
beforehand, since on a busy machine they miss the 15 s that a raylet waits for that.
"""


class Host:
    """All its processes end with it, since it is the first of their PID namespace."""

    def __init__(self, number: int, disk: Path, stack: ExitStack) -> None:
        self.address, self.disk, self._stack = f"10.77.0.{number + 1}", disk, stack
        own = "unshare", "--net", "--pid", "--kill-child", "--mount-proc"
        boot = 'ip link set lo up && mount -t tmpfs disk "$0" && echo up && exec cat'
        first = self._kept([*own, "sh", "-c", boot, disk])
        _await_line(first)
        spaces = f"/proc/{first.pid}/ns"
        self._enter = ["nsenter", f"--net={spaces}/net", f"--mount={spaces}/mnt"]
        self._enter += [f"--pid={spaces}/pid_for_children", f"--wd={os.getcwd()}"]
        self._environment = os.environ | {
            "HOME": str(disk),
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
            "RAY_TMPDIR": str(disk),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        }
        self.write("ray_bootstrap_config.yaml", "{}")

    def run(self, *command: Any, **options: Any) -> str:
        words = [*self._enter, *map(str, command)]
        return str(subprocess.check_output(words, env=self._environment, text=True, **options))

    def start(self, *command: Any) -> Any:
        return self._kept([*self._enter, *command], env=self._environment)

    def write(self, name: str, text: str) -> None:
        self.run("tee", self.disk / name, input=text)

    def start_ray(self, head: "Host", token: str) -> Any:
        self._environment |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": token}
        return self.start(
            sys.executable, "-c", _RAY, self.address, f"{head.address}:{PORT}", self.disk
        )

    def _kept(self, command: list[Any], **options: Any) -> Any:
        """Its input stays open, since a switch ends with that."""
        options |= {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        process = subprocess.Popen([*map(str, command)], stderr=subprocess.STDOUT, **options)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process


def can_make_hosts() -> bool:
    return all(map(shutil.which, TOOLS)) and os.access("/dev/net/tun", os.W_OK) and not os.getuid()


@contextmanager
def far_apart(count: int, delay: float) -> Iterator[list[Host]]:
    """A Ray cluster, headed by its first host. A packet takes `delay` seconds between any two."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        (folder / "disk").mkdir()
        hosts = [Host(number, folder / "disk", stack) for number in range(count)]
        for a, b in itertools.combinations(hosts, 2):
            plugs = f"{_plug(a, b, folder)}:{_plug(b, a, folder)}"
            a.start("wirefilter", "--delay", 1000 * delay, "--vde-plug", plugs)
        token = secrets.token_hex(32)
        for host in hosts:
            _await_line(host.start_ray(hosts[0], token))
        yield hosts


def _plug(host: Host, peer: Host, folder: Path) -> Path:
    """A switch whose other port is the host's interface to `peer`."""
    switch, tap = folder / f"{host.address}-{peer.address}", f"to{peer.address}"
    host.run("ip", "tuntap", "add", tap, "mode", "tap")
    host.run("ip", "address", "add", host.address, "peer", peer.address, "dev", tap)
    host.run("ip", "link", "set", tap, "up")
    host.start("vde_switch", "--sock", switch, "--tap", tap)
    _await((switch / "ctl").exists)
    return switch


def _await(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 30
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("A switch has not started.")
        time.sleep(0.01)


def _await_line(process: Any) -> None:
    said = ""
    for line in process.stdout:
        if line == "up\n":
            return
        said += line
    raise RuntimeError(f"A host has not started:\n{said}")
