"""The driver's memory while two actors save the two-layer network over 500 nodes."""

import copy
import re
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks import harness
from benchmarks.harness import Data
from pushsaga_ray.node.queries import Snapshot
from pushsaga_ray.storage.checkpoints import Checkpoints
from pushsaga_ray.storage.folder import Folder


class Unshared(Folder):
    """As on a disk of the driver's own: no actor finds it."""

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"path": f"{self.path}/elsewhere"}


def resident(field: str) -> int:
    """Linux's own count, now (VmRSS) or at its peak (VmHWM). Ray's shared memory is part of it."""
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def growth(work: Callable[[], object]) -> tuple[int, int]:
    """The memory before the work, and how far its peak lies above that."""
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    usual = resident("VmRSS")
    work()
    return usual, resident("VmHWM") - usual


def run(data: Data) -> Iterator[str]:
    with harness.started(**harness.network_problem(data.mnist), actors=2) as driver:
        for kind, name in ((Folder, "actors write"), (Unshared, "through the driver")):
            with tempfile.TemporaryDirectory() as out:
                usual, more = growth(partial(Checkpoints(kind(out)).save, driver))
                state = sum(path.stat().st_size for path in Path(out).rglob("*.npz"))
            yield (
                f"{name}: {more / 1e6:.0f} MB above its usual {usual / 1e6:.0f} MB, for a state of "
                f"{state / 1e6:.0f} MB: {more / state:.1%} (target: under 25%)"
            )
        _, more = growth(lambda: copy.deepcopy(driver.network.ask(Snapshot())))
        yield f"for comparison, a copy of all nodes in the driver: {more / 1e6:.0f} MB above"
