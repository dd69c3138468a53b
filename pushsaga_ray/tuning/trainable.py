"""A run as a Ray Tune trainable."""

import contextlib
import math
import os
import shutil
import tempfile
from dataclasses import replace
from typing import Any

from ray import tune
from ray.actor import ActorHandle

from pushsaga_ray.arrays import Json
from pushsaga_ray.cluster.launcher import network_for
from pushsaga_ray.config.inputs import Inputs, absolute_paths
from pushsaga_ray.config.settings import check_keys
from pushsaga_ray.errors import InputError
from pushsaga_ray.node.held_out import KEYS, held_out_figures
from pushsaga_ray.progress import Reporter
from pushsaga_ray.results.summary import save_latest
from pushsaga_ray.storage.checkpoints import Checkpoints
from pushsaga_ray.storage.folder import Folder
from pushsaga_ray.storage.record import write_config
from pushsaga_ray.training.driver import Driver
from pushsaga_ray.tuning.resources import PLACED_BY, gpu_request
from pushsaga_ray.tuning.store import Pools, code_for, inputs_from, refuse_observers, start_store
from pushsaga_ray.usercode import Keywords


def trainable(**fixed: object) -> type["Trainable"]:
    """A trainable for your own `tune.Tuner`. A trial's config adds to the `fixed` options.

    Call it once Ray runs. Its trials share one copy of the data, and one solve for each F*.

    >>> from pushsaga_ray.cluster.connection import connected
    >>> with connected():  # or ray.init()
    ...     digits = ps.trainable(data="digits", classes=(0, 1), epochs=3)
    ...     tuner = tune.Tuner(digits, param_space={"step_size": tune.grid_search([0.5, 1.0])})
    """
    check_keys(fixed)
    refuse_observers(fixed)
    fixed = absolute_paths(fixed)
    code = code_for([fixed])
    store = start_store(Pools(fixed), code)
    placement = {name: fixed[name] for name in PLACED_BY if name in fixed}
    return tune.with_resources(  # type: ignore[no-any-return]
        tune.with_parameters(Trainable, shipped=(code, fixed), store=store),
        lambda config: gpu_request(placement | config),
    )


class Trainable(tune.Trainable):  # type: ignore[misc]
    """An iteration is an epoch. It reports the columns of metrics.csv, `status`, `step_size`, and
    `score`: the gap (without F* the objective), or infinity once the run has diverged.

    It saves a Tune checkpoint at its end and every `checkpoint_every` epochs; with 0, never.
    `ps.load` opens one.

    >>> space = {"data": "digits", "epochs": 3, "step_size": tune.loguniform(0.1, 2)}
    >>> tuner = tune.Tuner(ps.Trainable, param_space=space)
    """

    _driver: Driver | None = None

    @classmethod
    def default_resource_request(cls, config: Keywords) -> tune.PlacementGroupFactory | None:
        return gpu_request(config)

    def setup(
        self, config: Keywords, shipped: Any = (None, {}), store: ActorHandle | None = None
    ) -> None:
        """`shipped` is the user's code, and then the fixed options, which may need it."""
        self._pools, self._store = Pools({"actors": "auto"} | shipped[1]), store
        self.reset_config(config)

    def reset_config(self, new_config: Keywords) -> bool:
        self.cleanup()
        self._changes = new_config
        self._saved: tempfile.TemporaryDirectory[str] | None = None
        return True

    def step(self) -> Json:
        try:
            driver = self._started()
            while driver.status is None and not driver.guarded(driver.train_epoch):
                pass
        except BaseException:
            self.cleanup()
            raise
        row: Json = dict(driver.progress.history[-1])
        status = driver.status
        score = row["objective"] if row["gap"] is None else row["gap"]
        every = self._checkpoint_every
        is_due = status is not None or (every and driver.progress.has_passed_multiple(every))
        if status == "diverged" or not math.isfinite(score):
            score = math.inf
            row = row | {"objective": score} | ({} if row["gap"] is None else {"gap": score})
        if status not in (None, "diverged") and driver.problem.data.test_rows:
            pooled, _ = held_out_figures(driver.network, driver.network.mean())
            row = row | {
                key: pooled[key] for key in KEYS if math.isfinite(pooled.get(key, math.nan))
            }
        elif status == "diverged" and "test_loss" in row:
            row = row | {"test_loss": math.inf}
        return row | {
            "score": score,
            "status": status or "running",
            "step_size": driver.controller.state.step,
            "done": status is not None,
            "should_checkpoint": bool(is_due and every != 0 and status != "diverged"),
        }

    def save_checkpoint(self, checkpoint_dir: str) -> None:
        driver, folder = self._started(), Folder(checkpoint_dir)
        Checkpoints(folder).save(driver)
        write_config(folder, self._given.settled(driver.problem).stored())
        save_latest(driver, folder)
        self._keep(checkpoint_dir)

    def load_checkpoint(self, checkpoint: str) -> None:
        self.cleanup()
        self._keep(checkpoint)

    def cleanup(self) -> None:
        if self._driver is not None:
            self._driver.network.close()
        self._driver = None

    def _keep(self, checkpoint: str) -> None:
        """Tune may remove its folder before the driver has need of it."""
        self._saved = tempfile.TemporaryDirectory()
        shutil.copytree(checkpoint, self._saved.name, dirs_exist_ok=True)

    def _load(self, driver: Driver) -> bool:
        return self._saved is not None and Checkpoints(Folder(self._saved.name)).restore(driver)

    def _inputs(self) -> Inputs:
        if self._store is not None:
            return inputs_from(self._store, self._pools, self._changes)
        # Tune has moved to the trial's own folder.
        folder = os.environ.get("TUNE_ORIG_WORKING_DIR", ".")
        with contextlib.chdir(folder if os.path.isdir(folder) else "."):
            return Inputs.load(self._pools.settings(absolute_paths(self._changes)))

    def _started(self) -> Driver:
        if self._driver is None:
            inputs, reporter = self._inputs(), Reporter()
            if inputs.settings.folds:
                raise InputError("A trainable has no folds. Use ps.sweep, or hold out test rows.")
            inputs = self._given = replace(inputs, settings=inputs.settings.watched())
            network = network_for(inputs.job(), reporter, nested=True)
            self._checkpoint_every = inputs.settings.checkpoint_every
            self._driver = Driver(network, reporter, self._load)
            self._driver.start()
        return self._driver
