"""A sweep: check every trial, run those that have not ended yet, and rank them."""

import contextlib
import csv
import hashlib
import inspect
import io
import json
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pushsaga_ray.arrays import Json
from pushsaga_ray.config.settings import MAY_CHANGE_ON_RESUME, Settings
from pushsaga_ray.config.signature import takes_options
from pushsaga_ray.errors import InputError, Interrupted, PushSagaError, counted, unknown
from pushsaga_ray.methods.catalog import METHODS, as_algorithm, method_of
from pushsaga_ray.methods.method import Method
from pushsaga_ray.outputs import HISTORIES, SWEEP_FILES, SWEEP_STATE
from pushsaga_ray.progress import Reporter, lines_for
from pushsaga_ray.storage import migrations
from pushsaga_ray.storage.folder import FORMAT_VERSION, Folder, require_known_format
from pushsaga_ray.storage.lock import locked
from pushsaga_ray.storage.record import as_csv
from pushsaga_ray.storage.status import heartbeat
from pushsaga_ray.text import read_toml
from pushsaga_ray.tuning.cautions import HOW_TO_HOLD_OUT
from pushsaga_ray.tuning.ranking import HELD_OUT, METRICS, TUNED, Ranking, Trial
from pushsaga_ray.tuning.result import SweepResult
from pushsaga_ray.tuning.space import Space, expand, with_arguments

if TYPE_CHECKING:
    from pushsaga_ray.config.inputs import Inputs
    from pushsaga_ray.results.result import Result

BUILT_IN = {
    "topology": [
        *("exponential", "ring", "ring-plus:0.3", "geometric", "random:0.3"),
        *("complete", "grid", "star", "one-peer"),
    ],
    "step_size": [0.25, 0.5, 1.0, 2.0],
}
_LIMITS = {"epochs": 200, "tolerance": 1e-10}
"""Of a convex trial, unless the sweep sets them."""
_REFIT = "best"


@takes_options(varies=True)
def sweep(
    config: str | os.PathLike[str] | None = None,
    /,
    *,
    samples: int | None = None,
    large: bool | None = None,
    early_stopping: bool | None = None,
    metric: str | None = None,
    **options: Any,
) -> SweepResult:
    """Search over any options of `run`: a list is a grid, {"loguniform": [a, b]} a distribution.

    `samples` is the number of draws, `large` confirms a big sweep, and `early_stopping=False`
    turns ASHA off. Given the `out` of an interrupted sweep, it runs only what is missing.

    Trials of one problem are ranked by their cost, and different problems by their held-out loss.
    `metric` ranks all by one figure, such as test_auc or rounds. With `folds`, the trials are
    cross-validated, and the best is fitted again on all rows.

    >>> len(ps.sweep(classes=(0, 1), topology=["ring", "star"], epochs=3, quiet=True).trials)
    2
    """
    own = {"samples": samples, "large": large, "early_stopping": early_stopping, "metric": metric}
    options |= {name: value for name, value in own.items() if value is not None}
    options = (read_toml(Path(config)) if config is not None else {}) | options
    out, address = options.pop("out", None), options.pop("address", None)
    overwrite, quiet = options.pop("overwrite", False), options.pop("quiet", False)
    size = options.pop("samples", 1), options.pop("large", False)
    if (metric := options.pop("metric", None)) not in (None, *METRICS):
        raise unknown("--metric", str(metric), METRICS)
    early_stopping = bool(options.pop("early_stopping", True)) and metric not in HELD_OUT
    space = expand(options, *size)
    if "folds" in space.trials[0]:
        raise InputError("Trials can only be compared on the same folds. Give one value of folds.")
    if config is None and space.trials == [{}] and not options.get("folds"):
        space = expand(BUILT_IN | options, *size)
    space, folder = with_arguments(space), None if out is None else Folder(out)
    with contextlib.nullcontext() if folder is None else locked(folder):
        is_plain = False
        if folder is not None and not overwrite and folder.has(SWEEP_STATE):
            with contextlib.suppress(ValueError):
                state = migrations.sweep_state(json.loads(folder.read(SWEEP_STATE)))
                is_plain = state["is_plain"]
                space.fixed.setdefault("reading", state["reading"])
        search = _Search(space, folder, lines_for(quiet), metric, is_plain)
        search.open(overwrite)
        with contextlib.suppress(KeyboardInterrupt):
            search.run(address, early_stopping)
        result = SweepResult(search.trials, folder.location if folder else None, metric)
        if waiting := sum(trial.status == "waiting" for trial in search.trials):
            again = f" Run it again with --out {folder.argument} to go on." if folder else ""
            search.reporter.say(f"Interrupted with {counted(waiting, 'trial')} left.{again}")
            raise Interrupted(result)
        if folder is not None:
            result.save(folder)
        if space.fixed.get("folds"):
            result.refit = search.refit(address)
    return result


def _label(space: Space, name: str, value: Any) -> object:
    """A setting's value for the table. A Python object is named by the first trial that has it."""
    if isinstance(value, str | int | float) or name in ("classes", "drop"):
        return value
    first = next(i for i, other in enumerate(space.trials) if other.get(name) is value)
    if name == "arguments":
        own = Space({}, [other[name] for other in space.trials])
        return " ".join(f"{key}={_label(own, key, v)}" for key, v in value.items())
    if name != "algorithm":
        return f"{type(value).__name__} of trial {first}"
    methods = {id(other[name]): other[name] for other in space.trials}
    labels = {key: method_of(as_algorithm(method)).label for key, method in methods.items()}
    label = labels.pop(id(value))
    return f"{label} of trial {first}" if label in labels.values() else label


def _source_of(method: Method) -> str:
    """Of a user's method, so that a sweep does not go on after its class was edited."""
    if method in METHODS.values():
        return ""
    parts = [method.label, method.estimator]
    for _, function in inspect.getmembers(type(method), inspect.isfunction):
        if not function.__module__.startswith("pushsaga_ray."):
            try:
                parts.append(inspect.getsource(function))
            except OSError:  # typed at a prompt
                code = function.__code__
                constants = [c for c in code.co_consts if not inspect.iscode(c)]
                parts.append(repr((code.co_code, code.co_names, constants)))
    return "\n".join(parts)


def _history_file(trial: Trial) -> str:
    return f"{HISTORIES}/{trial.number}.csv"


class _Search:
    def __init__(
        self,
        space: Space,
        folder: Folder | None,
        reporter: Reporter,
        metric: str | None,
        is_plain: bool,
    ) -> None:
        from pushsaga_ray.config.inputs import absolute_paths
        from pushsaga_ray.tuning.store import Pools

        self._folder, self.reporter, self._metric, self._is_plain = (
            folder,
            reporter,
            metric,
            is_plain,
        )
        self._varies_step = any(
            name in space.trials[0] for name in ("step_size", "batch_size", "epochs")
        )
        self._pools = Pools({"actors": "auto"} | absolute_paths(space.fixed))
        self._changes = [absolute_paths(changes) for changes in space.trials]
        self._digest, self._memory = hashlib.sha256(), 0.0
        self.trials = [self._checked(number, space) for number in range(len(space.trials))]
        for options in (self._pools.fixed, *self._changes):
            if not isinstance(model := options.get("model", ""), str):
                options["model"] = Settings.create(model=model).kind.sendable(model)

    def _checked(self, number: int, space: Space) -> Trial:
        from pushsaga_ray.cluster.launcher import network_for
        from pushsaga_ray.node import memory

        changes = self._changes[number]
        labels = {name: _label(space, name, value) for name, value in space.trials[number].items()}
        try:
            given = self._pools.fixed | changes
            limits = self._limits(self._pools.settings(changes))
            changes |= {k: v for k, v in limits.items() if k not in given}
            inputs = self._pools.inputs(changes)
            if self._folder is None or not self._folder.has(SWEEP_STATE):
                inputs.settings.require_warmup_within_run()
            # The GPU may be on another host than this one.
            on_cpu = replace(inputs, settings=inputs.settings.model_copy(update={"device": "cpu"}))
            network = network_for(on_cpu.job(), Reporter(), nested=True)
        except PushSagaError as error:
            which = ", ".join(f"{name} {value}" for name, value in labels.items())
            raise InputError(
                f"The trial with {which or 'these settings'} cannot run. {error}"
            ) from None
        settings = inputs.settings.stored()
        placement = MAY_CHANGE_ON_RESUME - {"epochs", "rounds", "tolerance", "shards", "folds"} | {
            "reading"
        }
        identity = {name: value for name, value in settings.items() if name not in placement}
        fingerprint: object = network.problem.fingerprint if inputs.pool else labels
        fingerprint = (labels, inputs.listed.identity) if inputs.listed else fingerprint
        self._digest.update(repr((identity, fingerprint)).encode())
        self._digest.update(_source_of(inputs.settings.method).encode())
        lacks_tests = inputs.pool and not (inputs.settings.folds or network.problem.data.test_rows)
        if self._metric in HELD_OUT and lacks_tests:
            raise InputError(f"--metric {self._metric} needs held-out rows. {HOW_TO_HOLD_OUT}")
        needed = sum(memory.need(network.problem)) if inputs.pool else 0
        self._memory = max(self._memory, inputs.settings.kind.process_bytes + needed)
        return Trial(number, labels, inputs.settings, inputs.graph)

    def _limits(self, settings: Settings) -> Json:
        """A preconditioned trial needs no limit of epochs, and one would make it plain."""
        if not settings.is_convex:
            return {}
        is_plain = self._is_plain or self._varies_step or not settings.is_preconditioned
        is_open = settings.tolerance != 0 and not is_plain
        return {"tolerance": _LIMITS["tolerance"]} if is_open or settings.rounds else _LIMITS

    def refit(self, address: str | None) -> "Result | None":
        """The best trial on all rows, in the folder best/."""
        from pushsaga_ray.api import execute

        if (best := Ranking(self.trials, self._metric).best) is None:
            return None
        inputs = self._inputs(best, address)
        own: Json = {"folds": None, "quiet": True, "overwrite": True}
        own["out"] = self._folder and f"{self._folder.location.rstrip('/')}/{_REFIT}"
        result = execute(inputs.settings.model_copy(update=own), pool=inputs.pool or inputs.listed)
        return replace(result, folds=inputs.fold_of_each_row())

    def _inputs(self, trial: Trial, address: str | None) -> "Inputs":
        return self._pools.inputs(self._changes[trial.number] | {"address": address})

    def open(self, overwrite: bool) -> None:
        """Take over the outcomes of the same sweep, if the folder holds it."""
        from pushsaga_ray.config.overwriting import require_rows_spared

        folder = self._folder
        if folder is None or not any(map(folder.has, SWEEP_FILES)):
            return
        if overwrite or not folder.has(SWEEP_STATE):
            for trial in self.trials:
                require_rows_spared(trial.settings, folder, [*SWEEP_FILES, HISTORIES])
        if overwrite:
            folder.remove([*SWEEP_FILES, HISTORIES])
            return
        try:
            state = json.loads(folder.read(SWEEP_STATE))
        except ValueError:
            state = {}
        require_known_format(state.get("format_version", 0), str(folder))
        if state.get("digest") != self._digest.hexdigest():
            raise InputError(
                f"{folder} holds another sweep or a run: the settings, the data or a method's code "
                "differ. Choose another --out, or pass --overwrite."
            )
        for trial, outcome in zip(self.trials, state["outcomes"], strict=True):
            trial.outcome = {} if outcome.get("status") == "failed" else outcome
            if trial.outcome and trial.status != "stopped" and folder.has(_history_file(trial)):
                rows = csv.DictReader(io.StringIO(folder.read(_history_file(trial)).decode()))
                trial.history = [{k: float(v) if v else None for k, v in r.items()} for r in rows]
        ended = sum(trial.status != "waiting" for trial in self.trials)
        self.reporter.say(f"{ended} of {len(self.trials)} trials have ended already.")

    def run(self, address: str | None, early_stopping: bool) -> None:
        if not self._unfinished():
            return
        if self.trials[0].settings.folds:
            from pushsaga_ray.tuning.paths import cross_validate

            waiting = [self.trials[number] for number in self._unfinished()]
            inputs_of = partial(self._inputs, address=address)
            self.reporter.status("Cross-validating")
            with heartbeat(self.reporter, None):
                cross_validate(waiting, inputs_of, self.reporter, self._record)
        else:
            self._tune(address, early_stopping)

    def _tune(self, address: str | None, early_stopping: bool) -> None:
        from pushsaga_ray.cluster import connection, internals
        from pushsaga_ray.tuning.client import run_trials_remotely
        from pushsaga_ray.tuning.resources import TrialResources
        from pushsaga_ray.tuning.store import code_for, running_store
        from pushsaga_ray.tuning.trials import GroupedASHA, Job, run_trials

        fixed, settings = self._pools.fixed, [trial.settings for trial in self.trials]
        self.reporter.say(f"Starting {counted(len(self._unfinished()), 'trial')} on Ray.")
        code = code_for([fixed, *self._changes])
        grace = max((settings[0].epochs or 10) // 20, 3)
        with connection.connected(address), running_store(self._pools, code) as store:
            resources = TrialResources.of(settings, self._memory)
            if not resources.cpus:
                self.reporter.say("No CPU is free, so the trials run one at a time and claim none.")
            is_client = internals.is_client()
            run = run_trials_remotely if is_client else run_trials
            changes = self._with_graphs() if is_client else self._changes
            job = Job(
                (code, fixed, changes, grace),
                store,
                requests=[resources.request(dict(trial)) for trial in settings],
                at_once=None if resources.cpus else 1,
                start_timeout=max(trial.start_timeout for trial in settings),
            )
            groups = {trial.number: trial.key(without=TUNED) for trial in self.trials}
            scheduler = GroupedASHA(groups, grace) if early_stopping else None
            if waiting := [trial.number for trial in self.trials if trial.status == "waiting"]:
                run(waiting, job, scheduler, self._record)
            # A winner that was stopped under one of its seeds is run to the end.
            while all(t.status != "waiting" for t in self.trials) and self._unfinished():
                again = self._unfinished()
                for number in again:
                    self.trials[number].outcome = {}
                run(again, job, None, self._record)

    def _with_graphs(self) -> list[dict[str, object]]:
        """Each trial's changes, for a cluster that lacks the file of its graph."""
        changes = [dict(own) for own in self._changes]
        for own, trial in zip(changes, self.trials, strict=True):
            topology = trial.settings.topology
            if isinstance(topology, str | os.PathLike) and os.path.isfile(topology):
                own["topology"] = trial.graph
        return changes

    def _unfinished(self) -> list[int]:
        cut_short = {
            t.number
            for seeds in Ranking(self.trials, self._metric).rows
            for t in seeds
            if t.status == "stopped"
        }
        return [t.number for t in self.trials if t.status == "waiting" or t.number in cut_short]

    def _record(self, number: int, outcome: Json) -> None:
        trial = self.trials[number]
        trial.history, trial.outcome = outcome.pop("history", []), outcome
        if self._folder is not None and trial.history:
            self._folder.write(_history_file(trial), as_csv(trial.history))
        ended = sum(trial.status != "waiting" for trial in self.trials)
        epochs = f" after {counted(outcome['epoch'], 'epoch')}" if "epoch" in outcome else ""
        self.reporter.say(f"[{ended}/{len(self.trials)}] {trial.key(())}: {trial.status}{epochs}")
        if self._folder is not None:
            state = {"format_version": FORMAT_VERSION, "digest": self._digest.hexdigest()}
            state |= {"reading": self._pools.fixed.get("reading"), "is_plain": self._is_plain}
            outcomes = [trial.outcome for trial in self.trials]
            self._folder.write(SWEEP_STATE, json.dumps(state | {"outcomes": outcomes}))
