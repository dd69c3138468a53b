"""Who computes and who waits. Nothing here reaches the iterates."""

import numpy as np

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.errors import nodes_named
from pushsaga_ray.progress import duration
from pushsaga_ray.training.driver import Driver

_FACTOR, _LEAST_SECONDS, _LEAST_SHARE = 2.0, 0.5, 0.2
"""An actor holds the others back if it computes so many times as long as the median of them, and
if its excess is so many seconds, and such a share of the training time.
"""


def workloads(driver: Driver) -> list[Json]:
    """For each node. It waits whenever its actor is not computing."""
    progress, count = driver.progress, driver.problem.graph.nodes
    seconds, waits = np.array(progress.node_seconds or [0.0] * count), np.zeros(count)
    for nodes, busy in zip(driver.network.blocks, _by_block(driver), strict=True):
        waits[nodes] = max(progress.seconds - busy, 0)
    columns = (
        seconds.tolist(),
        waits.tolist(),
        driver.network.hosts(),
        progress.node_bytes or [0] * count,
    )
    names = "compute_seconds", "wait_seconds", "host", "bytes_sent"
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def straggler(driver: Driver) -> str:
    """A line on the node that holds the others back, if one does."""
    blocks, problem = driver.network.blocks, driver.problem
    if len(blocks) == 1:
        return ""
    busy = _by_block(driver)
    slowest = int(busy.argmax())
    own, usual = busy[slowest], float(np.median(np.delete(busy, slowest)))
    least = max(_LEAST_SECONDS, _LEAST_SHARE * driver.progress.seconds)
    if own < _FACTOR * usual or own - usual < least:
        return ""
    rows = np.array([problem.rows[nodes].sum() for nodes in blocks])
    more = rows[slowest] / np.median(np.delete(rows, slowest))
    who = nodes_named(blocks[slowest], problem.graph.names)
    return (
        f"The others wait for {who} on {driver.network.workers.hosts()[slowest]}: it has computed "
        f"for {duration(own)}, and a typical actor for {duration(usual)}. "
        + (f"It has {more:.1f} times the rows." if more > 1.5 else "Its host may be slow or busy.")
    )


def _by_block(driver: Driver) -> Array:
    seconds = np.array(driver.progress.node_seconds or [0.0] * driver.problem.graph.nodes)
    return np.array([seconds[nodes].sum() for nodes in driver.network.blocks])
