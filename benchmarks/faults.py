"""Ways to harm a run's own processes and its store, for `chaos` and the tests. They need Linux."""

import ctypes
import itertools
import logging
import os
import socket
import threading
import time
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest import mock

import psutil

_PIDFD_GETFD = 438
"""The system call that copies another process's file descriptor."""
_PREEMPTION = 2
"""Ray's number for that reason to drain a host."""
_AGENTS = ("metrics_agent", "metrics_export", "dashboard_agent_listen", "runtime_env_agent")
_ports = itertools.count(20_000 + os.getpid() % 100 * 100)
"""Below those that Linux hands out by itself, and apart from another process's."""


def reset_connections(pids: Iterable[int], ports: Container[int]) -> list[Any]:
    """Abort these processes' TCP connections to those ports. What was on its way is lost."""
    libc, reset = ctypes.CDLL(None), []
    for pid in pids:
        with suppress(psutil.Error, ProcessLookupError), open(os.pidfd_open(pid)) as process:
            for link in psutil.Process(pid).net_connections("tcp"):
                if link.status == psutil.CONN_ESTABLISHED and link.raddr.port in ports:
                    copy = libc.syscall(_PIDFD_GETFD, process.fileno(), link.fd, 0)
                    if copy >= 0:
                        if libc.connect(copy, bytes([socket.AF_UNSPEC] * 16), 16) == 0:
                            reset.append(link)
                        os.close(copy)
    return reset


def start_host(cluster: Any, **has: Any) -> Any:
    """A host for a `ray.cluster_utils.Cluster`. Its raylet would give its agents 15 s to write
    down their ports, which is too few on a busy machine; so that is done for them.
    """
    from ray._private.node import Node

    ports = {f"{agent}_port": free_port() for agent in _AGENTS}
    start = Node.start_raylet

    def start_at_once(node: Any, *arguments: Any, **options: Any) -> None:
        for name, port in ports.items():
            Path(node.get_session_dir_path(), f"{name}_{node.node_id}").write_text(str(port))
        start(node, *arguments, **options)

    with mock.patch.object(Node, "start_raylet", start_at_once):
        return cluster.add_node(**{"include_dashboard": False} | ports | has)


def free_port() -> int:
    """One that no connection can get by chance, nor its neighbours."""
    return next(filter(_is_free, _ports))


def _is_free(port: int) -> bool:
    with suppress(OSError), socket.create_server(("127.0.0.1", port)):
        return True
    return False


def kill_host(cluster: Any, host: Any) -> None:
    """A host of a `ray.cluster_utils.Cluster`, with the actors that would outlive its raylet."""
    with suppress(psutil.NoSuchProcess):  # one that was drained has ended by itself
        raylet = psutil.Process(host.all_processes["raylet"][0].process.pid)
        for process in [raylet, *raylet.children()]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
    cluster.remove_node(host, allow_graceful=False)


def drain_host(cluster: Any, host: Any) -> None:
    """As a cloud does with a spot instance. The host goes once its last actor has left it."""
    from ray._raylet import GcsClient  # type: ignore[attr-defined]

    deadline = int(1000 * (time.time() + 600))
    client = GcsClient(address=cluster.address)
    is_accepted, why = client.drain_node(host.node_id, _PREEMPTION, "spot", deadline)
    assert is_accepted, why


class Store:
    """An S3 server on loopback (moto) with the bucket `runs`. It answers 503 on demand."""

    def __init__(self) -> None:
        import boto3
        from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.fails: Callable[[str, str], bool] = lambda method, path: False
        self.down_until, self.refusal = 0.0, "503 Service Unavailable"
        self.requests: list[dict[str, Any]] = []
        self._app = DomainDispatcherApplication(create_backend_app)
        self._server = make_server("127.0.0.1", 0, self._answer, threaded=True)
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        self._endpoint = f"127.0.0.1:{self._server.server_port}"
        client = boto3.client("s3", "us-east-1", endpoint_url=f"http://{self._endpoint}")
        client.create_bucket(Bucket="runs")

    def uri(self, name: str) -> str:
        return f"s3://runs/{name}?endpoint_override={self._endpoint}&scheme=http&region=us-east-1"

    def close(self) -> None:
        self._server.shutdown()

    def _answer(self, request: dict[str, Any], respond: Any) -> Any:
        method, path = request["REQUEST_METHOD"], request["PATH_INFO"]
        self.requests.append({k: v for k, v in request.items() if isinstance(v, str)})
        if time.monotonic() < self.down_until or self.fails(method, path):
            respond(self.refusal, [("Content-Length", "0")])
            return []
        return self._app(request, respond)
