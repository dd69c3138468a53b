"""A process's limit on open files, of which each direct link takes some."""

import contextlib
import resource

import psutil

from pushsaga_ray.errors import RunError

_SPARE = 64
"""For Ray's own connections, checkpoints and imports."""


def allow(more: int) -> None:
    """Raise the soft limit for that many more files, as far as the hard limit lets it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _total(more) if hard == resource.RLIM_INFINITY else min(_total(more), hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with contextlib.suppress(ValueError, OSError):  # macOS has a lower limit than it tells
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def require(more: int) -> None:
    """Beforehand, since ZeroMQ may abort or wait for ever when it runs out of them."""
    limit, needed = resource.getrlimit(resource.RLIMIT_NOFILE)[0], _total(more)
    if limit != resource.RLIM_INFINITY and limit < needed:
        raise RunError(
            f"An actor needs about {needed:,} open files for its links, and its host allows "
            f"{limit:,}. Raise `ulimit -n` before Ray starts there, or use fewer --actors or "
            "--transport refs."
        )


def _total(more: int) -> int:
    return int(psutil.Process().num_fds()) + more + _SPARE
