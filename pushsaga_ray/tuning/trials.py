"""Running a sweep's trials on Tune, with ASHA among the trials that compete fairly."""

import contextlib
import io
import logging
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple
from unittest import mock

from ray import tune
from ray.actor import ActorHandle
from ray.tune.experiment import Trial
from ray.tune.schedulers import ASHAScheduler, FIFOScheduler, TrialScheduler

from pushsaga_ray.arrays import Json
from pushsaga_ray.errors import PushSagaError, RunError
from pushsaga_ray.tuning.trainable import Trainable
from pushsaga_ray.usercode import Keywords, Shipment

_KEPT = ("status", "epoch", "round", "bytes_sent", "score", "test_accuracy", "step_size", "seconds")
_KEPT_IF_KNOWN = ("test_loss", "test_auc", "test_rmse", "test_r2", "test_concordance")
_SECONDS_A_REPORT = 1.0
"""A trial can be stopped only between its reports."""
_ENVIRONMENT = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "86400",
    "TUNE_WARN_EXCESSIVE_EXPERIMENT_CHECKPOINT_SYNC_THRESHOLD_S": "0",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
}


class _Trial(Trainable):
    """Tune sees only a trial's number, so settings may hold any Python object."""

    def setup(
        self, config: Keywords, shipped: Any = None, store: ActorHandle | None = None
    ) -> None:
        code, fixed, self._trials, self._grace = shipped
        super().setup(config, (code, fixed | {"checkpoint_every": 0}), store)

    def reset_config(self, new_config: Keywords) -> bool:
        self._rung = self._grace
        return super().reset_config(self._trials[new_config["number"]])

    def step(self) -> Json:
        """An error is a result. Tune would give it to no callback, and end the actor."""
        try:
            return self._to_next_rung()
        except Exception as error:
            kind = "" if isinstance(error, PushSagaError) else f"{type(error).__name__}: "
            return {"done": True, "failure": f"{kind}{error}".strip()}

    def _to_next_rung(self) -> Json:
        """Epochs up to ASHA's next rung: a report costs more than the epoch of a small problem."""
        result, began = super().step(), time.monotonic()
        while not result["done"] and result["epoch"] < self._rung:
            if time.monotonic() - began > _SECONDS_A_REPORT:
                break
            result = super().step()
        while self._rung <= result["epoch"]:
            self._rung *= 2
        return result | ({"history": self._started().progress.history} if result["done"] else {})


class Job(NamedTuple):
    """What the trials of a sweep have in common."""

    shipped: tuple[Shipment, Keywords, Sequence[Keywords], int]
    """The user's code, the fixed options, each trial's changes, and the epoch of the first rung."""
    store: ActorHandle
    requests: Sequence[tune.PlacementGroupFactory]
    """The resources of each trial."""
    at_once: int | None
    start_timeout: float


class GroupedASHA(FIFOScheduler):  # type: ignore[misc]
    """One ASHA for each group, so that a slow topology is never stopped by a fast one."""

    def __init__(self, groups: Mapping[int, object], grace: int) -> None:
        super().__init__()
        schedulers = {
            group: ASHAScheduler("epoch", "score", "min", 2**30, grace, reduction_factor=2)
            for group in set(groups.values())
        }
        self._schedulers = {number: schedulers[group] for number, group in groups.items()}

    def on_trial_add(self, tune_controller: object, trial: Trial) -> None:
        self._schedulers[trial.config["number"]].on_trial_add(tune_controller, trial)

    def on_trial_result(self, tune_controller: object, trial: Trial, result: Json) -> object:
        scheduler = self._schedulers[trial.config["number"]]
        return scheduler.on_trial_result(tune_controller, trial, result)


class _Recorder(tune.Callback):  # type: ignore[misc]
    def __init__(
        self, record: Callable[[int, Json], None], check: Callable[[], object], start_timeout: float
    ) -> None:
        self._check = check
        self._record, self._timeout, self._last_busy = record, start_timeout, time.monotonic()

    def __getstate__(self) -> dict[str, object]:
        """Tune pickles its callbacks for a restore that is never used."""
        return {}

    def on_step_end(self, iteration: int, trials: list[Trial], **info: object) -> None:
        """Tune itself would wait for resources for ever."""
        self._check()
        pending = next((trial for trial in trials if trial.status == "PENDING"), None)
        if pending is None or any(trial.status == "RUNNING" for trial in trials):
            self._last_busy = time.monotonic()
        elif time.monotonic() - self._last_busy > self._timeout:
            asked = pending.placement_group_factory.required_resources
            raise RunError(
                f"After {self._timeout:g} s, Ray still has no room for a trial, which asks for "
                f"{', '.join(f'{name} {amount:g}' for name, amount in asked.items())}. Free or "
                "add hosts, or raise --start-timeout."
            )

    def on_trial_complete(
        self, iteration: int, trials: list[Trial], trial: Trial, **info: object
    ) -> None:
        if "failure" in trial.last_result:
            self._fail(trial, trial.last_result["failure"])
            return
        outcome = {name: trial.last_result[name] for name in _KEPT}
        outcome |= {k: v for k in _KEPT_IF_KNOWN if (v := trial.last_result.get(k)) is not None}
        status = "stopped" if outcome["status"] == "running" else outcome["status"]
        history = trial.last_result.get("history", [])
        self._record(trial.config["number"], outcome | {"status": status, "history": history})

    def on_trial_error(
        self, iteration: int, trials: list[Trial], trial: Trial, **info: object
    ) -> None:
        self._fail(trial, "its process died, or could not load the settings")

    def _fail(self, trial: Trial, error: str) -> None:
        self._record(trial.config["number"], {"status": "failed", "error": error})


def run_trials(
    numbers: Sequence[int],
    job: Job,
    scheduler: TrialScheduler | None,
    record: Callable[[int, Json], None],
    check: Callable[[], object] = lambda: None,
) -> None:
    """Each outcome is recorded as it comes. An error of `check` ends the trials in good order.

    Tune's own folder holds pickles, so it is a temporary one.
    """
    requests = job.requests
    trainable = tune.with_parameters(_Trial, shipped=job.shipped, store=job.store)
    logger = logging.getLogger("ray.tune")
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        mock.patch.dict(os.environ, _ENVIRONMENT),
        mock.patch.object(logger, "propagate", False),
        mock.patch.object(logger, "handlers", [logging.NullHandler()]),
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),  # Tune's banner, which `verbose` leaves on
    ):
        tune.Tuner(
            tune.with_resources(trainable, lambda config: requests[config["number"]]),
            param_space={"number": tune.grid_search(list(numbers))},
            tune_config=tune.TuneConfig(
                scheduler=scheduler, reuse_actors=True, max_concurrent_trials=job.at_once
            ),
            run_config=tune.RunConfig(
                storage_path=scratch,
                verbose=0,
                callbacks=[_Recorder(record, check, job.start_timeout)],
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            ),
        ).fit()
