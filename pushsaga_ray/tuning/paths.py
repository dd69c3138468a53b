"""The trials of a sweep with --folds. Those that differ only in a penalty share their nodes."""

import contextlib
import statistics
from collections.abc import Callable, Sequence

from pushsaga_ray.arrays import Json
from pushsaga_ray.cluster.launcher import network_for
from pushsaga_ray.config.inputs import Inputs
from pushsaga_ray.errors import InputError, PushSagaError
from pushsaga_ray.inference.cross_validation import WITHOUT_INIT, along_path, summarized
from pushsaga_ray.progress import Reporter
from pushsaga_ray.tuning.ranking import Trial, grouped


def cross_validate(
    trials: Sequence[Trial],
    inputs_of: Callable[[Trial], Inputs],
    reporter: Reporter,
    record: Callable[[int, Json], None],
) -> None:
    """Each path runs from its strongest penalty down, and is recorded when it has ended."""
    if any(trial.settings.init is not None for trial in trials):
        reporter.note(WITHOUT_INIT)
    for path in grouped(trials, lambda trial: trial.key(without=("l1", "l2"))).values():
        path.sort(key=lambda trial: (-trial.settings.l1, -(trial.settings.l2 or 0)))
        inputs = inputs_of(path[0])
        jobs = [inputs.for_folds(trial.settings) for trial in path]
        try:
            with contextlib.closing(network_for(jobs[0], Reporter())) as network:
                outcomes = [*map(_outcome, along_path(network, jobs, inputs.folds, reporter))]
        except PushSagaError as error:
            if isinstance(error, InputError) and len(path) == len(trials):
                raise
            outcomes = [{"status": "failed", "error": str(error)} for _ in path]
        for trial, outcome in zip(path, outcomes, strict=True):
            record(trial.number, outcome)


def _outcome(by_fold: list[Json]) -> Json:
    """Costs are those of a typical fold."""
    names = "epoch", "round", "bytes_sent", "seconds", "step_size"
    costs = {name: statistics.median_low(fold[name] for fold in by_fold) for name in names}
    summary = summarized(by_fold)
    return summary | costs | {"score": summary.get("test_loss"), "by_fold": by_fold}
