"""Getting a Ray: the caller's, the one at an address, or a private one."""

import logging
import os
import secrets
import socket
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from unittest import mock
from urllib.parse import urlsplit

from pushsaga_ray.cluster import internals
from pushsaga_ray.errors import InputError, PushSagaError, RunError
from pushsaga_ray.specs import PlacementSpec

_PRIVATE_ENVIRONMENT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # otherwise Ray swaps 127.0.0.1 for the LAN address
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
    "RAY_AUTH_MODE": "token",  # not the default of every release
}
_QUIET = {"logging_level": logging.ERROR, "log_to_driver": False}
_PORTS = {"": 6379, "ray": 10001}
CLIENT_TRIES = 10
"""A head forks a server for each client of ray://, and a race in gRPC kills some at the fork. The
head's words for that vary with the moment at which it notices.
"""
_LONGEST_TMPDIR = 34
"""Ray adds up to 69 bytes to it for a socket, whose path may have 103."""


def is_connected() -> bool:
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def is_private(address: str | None) -> bool:
    """Whether `connected(address)` would start a Ray of its own."""
    return not (address or os.environ.get("RAY_ADDRESS") or is_connected())


def address_of(spec: PlacementSpec) -> str | None:
    """That of a run's cluster. A job has it from an environment that the next shell may lack."""
    return None if spec.actors == "none" else spec.address or os.environ.get("RAY_ADDRESS")


@contextmanager
def connected(address: str | None = None) -> Iterator[None]:
    """Ray is usable inside. One that was running before is left as it is."""
    with ExitStack() as stack:
        # A dead actor fails every round in flight, and Ray would log each of them.
        stack.enter_context(mock.patch.dict(os.environ, RAY_IGNORE_UNHANDLED_ERRORS="1"))
        if is_private(address):
            _start_private(stack)
        elif not is_connected():
            _join(stack, address or os.environ["RAY_ADDRESS"])
        yield


def use_running_cluster() -> None:
    """Make the cluster that this host belongs to, if there is one, the default address."""
    if "RAY_ADDRESS" not in os.environ and (address := internals.started_cluster()):
        os.environ["RAY_ADDRESS"] = address


def _start_private(stack: ExitStack) -> None:
    stack.callback(internals.reread_authentication)  # once the environment is as it was
    stack.enter_context(mock.patch.dict(os.environ, _PRIVATE_ENVIRONMENT))
    # A token of its own, which is forgotten afterwards and never stored in the user's home.
    os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)
    temporary = os.environ.get("RAY_TMPDIR", os.environ.get("TMPDIR", ""))
    if os.name == "posix" and len(os.fsencode(temporary)) > _LONGEST_TMPDIR:
        os.environ["RAY_TMPDIR"] = "/tmp"
    import ray

    stack.enter_context(internals.keeping_private())
    stack.callback(ray.shutdown)
    try:
        with _quietly():
            internals.start_private(**_QUIET)
    except PushSagaError:
        raise
    except Exception as error:
        raise RunError(
            f"Ray did not start: {type(error).__name__}: {error}\n--actors none runs without it."
        ) from None


def _join(stack: ExitStack, address: str) -> None:
    import ray

    stack.callback(ray.shutdown)
    try:
        with _quietly():
            _keep_joining(_reached(address))
    except PushSagaError:
        raise
    except Exception as error:
        raise InputError(
            f"No Ray cluster can be joined at {address} ({str(error).strip()}). --address is "
            "HOST:PORT of a running head, ray://HOST or auto; leave it out for a private Ray."
        ) from None


def _keep_joining(address: str) -> None:
    import ray

    for _ in range(CLIENT_TRIES):
        try:
            internals.join(address, **_QUIET)
            return
        except ConnectionAbortedError as error:
            cause = str(error).strip().rpartition("\n")[2]
            ray.shutdown()
    raise RunError(
        f"The head at {address} answers, but has failed {CLIENT_TRIES} times to start a server for "
        f"this client ({cause}). See ray_client_server*.err among Ray's logs on the head, or run "
        "on one of the cluster's hosts with --address auto."
    )


def _reached(address: str) -> str:
    """The whole address, once something answers there."""
    if address == "auto":
        address = os.environ.get("RAY_ADDRESS") or address
    if address == "auto" and not (address := internals.started_cluster() or ""):
        raise ConnectionError("`ray start` has not been run on this host")
    parts = urlsplit(address if "://" in address else f"//{address}")
    if parts.scheme not in _PORTS:
        raise ValueError(f"{parts.scheme}:// is not the address of a head")
    port = parts.port or _PORTS[parts.scheme]
    socket.create_connection((parts.hostname, port), timeout=5).close()
    return address if parts.port else f"{address.rstrip('/')}:{port}"


@contextmanager
def _quietly() -> Iterator[None]:
    # From a process's second `ray.init` on, Ray never stops the thread of this exporter. If it
    # wakes while the process exits, it logs through freed memory: a segmentation fault.
    exporter = mock.patch.dict(os.environ, RAY_enable_open_telemetry="0")
    with exporter, warnings.catch_warnings(action="ignore"):
        yield
