"""Trials for a client of ray://. Tune runs on the cluster, and each outcome is sent back."""

import contextlib
from collections.abc import Callable, Sequence

import ray
from ray.tune.schedulers import TrialScheduler
from ray.util.queue import Empty, Queue

from pushsaga_ray.arrays import Json
from pushsaga_ray.errors import PushSagaError, RunError
from pushsaga_ray.tuning.store import driver_affinity
from pushsaga_ray.tuning.trials import Job, run_trials

_SECONDS_TO_STOP = 10.0
"""For Tune to end its trials, and give back what it has set aside for them."""


def run_trials_remotely(
    numbers: Sequence[int],
    job: Job,
    scheduler: TrialScheduler | None,
    record: Callable[[int, Json], None],
) -> None:
    """Like `run_trials`. Tune's own client mode would call `record` on the cluster."""
    placed = {"num_cpus": 0, "scheduling_strategy": driver_affinity()}
    outcomes = Queue(actor_options=placed)
    task = ray.remote(max_calls=1, max_retries=0, **placed)(_run)
    running = task.remote(numbers, job, scheduler, outcomes)
    try:
        while not (ray.wait([running], timeout=0)[0] and outcomes.empty()):
            with contextlib.suppress(Empty):
                record(*outcomes.get(timeout=0.5))
        ray.get(running)
    except (ray.exceptions.RayError, ConnectionError) as error:
        if isinstance(cause := getattr(error, "cause", error), PushSagaError):
            raise cause from None
        raise RunError(f"The sweep has failed on the cluster, or has lost it: {error}") from None
    finally:
        with contextlib.suppress(Exception):  # the connection may be gone
            ray.kill(outcomes.actor)
            ray.wait([running], timeout=_SECONDS_TO_STOP)


def _run(
    numbers: Sequence[int], job: Job, scheduler: TrialScheduler | None, outcomes: Queue
) -> None:
    """It ends with the queue. `ray.cancel` could strike while Tune gives its CPUs back."""
    run_trials(numbers, job, scheduler, lambda *outcome: outcomes.put(outcome), outcomes.size)
