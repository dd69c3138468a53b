"""Every use of a name that Ray does not promise to keep.

Where one is missing, the caller gets an error rather than a Ray that is less private than it says.
"""

import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from pkgutil import resolve_name
from typing import Any
from unittest import mock

import psutil

from pushsaga_ray.errors import RunError

RELEASES = ">=2.55,<2.62"
_NODE, _GET_NODE = "ray._private.node:Node", "ray._private.services:get_node"


def reread_authentication() -> None:
    """A process keeps the mode and the token of its last Ray, whatever its environment says."""
    _found("ray._raylet:AuthenticationTokenLoader").instance().reset_cache()
    _found("ray._raylet:Config").initialize("")


@contextmanager
def keeping_private() -> Iterator[None]:
    """Around the life of a private Ray, whose token is in the environment by now."""
    reread_authentication()
    stop = _found(f"{_NODE}._kill_process_type")

    def kill(node: Any, process_type: str, *arguments: object, **options: object) -> None:
        # The raylet's agents should end with it, but now and then one lives on.
        children: list[psutil.Process] = []
        for started in node.all_processes.get(process_type, ()):
            with suppress(psutil.Error):
                if started.process.poll() is None:
                    children += psutil.Process(started.process.pid).children()
        stop(node, process_type, *arguments, **options | {"allow_graceful": False})
        for child in children:
            with suppress(psutil.Error):
                child.kill()

    with ExitStack() as stack:
        # Ray may have been imported before the environment was set.
        stack.enter_context(_replaced("ray._private.ray_constants:ENABLE_RAY_CLUSTER", False))
        # Its processes are deaf to SIGTERM, so there is no use in waiting for them to heed it.
        stack.enter_context(_replaced(f"{_NODE}._kill_process_type", kill))
        yield


def start_private(**options: object) -> None:
    """Its processes inherit a blocked SIGTERM. One that is sent to the process group, or to every
    process as Slurm does, then leaves them to the driver, which needs them for a last checkpoint.
    """
    with ExitStack() as stack:
        # Even with the dashboard off, Ray starts its process, which asks the cloud metadata
        # addresses where it runs. Nothing here needs that process.
        stack.enter_context(_replaced(f"{_NODE}.start_api_server", mock.Mock()))
        # Nor these. They would compete with Ray's agents, for which the raylet waits only 15 s.
        for name in ("start_monitor", "start_log_monitor"):
            stack.enter_context(_replaced(f"{_NODE}.{name}", mock.Mock()))
        stack.enter_context(_replaced(_GET_NODE, partial(_once_registered, _found(_GET_NODE))))
        if sys.platform == "linux":  # elsewhere, SIGTERM is how they end with a killed driver
            blocked = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, blocked)
        _init("local", include_dashboard=False, _node_ip_address="127.0.0.1", **options)


def _once_registered(get_node: Callable[[str, str], object], address: str, node: str) -> object:
    """Ray itself looks for its new raylet only once a second."""
    with suppress(Exception):
        head, deadline = _found("ray._raylet:GcsClient")(address=address), time.monotonic() + 5
        while not head.get_all_node_info(timeout=1) and time.monotonic() < deadline:
            time.sleep(0.02)
    return get_node(address, node)


def join(address: str, **options: object) -> None:
    # Ray's own retries would take many minutes.
    with _replaced("ray._private.ray_constants:NUM_REDIS_GET_RETRIES", 2):
        _init(address, **options)


def started_cluster() -> str | None:
    """The address of the cluster that `ray start` has made this host part of.

    Ray's own search also finds a Ray that some other program has started for itself.
    """
    noted = _found("ray._private.utils:read_ray_address")
    for process in psutil.process_iter(["name", "cmdline"]):
        if process.info["name"] == "raylet":
            flags = dict(word.partition("=")[::2] for word in process.info["cmdline"] or ())
            with suppress(OSError):
                if flags.get("--gcs-address", "") in (noted(None), noted(flags.get("--temp_dir"))):
                    return str(flags["--gcs-address"])
    return None


def is_own_ray() -> bool:
    """Whether this process has started the Ray that it uses, which then gains no hosts."""
    node = _found("ray._private.worker:_global_node")
    return bool(node is not None and node.all_processes)


def is_client() -> bool:
    """Whether this process uses Ray through ray://, and so is on none of its hosts."""
    return bool(_found("ray.util.client:ray").is_connected())


def free_resources() -> dict[str, dict[str, float]]:
    """By the id of each host. They are a moment old."""
    import ray

    look = _found("ray._private.state:available_resources_per_node")
    if is_client():  # it cannot see for itself
        return dict(ray.get(ray.remote(num_cpus=0)(lambda: look()).remote()))
    return dict(look())


def draining_hosts() -> set[str]:
    """The ids of those that are about to go, as a spot instance is."""
    import ray

    def look() -> set[str]:
        return set(resolve_name("ray._private.state:state").get_draining_nodes())

    _found("ray._private.state:GlobalState.get_draining_nodes")
    return set(ray.get(ray.remote(num_cpus=0)(look).remote())) if is_client() else look()


def id_of(actor: Any) -> str:
    return str(actor._actor_id.hex())


def preferring(host: str) -> object:
    """A scheduling strategy: that host if it has room, or else any."""
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    try:
        return NodeAffinitySchedulingStrategy(host, soft=True, _spill_on_unavailable=True)
    except TypeError:
        raise _missing("_spill_on_unavailable") from None


def _init(address: str, **options: object) -> None:
    import ray

    with ExitStack() as stack:
        # This listener prints a warning whenever there are more actors than cores.
        stack.enter_context(_replaced("ray._private.worker:listen_error_messages", mock.Mock()))
        # Ray takes SIGTERM for itself, both in Python and beneath it.
        stack.enter_context(_replaced("ray._private.utils:set_sigterm_handler", mock.Mock()))
        stack.callback(_restore_handler, signal.getsignal(signal.SIGTERM))
        ray.init(address, **options)


def _restore_handler(handler: Any) -> None:
    with suppress(ValueError, TypeError):  # not the main thread, or not a handler of Python's
        signal.signal(signal.SIGTERM, handler)


def _replaced(name: str, value: object) -> AbstractContextManager[object]:
    _found(name)
    return mock.patch(name.replace(":", "."), value)


def _found(name: str) -> Any:
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        raise _missing(name.replace(":", ".")) from None


def _missing(name: str) -> RunError:
    import ray

    return RunError(
        f"Ray {ray.__version__} has no {name}, which pushsaga-ray relies on. Install a release "
        f"that it has been tried with (pip install 'ray{RELEASES}'), or use --actors none."
    )
