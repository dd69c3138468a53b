"""Running, resuming and loading."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol, runtime_checkable

from pushsaga_ray.config.inputs import Inputs, Listed
from pushsaga_ray.config.lost_sites import naming_a_way_on
from pushsaga_ray.config.overwriting import require_rows_spared
from pushsaga_ray.config.settings import (
    MAY_CHANGE_ON_RESUME,
    PYTHON_OBJECT,
    Settings,
    check_keys,
    fixed_on_resume,
)
from pushsaga_ray.config.signature import takes_options
from pushsaga_ray.data.pool import Pool
from pushsaga_ray.errors import InputError, flag
from pushsaga_ray.observers import Callback, Observer
from pushsaga_ray.outputs import RUN_FILES
from pushsaga_ray.progress import reporter_for
from pushsaga_ray.results.comparison import Comparison, compared
from pushsaga_ray.results.model import Model
from pushsaga_ray.results.result import Result
from pushsaga_ray.storage import migrations
from pushsaga_ray.storage.folder import Folder, run_folder
from pushsaga_ray.storage.lock import locked
from pushsaga_ray.storage.model_file import LATEST, StoredModel
from pushsaga_ray.storage.record import Record, read_config, read_trace
from pushsaga_ray.storage.status import heartbeat

Location = str | os.PathLike[str]


@runtime_checkable
class Checkpoint(Protocol):
    """One of Tune's, which may be remote."""

    def as_directory(self) -> contextlib.AbstractContextManager[str]: ...


@takes_options()
def run(config: Location | None = None, /, **options: object) -> Result:
    """Train one model over a network.

    >>> result = run(data="digits", nodes=8, topology="ring-plus:0.3", actors="none", quiet=True)
    >>> result.status
    'converged'

    A run that stalls or diverges returns too, and its `message` says what to try. Ctrl-C raises
    `Interrupted`, a KeyboardInterrupt that carries the result so far.
    """
    return execute(Settings.create(config, **options))


@takes_options()
def resume(folder: Location, /, **options: object) -> Result:
    """Go on with a stored run: to its end, for more `epochs`, or under another placement.

    Pass again what was a Python object, such as `data` or `model`.

    >>> _ = run(epochs=1, actors="none", quiet=True, out="short")
    >>> resume("short", epochs=2, quiet=True).epochs
    2
    """
    check_keys(options)
    stored = migrations.with_reading(read_config(run_folder(folder)))
    for name in options.keys() - MAY_CHANGE_ON_RESUME:
        if stored.get(name) != PYTHON_OBJECT and stored.get(name) != options[name]:
            raise fixed_on_resume(flag(name), os.fspath(folder), f"{flag(name)} ...")
    if "batch_size" not in stored:  # only a preconditioned run leaves it open; --epochs keeps it so
        stored["precondition"] = "on"
    if "init" not in options and run_folder(folder).names("checkpoint"):
        stored.pop("init", None)  # the checkpoint is further on
    if options.get("actors") == "none":
        stored.pop("pin", None)
    return execute(Settings.create(**stored | options | {"out": folder}), resuming=True)


def load(folder: Location | Checkpoint, /, **objects: object) -> Result:
    """The result of a stored run, or of a trial's checkpoint. If its model was a Python object,
    pass it as `model`. A run that has not ended gives its last checkpoint's model, with a warning.

    >>> _ = run(epochs=1, actors="none", quiet=True, out="stored")
    >>> load("stored").status
    'finished'
    """
    if isinstance(folder, Checkpoint):
        with folder.as_directory() as local:
            return replace(load(local, **objects), out=None)
    place = run_folder(folder)
    is_unfinished = place.has(LATEST) and not place.has("summary.json")
    record = None if is_unfinished else Record.load(place)
    stored, summary = StoredModel.read(place)
    record = record or Record.load(place, summary)
    if record.summary["status"] == "unfinished":
        warnings.warn(f"{place}: {record.summary['message']}", stacklevel=2)
    needed = {k: v for k, v in record.config.items() if v != PYTHON_OBJECT or k == "model"}
    needed.pop("arguments", None)
    if ":" in needed.get("algorithm", ""):
        del needed["algorithm"]  # a trained model does not need the method's code
    if "costs" in record.config:
        needed["costs"] = ()  # nor those of the costs
    if record.config.get("shards") == PYTHON_OBJECT:
        needed.pop("min_cell", None)
    model = Model.of(stored, Settings.create(**needed | objects))
    return Result(record, model, place.location, read_trace(place))


def compare(a: Result | Location, b: Result | Location, /) -> Comparison:
    """The likelihood-ratio test and the AIC of two fits without a penalty, on the same rows.

    >>> import pandas
    >>> rows = pandas.DataFrame({"x": range(8), "y": [0, 1, 0, 0, 1, 0, 1, 1]})
    >>> options = {"data": rows, "l2": 0, "nodes": 2, "actors": "none", "quiet": True}
    >>> round(compare(run(formula="y ~ 1", **options), run(formula="y ~ x", **options)).p_value, 2)
    0.2
    """
    return compared(*(fit if isinstance(fit, Result) else load(fit) for fit in (a, b)))


def execute(
    settings: Settings,
    resuming: bool = False,
    pool: Pool | Listed | None = None,
    nested: bool = False,
) -> Result:
    """Run checked settings. `nested` is for a run inside a Ray task, which has one CPU."""
    if not resuming:
        settings.require_warmup_within_run()
    folder = None if settings.out is None else run_folder(settings.out)
    with contextlib.ExitStack() as stack:
        if folder is not None:
            stack.enter_context(locked(folder))
            if not resuming:
                require_rows_spared(settings, folder, RUN_FILES)
            if not (resuming or settings.overwrite) and any(map(folder.has, RUN_FILES)):
                raise InputError(
                    f"{folder} already holds a run. Choose another --out, go on with `pushsaga "
                    f"resume {folder.argument}`, or pass --overwrite."
                )
        reporter = stack.enter_context(contextlib.closing(reporter_for(settings.quiet)))
        stack.enter_context(heartbeat(reporter, folder))
        stack.enter_context(naming_a_way_on(settings, folder))
        for observer in _observers(settings, folder):
            reporter.observers.append(stack.enter_context(contextlib.closing(observer)))
        inputs = Inputs.load(settings.watched() if settings.on_epoch else settings, pool)
        # Only now, so that bad input does not wait for Numba.
        from pushsaga_ray.cluster.launcher import network_for
        from pushsaga_ray.session import Session

        network = network_for(inputs.job(), reporter, nested)
        return Session(inputs, network, reporter, folder, resuming).run()


def _observers(settings: Settings, folder: Folder | None) -> Iterator[Observer]:
    if settings.tensorboard:
        if folder is None:
            raise InputError("--tensorboard writes into the run folder. Give --out.")
        from pushsaga_ray.storage.tensorboard import TensorBoard

        yield TensorBoard(folder)
    if settings.on_epoch is not None:
        yield Callback(settings.on_epoch)
