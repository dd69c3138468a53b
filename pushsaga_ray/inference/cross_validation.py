"""Cross-validation: each fold is loaded once, and fitted along a path of problems."""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.data.description import Description
from pushsaga_ray.data.folds import Folds
from pushsaga_ray.errors import InputError
from pushsaga_ray.inference.calibration import Calibrate
from pushsaga_ray.node.held_out import KEYS, held_out_figures
from pushsaga_ray.node.job import Job
from pushsaga_ray.node.network import Network
from pushsaga_ray.node.problem import Problem
from pushsaga_ray.progress import Reporter
from pushsaga_ray.training.driver import Driver

FIGURES = (*KEYS, "test_accuracy")
WITHOUT_INIT = "The folds start without init, which may have seen the rows that they hold out."
_WORST_FIRST = ("diverged", "stalled", "finished", "converged")


def along_path(
    network: Network, path: Sequence[Job], folds: Folds, reporter: Reporter
) -> list[list[Json]]:
    """For each job, its figures on each fold. The jobs differ only in their penalties.

    A fit starts from the one before it on the same fold, if that cannot change where it ends.
    """
    found: list[list[Json]] = [[] for _ in path]
    for fold in range(folds.size):
        name, start = path[0].graph.names[fold] if folds.by_site else fold + 1, None
        reporter.waiting(f"Cross-validating: fold {fold + 1} of {folds.size}")
        try:
            source = folds.source(path[0].source, fold)
            for job, own in zip(path, found, strict=True):
                resolve = partial(_starting_at, start, job.resolve)
                z, figures = _fit(network, replace(job, source=source, resolve=resolve))
                own.append({"fold": name} | figures)
                is_unique = network.problem.is_penalized and network.problem.control.is_open
                start = z if is_unique and figures["status"] == "converged" else None
        except InputError as error:
            raise InputError(f"With fold {name} held out: {error}") from None
    return found


def summarized(by_fold: Sequence[Json]) -> Json:
    """The worst status; and each figure's mean over the folds, with its standard error."""
    summary: Json = {"status": min((f["status"] for f in by_fold), key=_WORST_FIRST.index)}
    for name in FIGURES:
        if values := [fold[name] for fold in by_fold if fold.get(name) is not None]:
            summary[name] = statistics.fmean(values)
            spread = statistics.stdev(values) if len(values) > 1 else None
            summary[f"{name}_se"] = spread and spread / math.sqrt(len(values))
    return summary


def _starting_at(
    z: Array | None,
    resolve: Callable[[Description, Array], Problem],
    data: Description,
    rows: Array,
) -> Problem:
    problem = resolve(data, rows)
    return problem if z is None else replace(problem, start=z, is_warm=True)


def _fit(network: Network, job: Job) -> tuple[Array, Json]:
    driver = Driver(network, Reporter(), tests_each_row=False)
    driver.start(job)
    ended: list[tuple[Array, Json]] = []

    def train() -> None:
        while driver.status is None:
            driver.train_epoch()
        z = network.mean()
        found = {} if driver.status == "diverged" else held_out_figures(network, z)[0]
        found = {name: value if math.isfinite(value) else None for name, value in found.items()}
        if found.get("test_auc") is not None and network.problem.data.idle is not None:
            for figures in network.call(Calibrate()):
                found |= figures
        ended.append((z, found))

    while not driver.guarded(train):
        pass
    (z, figures), row = ended[-1], driver.progress.history[-1]
    costs = {name: dict(row)[name] for name in ("epoch", "round", "bytes_sent", "seconds")}
    return z, figures | {
        "status": driver.status,
        **costs,
        "step_size": driver.controller.state.step,
    }
